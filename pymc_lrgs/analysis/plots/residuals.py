"""Residuals from the fitted relation, beside the scatter that should explain them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._compat import Result
from ...data.sample import Sample
from ..fit import read_fit
from .panels import MODEL, draw_points, ellipses, grid, handed_back, legend, projected

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = (0.683, 0.954)


def _draw_alone(
    ax: "Axes", sample: Sample, across: np.ndarray, level: float, scatter: float
) -> None:
    first = np.eye(1, sample.p + 1) * (sample.p > 0)
    points, cov = projected(sample.values, sample.cov, np.vstack([first, across]))
    points[:, 1] -= level
    if not sample.p:
        points[:, 0] = np.arange(sample.n)
    draw_points(ax, points, cov, sample.limits[:, -1:] * [0, 1])
    ax.axhline(0, color=MODEL, linewidth=1.2, zorder=4)
    band: dict[str, Any] = {"color": MODEL, "alpha": 0.13, "linewidth": 0, "zorder": 2.5}
    ax.axhspan(-scatter, scatter, label="intrinsic scatter", **band)
    ax.set(xlabel=(*sample.covariates, "row")[0], ylabel=f"{sample.responses[0]} residual")


def _draw_ellipses(ax: "Axes", scatter: np.ndarray, errors: np.ndarray) -> None:
    for cov, style, label in (
        (scatter, "-", "intrinsic scatter, 68% and 95%"),
        (scatter + errors, "--", "with the mean error"),
    ):
        radii = -2 * np.log1p(-np.array(_LEVELS))[:, None, None]
        inner, outer = ellipses(np.zeros((2, 2)), radii * cov)
        ax.plot(*inner.T, style, color=MODEL, linewidth=1.2, zorder=4, label=label)
        ax.plot(*outer.T, style, color=MODEL, linewidth=0.7, zorder=4)


def plot_residuals(idata: Result, ax: Any = None, *, name: str | None = None) -> Any:
    """Plot the measured responses less the fitted relation at the measured covariates.

    With several responses, each pair has a panel, with ellipses of the intrinsic scatter. A
    single response is plotted against the first covariate; errors on that covariate then tilt
    the residuals even when the fit is right.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    ax : Axes or array of Axes of shape (m - 1, m - 1), optional
        One Axes for m = 1 or 2. Otherwise the lower triangle is used.
    name : str, optional
        Which regression, if the result has several.

    Returns
    -------
    Axes, or an array of them of shape (m - 1, m - 1)
    """
    fit = read_fit(idata, 1000, name=name)
    line, sample = fit.line(), fit.sample
    p, m = sample.p, sample.m
    # Means, unlike medians, of the intercepts and slopes lie on one line.
    level, scatter = line["intercept"].mean(axis=0), line["scatter_cov"].mean(axis=0)
    across = np.hstack([-line["slope"].mean(axis=0), np.eye(m)])
    axes = grid(ax, max(m - 1, 1), max(m - 1, 1), (3.8, 3.5))
    if m == 1:
        _draw_alone(axes[0, 0], sample, across, level[0], np.sqrt(scatter[0, 0]))
    for row, column in np.ndindex(m - 1, m - 1):
        panel, pair = axes[row, column], np.array([column, row + 1])
        if column > row:
            panel.set_axis_off()
            continue
        points, cov = projected(sample.values, sample.cov, across[pair])
        draw_points(panel, points - level[pair], cov, sample.limits[:, p + pair])
        _draw_ellipses(panel, scatter[np.ix_(pair, pair)], cov.mean(axis=0))
        names = [f"{sample.responses[r]} residual" for r in pair]
        panel.set(xlabel=names[0], ylabel=names[1])
    legend(axes[0, 0], axes[0, 1] if m > 2 else None)
    return handed_back(ax, axes)
