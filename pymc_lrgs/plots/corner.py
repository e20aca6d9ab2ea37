"""Marginal posteriors, one and two parameters at a time."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from pymc_lrgs._compat import Result
from pymc_lrgs.diagnostics import ONE_SIGMA
from pymc_lrgs.fitted.digits import number_as_tex
from pymc_lrgs.fitted.figures.lettering import lettered
from pymc_lrgs.fitted.figures.panels import ACCENT, LEVELS, MODEL, Panels, axes_to_return, grid
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.names import parameter_title, parameter_unit
from pymc_lrgs.fitted.reported import OF_EACH_GROUP, WIDTHS, split_label
from pymc_lrgs.inputs.messages import near_matches
from pymc_lrgs.parameters import Values
from pymc_lrgs.results.pivot import Pivot, pivoted
from pymc_lrgs.storage import read_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.typing import ColorType

_MOST_PARAMETERS = 24
_POSITIVE = (*WIDTHS, "normalisation", "outlier_width", "outlier_scale", "concentration")
_RANGES = {
    **dict.fromkeys(_POSITIVE, (0.0, np.inf)),
    **dict.fromkeys(("outlier_fraction", "population_weight"), (0.0, 1.0)),
    "scatter_corr": (-1.0, 1.0),
}


def _draw_contours(ax: "Axes", pair: np.ndarray, bounds: np.ndarray, color: Any) -> None:
    """Fill the 68% and 95% regions, smoothed in a frame where the two are uncorrelated."""
    centre, spread = pair.mean(axis=1, keepdims=True), pair.std(axis=1, keepdims=True)
    corr = np.clip(np.corrcoef(pair)[0, 1], -1 + 1e-12, 1 - 1e-12)
    cholesky = spread * np.linalg.cholesky([[1, corr], [corr, 1]])
    edges, blur = np.linspace(-5, 5, 81), 8 * pair.shape[1] ** (-1 / 6)
    counts = np.histogramdd(np.linalg.solve(cholesky, pair - centre).T, [edges, edges])[0]
    middles = np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * 2, indexing="ij")
    places = centre[..., None] + np.tensordot(cholesky, middles, 1)
    # What the smoothing spreads beyond a parameter's range is given back.
    kept = places.clip(*bounds.T[..., None, None])
    inside = (kept == places).all(axis=0)
    density = gaussian_filter(counts, blur) / gaussian_filter(1.0 * inside, blur).clip(0.2)
    ordered = np.sort(density[inside])[::-1]
    levels = np.interp(LEVELS[::-1], ordered.cumsum() / ordered.sum(), ordered)
    levels = np.append(np.unique(levels), 1.01 * density.max())
    ax.contourf(*kept, density, levels, colors=[(color, 0.25), (color, 0.6)])


def _chosen(fit: Fit, reported: Values, names: Sequence[str] | None) -> Values:
    """Pick the series that ``var_names`` asks for, and leave out those that are fixed."""
    minor = ["normalisation"] if fit.relation.built_in else []
    minor += ["outlier_fraction", "outlier_width"] if "outlier_scale" in fit.parameters else []
    series = {} if names else {k: v for k, v in reported.items() if split_label(k)[0] not in minor}
    for name in names or ():
        variable = split_label(name)[0]
        entries = {k: v for k, v in reported.items() if split_label(k)[0] == variable}
        entries = entries or fit.series([variable] if variable in fit.posterior else [])
        if not (matching := {k: v for k, v in entries.items() if name in (variable, k)}):
            hint = near_matches(name, list(entries or fit.posterior.data_vars))
            raise ValueError(f"var_names: there is no {name!r}. {hint}")
        series |= matching
    series = {label: draws.ravel() for label, draws in series.items() if np.ptp(draws)}
    if not 0 < len(series) <= _MOST_PARAMETERS:
        raise ValueError(
            f"var_names: {len(series)} parameters vary, and a corner plot takes 1 to "
            f"{_MOST_PARAMETERS}. Choose some, as in var_names=['slope']."
        )
    return series


def _tick_label(offset: float, power: int, value: float, _: object) -> str:
    return f"{round((value - offset) / 10.0**power, 9):g}".replace("-", "\N{MINUS SIGN}")


def _set_axis(axis: "Axis", ends: np.ndarray, text: str, unit: str, outer: bool) -> None:
    """Set ticks and label. An offset or a power of ten goes in the label, clear of neighbours."""
    from matplotlib.ticker import MaxNLocator

    length, size = np.ptp(ends), abs(ends).max()
    offset = round(ends.mean(), -int(np.floor(np.log10(length)))) if size > 1e4 * length else 0.0
    power = int(np.floor(np.log10(abs(ends - offset).max())))
    power = 0 if -3 < power < 4 else power
    axis.set_major_formatter(partial(_tick_label, offset, power))
    axis.set_tick_params(label1On=outer, labelsize="small")
    axis.set_major_locator(MaxNLocator(4))
    scale = " ".join(filter(None, [f"$10^{{{power}}}$" * bool(power), unit]))
    suffix = f" {-offset:+.12g}" * bool(offset) + f"\n({scale})" * bool(scale)
    axis.set_label_text(lettered(text + suffix) if outer else "")


def _truths_by_label(truths: Mapping[str, ArrayLike], labels: list[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for name, value in truths.items():
        matching = [label for label in labels if name in (label, split_label(label)[0])]
        if not matching or np.size(value) not in (1, len(matching)):
            raise ValueError(
                f"truths: {name!r} matches {len(matching)} of the plotted {labels}. Give one "
                "number, or one for each."
            )
        values.update(zip(matching, np.resize(value, len(matching)), strict=True))
    return values


def plot_corner(
    idata: Result,
    ax: "Panels | None" = None,
    *,
    var_names: str | Sequence[str] | None = None,
    truths: Mapping[str, ArrayLike] | None = None,
    pivot: Pivot = None,
    color: "ColorType" = MODEL,
    name: str | None = None,
) -> Panels:
    """Plot each parameter's posterior, and the 68% and 95% regions of each pair.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    ax : array of Axes of shape (k, k), optional
        For k parameters. The lower triangle is used.
    var_names : str or list of str, optional
        Variables, such as "slope", or entries as `summary` names them. The default is its rows.
    truths : mapping, optional
        Values to mark, by those same names.
    pivot : optional
        As for `summary`.
    color : Matplotlib colour
        So that fits can share axes.
    name : str, optional
        Which regression, if the result has several.

    Returns
    -------
    array of Axes of shape (k, k), or one Axes
    """
    fit = read_fit(idata, name=name)
    names = [var_names] if isinstance(var_names, str) else var_names
    groups = any(each.startswith((*OF_EACH_GROUP, "group_offset")) for each in names or ())
    reported, _, taken_at = pivoted(fit, pivot, groups)
    series = _chosen(fit, reported, names)
    labels, k = list(series), len(series)
    marked = _truths_by_label(truths or {}, labels)
    axes = grid(ax, k, k, (2.1, 2.0) if k < 7 else (1.5, 1.4))
    bounds = {label: _RANGES.get(split_label(label)[0], (-np.inf, np.inf)) for label in labels}
    ranges, texts = {}, {}
    for i, (label, draws) in enumerate(series.items()):
        ends = [*np.quantile(draws, [0.002, 0.998]), marked.get(label, np.median(draws))]
        ends = [min(ends) - np.ptp(ends) / 20, max(ends) + np.ptp(ends) / 20]
        ends += axes[i, i].get_xlim() if axes[i, i].has_data() else ()
        ranges[label] = np.clip([min(ends), max(ends)], *bounds[label])
        at = ", ".join(map(number_as_tex, taken_at.get(label, {}).values()))
        # The line breaks before the first bracket, unless that is within TeX.
        text = re.sub(r"^([^$[]*)\[", "\\1\n[", parameter_title(fit.spec, label))
        text += f" at {at}" * bool(at)
        texts[label] = text, parameter_unit(fit.spec, label, tex=True)
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.set_axis_off()
            continue
        x, y = labels[column], labels[row]
        if row == column:
            discrete = series[x].dtype.kind in "iu"
            bins = np.arange(series[x].min() - 0.5, series[x].max() + 1) if discrete else 35
            panel.hist(series[x], bins, range=ranges[x], density=True, histtype="step", color=color)
            panel.axvspan(*np.quantile(series[x], ONE_SIGMA), color=color, alpha=0.13, linewidth=0)
            panel.set_yticks([])
        else:
            pair = np.array([series[x], series[y]], dtype=float)
            _draw_contours(panel, pair, np.array([bounds[x], bounds[y]]), color)
            panel.set_ylim(ranges[y])
            _set_axis(panel.yaxis, ranges[y], *texts[y], column == 0)
            if y in marked:
                panel.axhline(marked[y], color=ACCENT, linewidth=0.8)
        if x in marked:
            panel.axvline(marked[x], color=ACCENT, linewidth=0.8)
        panel.set_xlim(ranges[x])
        _set_axis(panel.xaxis, ranges[x], *texts[x], row == k - 1)
        panel.tick_params("x", labelrotation=45)
    return axes_to_return(ax, axes)
