"""The fitted population over the measured covariates."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from ..._compat import Result
from ...bridge import Values
from ...data.sample import Sample
from ...diagnostics import ONE_SIGMA
from ...graph.predictive import group_moments
from ..fit import evenly, read_fit
from .panels import MODEL, grid, handed_back, legend


def measured_density(
    x: np.ndarray, sample: Sample, parameters: Values, j: int, rows: np.ndarray, blur: float
) -> np.ndarray:
    """Of covariate j, averaged over the errors and selection of ``rows``, for one draw."""
    p, cut, errors = sample.p, sample.cut, sample.cov[rows, None]
    weight, mean, cov = group_moments(parameters, p, sample.m if cut else 0)
    # Axes are (x, row, group).
    variance = np.maximum(cov[:, j, j] + errors[..., j, j], blur**2)
    offset = x[:, None, None] - mean[:, j]
    density = weight * np.exp(-(offset**2) / variance / 2) / np.sqrt(2 * np.pi * variance)
    if cut is not None:
        k = p + cut.response
        total = cov[:, k, k] + errors[..., k, k] + cut.width[rows, None] ** 2
        gain = (cov[:, j, k] + errors[..., j, k]) / variance
        margin = mean[:, k] - cut.limit[rows, None]
        density *= ndtr(cut.side * (margin + gain * offset) / np.sqrt(total - gain**2 * variance))
        density /= (weight * ndtr(cut.side * margin / np.sqrt(total))).sum(axis=-1, keepdims=True)
    return density.sum(axis=-1).mean(axis=-1)


def _draw_panel(ax: Any, sample: Sample, draws: list[Values], j: int) -> None:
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
    folded = "errors and selection" if sample.cut else "errors"
    ax.plot(x, np.mean(curves, axis=0), color=MODEL, label=f"fitted, with {folded}")
    ax.fill_between(x, *band, color=MODEL, alpha=0.25, linewidth=0, label="68% credible")
    ax.set(xlabel=sample.covariates[j], ylabel="density", ylim=(0, 1.25 * ax.get_ylim()[1]))


def plot_population(idata: Result, ax: Any = None) -> Any:
    """Plot the fitted population, with the errors folded in, over the measured covariates.

    Any selection is folded in too. Where the curve misses the histogram, the population is too
    simple, which can bias the slope: use more components, or `DirichletProcess`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    ax : Axes or array of Axes of shape (p,), optional
        One for each covariate.

    Returns
    -------
    Axes, or an array of them of shape (p,)
    """
    fit = read_fit(idata, 100)
    if not (values := fit.populations()):
        raise ValueError("idata: a fit with Uniform() or x=None has no population to plot.")
    if fit.sample.cut is not None:
        values |= fit.line() | fit.others("outlier")
    chosen = evenly(len(values["population_mean"]), 200)
    draws = [{name: array[i] for name, array in values.items()} for i in chosen]
    axes = grid(ax, 1, fit.sample.p)[0]
    for j, panel in enumerate(axes):
        _draw_panel(panel, fit.sample, draws, j)
    legend(axes[0])
    return handed_back(ax, axes)
