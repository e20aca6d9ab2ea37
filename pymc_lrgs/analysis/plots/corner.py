"""Marginal posteriors, one and two parameters at a time."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._compat import Result
from ...data.columns import near_matches
from ...diagnostics import ONE_SIGMA, scalar_series
from ..fit import read_fit
from ..reported import reported_names
from .panels import ACCENT, MODEL, grid, handed_back

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PARAMETERS = 24


def _draw_contours(ax: "Axes", pair: np.ndarray) -> None:
    """The 68% and 95% regions, smoothed in a frame where the two are uncorrelated."""
    from scipy.ndimage import gaussian_filter

    centre, spread = pair.mean(axis=1, keepdims=True), pair.std(axis=1, keepdims=True)
    corr = np.clip(np.corrcoef(pair)[0, 1], -1 + 1e-12, 1 - 1e-12)
    root = spread * np.linalg.cholesky([[1, corr], [corr, 1]])
    edges = np.linspace(-5, 5, 81)
    counts = np.histogramdd(np.linalg.solve(root, pair - centre).T, [edges, edges])[0]
    density = gaussian_filter(counts, 8 * pair.shape[1] ** (-1 / 6))
    ordered = np.sort(density, axis=None)[::-1]
    levels = np.interp([0.954, 0.683], ordered.cumsum() / pair.shape[1], ordered)
    middles = np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * 2, indexing="ij")
    x, y = centre[..., None] + np.tensordot(root, middles, 1)
    shades = [(MODEL, 0.25), (MODEL, 0.6)]
    ax.contourf(x, y, density, [*np.unique(levels), 1.01 * ordered[0]], colors=shades)


def _chosen(posterior: Any, names: Sequence[str]) -> dict[str, np.ndarray]:
    series = {}
    for name in names:
        variable = name.split("[")[0]
        entries = scalar_series(posterior, [variable] if variable in posterior else [])
        found = {k: v for k, v in entries.items() if name in (variable, k)}
        if not found:
            hint = near_matches(name, list(entries or posterior.data_vars))
            raise ValueError(f"var_names: there is no {name!r}. {hint}")
        series.update({label: draws.ravel() for label, draws in found.items() if np.ptp(draws)})
    if not 0 < len(series) <= _MOST_PARAMETERS:
        raise ValueError(
            f"var_names: {len(series)} parameters vary, and a corner plot takes 1 to "
            f"{_MOST_PARAMETERS}. Choose some, as in var_names=['slope']."
        )
    return series


def _true_values(truths: Mapping[str, Any], labels: list[str]) -> dict[str, float]:
    found: dict[str, float] = {}
    for name, value in truths.items():
        matching = [label for label in labels if name in (label, label.split("[")[0])]
        if not matching or np.size(value) not in (1, len(matching)):
            raise ValueError(
                f"truths: {name!r} matches {len(matching)} of the plotted {labels}. Give one "
                "number, or one for each."
            )
        found.update(zip(matching, np.resize(value, len(matching)), strict=True))
    return found


def plot_corner(
    idata: Result,
    ax: Any = None,
    *,
    var_names: str | Sequence[str] | None = None,
    truths: Mapping[str, Any] | None = None,
    name: str | None = None,
) -> Any:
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
    name : str, optional
        Which regression, if the result has several.

    Returns
    -------
    array of Axes of shape (k, k), or one Axes
    """
    fit = read_fit(idata, name=name)
    names = (
        [var_names]
        if isinstance(var_names, str)
        else var_names or [n for n in reported_names(fit) if n in fit.posterior]
    )
    series = _chosen(fit.posterior, names)
    labels, k = list(series), len(series)
    marks = _true_values(truths or {}, labels)
    ranges = {}
    for label, draws in series.items():
        ends = [*np.quantile(draws, [0.002, 0.998]), marks.get(label, np.median(draws))]
        ranges[label] = min(ends) - np.ptp(ends) / 20, max(ends) + np.ptp(ends) / 20
    axes = grid(ax, k, k, (2.0, 1.9) if k < 7 else (1.4, 1.3))
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.set_axis_off()
            continue
        x, y = labels[column], labels[row]
        if row == column:
            discrete = series[x].dtype.kind in "iu"
            bins = np.arange(series[x].min() - 0.5, series[x].max() + 1) if discrete else 35
            panel.hist(series[x], bins, range=ranges[x], histtype="step", color=MODEL)
            panel.axvspan(*np.quantile(series[x], ONE_SIGMA), color=MODEL, alpha=0.13, linewidth=0)
            panel.set_yticks([])
        else:
            _draw_contours(panel, np.array([series[x], series[y]], dtype=float))
            panel.set(ylim=ranges[y], ylabel=y.replace("[", "\n[") * (column == 0))
            panel.locator_params("y", nbins=4)
            if y in marks:
                panel.axhline(marks[y], color=ACCENT, linewidth=0.8)
        if x in marks:
            panel.axvline(marks[x], color=ACCENT, linewidth=0.8)
        panel.set(xlim=ranges[x], xlabel=x.replace("[", "\n[") * (row == k - 1))
        panel.locator_params("x", nbins=4)
        panel.tick_params(labelbottom=row == k - 1, labelleft=column == 0, labelsize="small")
        panel.tick_params("x", labelrotation=45)
    return handed_back(ax, axes)
