"""The fitted population over the measured covariates."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from ..._compat import Result
from ...data.sample import Sample, evenly
from ...diagnostics import ONE_SIGMA
from ...graph.predictive import measurements_given, selected
from ...parameters import Values
from ..fit import each_draw, read_fit
from .panels import MODEL, grid, handed_back, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def measured_density(
    x: np.ndarray, sample: Sample, parameters: Values, j: int, rows: np.ndarray, blur: float
) -> np.ndarray:
    """Of covariate j, averaged over the errors and selection of ``rows``, for one draw."""
    sample, cut = sample.rows(rows), sample.cut
    # The population of a given covariate is that of the selected objects already.
    cut = None if cut is None or j in cut.given else sample.cut
    groups = measurements_given(sample, parameters, cut.given if cut else ())
    # Axes are (x, group, row).
    variance = np.maximum(groups.cov[j, j], blur**2)
    offset = x[:, None, None] - groups.mean[j]
    density = groups.weight * np.exp(-(offset**2) / variance / 2) / np.sqrt(2 * np.pi * variance)
    if cut is not None:
        k, (_, log_chance, spread) = sample.p + cut.response, selected(groups, sample)
        gain = groups.cov[j, k] / variance
        margin = groups.mean[k] - cut.limit + gain * offset
        density *= ndtr(cut.side * margin / np.sqrt(spread**2 - gain**2 * variance))
        density /= (groups.weight * np.exp(log_chance)).sum(axis=0)
    return density.sum(axis=1).mean(axis=-1)


def _draw_panel(ax: "Axes", sample: Sample, draws: list[Values], j: int) -> None:
    rows = np.flatnonzero(~sample.missing[:, j])
    values = sample.values[rows, j]
    bins = int(np.clip(2 * len(rows) ** 0.4, 5, 120))
    ax.hist(values, bins, density=True, color="0.8", label="measured")
    span = np.ptp(values)
    x = np.linspace(values.min() - span / 8, values.max() + span / 8, 250)
    # Rows that span the range of the errors stand for them all.
    by_error = rows[np.argsort(sample.errors[rows, j], kind="stable")]
    rows = by_error[evenly(len(rows), 40) + len(rows) // 80]
    curves = [measured_density(x, sample, draw, j, rows, x[1] - x[0]) for draw in draws]
    band = np.quantile(curves, ONE_SIGMA, axis=0)
    folded = "errors and selection" if sample.cut and j not in sample.cut.given else "errors"
    ax.plot(x, np.mean(curves, axis=0), color=MODEL, label=f"fitted, with {folded}")
    ax.fill_between(x, *band, color=MODEL, alpha=0.25, linewidth=0, label="68% credible")
    ax.set(xlabel=sample.covariates[j], ylabel="density", ylim=(0, 1.25 * ax.get_ylim()[1]))


def plot_population(idata: Result, ax: Any = None, *, name: str | None = None) -> Any:
    """Plot the fitted population, with the errors folded in, over the measured covariates.

    Any selection is folded in too. Where the curve misses the histogram, the population is too
    simple, which can bias the slope: use more components, or `DirichletProcess`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    ax : Axes or array of Axes of shape (p,), optional
        One for each covariate.
    name : str, optional
        Which regression, if the result has several.

    Returns
    -------
    Axes, or an array of them of shape (p,)
    """
    fit = read_fit(idata, 100, name=name)
    if not (values := fit.populations()):
        raise ValueError("idata: a fit with Uniform() or x=None has no population to plot.")
    if "selection_limit" in fit.constants:
        fit.require_every_variable()
        values |= fit.line() | fit.others("outlier")
    draws = each_draw(values, 200)
    axes = grid(ax, 1, fit.sample.p)[0]
    for j, panel in enumerate(axes):
        _draw_panel(panel, fit.sample, draws, j)
    legend(axes[0])
    return handed_back(ax, axes)
