"""The fitted relation over the data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._compat import Result
from ...diagnostics import ONE_SIGMA
from ...parameters import Values
from ..fit import Fit, read_fit
from .panels import ACCENT, MODEL, draw_points, grid, handed_back, legend, projected

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _draw_panel(ax: "Axes", fit: Fit, line: Values, r: int, j: int) -> None:
    sample, slope = fit.sample, line["slope"][:, r]
    p, centre = sample.p, np.nanmean(sample.values[:, : sample.p], axis=0)
    others = np.arange(p) != j
    weights = np.eye(p + sample.m)[[j, p + r]]
    weights[1, :p] = -np.median(slope, axis=0) * others
    points, cov = projected(sample.values, sample.cov, weights)
    points[:, 1] -= weights[1, :p] @ centre
    draw_points(ax, points, cov, sample.limits[:, [j, p + r]])

    low, high = np.nanmin(points[:, 0]), np.nanmax(points[:, 0])
    x = np.linspace(low - (high - low) / 25, high + (high - low) / 25, 60)
    heights = (line["intercept"][:, r] + slope @ (centre * others))[:, None] + slope[:, [j]] * x
    below, middle, above = np.quantile(heights, [ONE_SIGMA[0], 0.5, ONE_SIGMA[1]], axis=0)
    scatter = np.sqrt(np.median(line["scatter_cov"][:, r, r]))
    band: dict[str, Any] = {"color": MODEL, "linewidth": 0, "zorder": 2.5}
    ax.plot(x, middle, color=MODEL, linewidth=1.2, zorder=4)
    ax.fill_between(x, below, above, alpha=0.4, label="relation, 68% credible", **band)
    edges = middle - scatter, middle + scatter
    ax.fill_between(x, *edges, alpha=0.13, label="intrinsic scatter", **band)

    cut = sample.cut
    if cut is not None and cut.variable == p + r and p == 1 and np.ptp(cut.limit) == 0:
        ax.axhline(cut.limit[0], color=ACCENT, linestyle=":", label="selection")
    if "outlier_probability" in fit.posterior:
        likely = points[fit.draws_of("outlier_probability").mean(axis=0) > 0.5][:200]
        ax.plot(*likely.T, "o", color=ACCENT, fillstyle="none", label="probable outliers")
    adjusted = f" at mean {', '.join(np.array(sample.covariates)[others])}" if p > 1 else ""
    ax.set(xlabel=sample.covariates[j], ylabel=sample.responses[r] + adjusted)


def plot_fit(idata: Result, ax: Any = None, *, name: str | None = None) -> Any:
    """Plot the data with the fitted line, its 68% credible band and the intrinsic scatter.

    Errors are bars, or 1-sigma ellipses where they are correlated, and limits are arrows. With
    several covariates, each panel slides the points along the fit to the mean of the other
    covariates. A point appears only in the panels for which it has every value.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    ax : Axes or array of Axes of shape (m, p), optional
        A row for each response and a column for each covariate.
    name : str, optional
        Which regression, if the result has several.

    Returns
    -------
    Axes, or an array of them of shape (m, p)
    """
    fit = read_fit(idata, 1000, name=name)
    line, m, p = fit.line(), fit.sample.m, fit.sample.p
    if not p:
        raise ValueError("idata: the fit has no covariates to plot against. Use plot_residuals.")
    axes = grid(ax, m, p)
    for (r, j), panel in np.ndenumerate(axes):
        _draw_panel(panel, fit, line, r, j)
    legend(axes[0, 0])
    return handed_back(ax, axes)
