"""The fitted relation over the data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from ..._compat import Result
from ...data.categories import codes_of
from ...data.dataset import Dataset, evenly
from ...diagnostics import ONE_SIGMA
from ..fit import read_fit
from ..names import axis_title, title
from ..relation import FittedRelation, fitted_relation
from .marks import Look, Marks, draw_marks, marks_of
from .panels import ACCENT, MODEL, Panels, add_legends, axes_to_return, grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


def mean_and_gradient(relation: FittedRelation, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the posterior mean relation (n, m), NaN at a gap in x, and its gradient (n, m, p)."""
    dataset = relation.fit.dataset
    filled, steps = np.nan_to_num(x), 1e-3 * np.nanstd(dataset.values[:, : dataset.p], axis=0)
    most = 1000 if relation.relation.linear and len(x) < 2000 else 40
    mean = relation.means(filled, most).mean(axis=0)
    gradient = np.zeros((*mean.shape, dataset.p))
    for j in np.flatnonzero(dataset.errors[:, : dataset.p].any(axis=0)):
        moved = relation.means(filled + steps[j] * np.eye(dataset.p)[j], most).mean(axis=0)
        gradient[..., j] = (moved - mean) / steps[j]
    return np.where(np.isnan(x).any(axis=1, keepdims=True), np.nan, mean), gradient


def _adjusted_marks(relation: FittedRelation, r: int, j: int, adjusted: np.ndarray) -> Marks:
    """Mark response r against covariate j, slid along the fit to the centre of the ``adjusted``."""
    dataset, p = relation.fit.dataset, relation.fit.dataset.p
    shifts, gradients = np.zeros((dataset.n, 2)), np.zeros((dataset.n, 2, p))
    if adjusted.any():
        x = np.where(adjusted & ~dataset.detected[:, :p], np.nan, dataset.values[:, :p])
        here, gradient = mean_and_gradient(relation, x)
        there, _ = mean_and_gradient(relation, np.where(adjusted, _centre(dataset), x))
        shifts[:, 1], gradients[:, 1] = (here - there)[:, r], gradient[:, r] * adjusted
    marks = marks_of(dataset, (j, p + r), shifts, gradients)
    return marks._replace(log=tuple(dataset.log[[j, p + r]]))


def _centre(dataset: Dataset) -> np.ndarray:
    """Give the mean of each numeric covariate, with every category at its reference."""
    mean = np.nanmean(dataset.values[:, : dataset.p], axis=0)
    return mean * np.isin(range(dataset.p), dataset.numeric)


def _draw_relation(
    ax: "Axes", relation: FittedRelation, r: int, x: np.ndarray, across: np.ndarray, look: Look
) -> None:
    """Draw the median relation at x. Its bands are in the legend unless it has a label itself."""
    dataset, scatter = relation.fit.dataset, relation.scatter(x)[:, r]
    means = relation.means(x, 1000)[..., r]
    below, middle, above = np.quantile(means, [ONE_SIGMA[0], 0.5, ONE_SIGMA[1]], axis=0)
    curves = np.array([middle, below, above, middle - scatter, middle + scatter])
    curves, color = dataset.in_table_units(curves, dataset.p + r), look.color or MODEL
    ax.plot(across, curves[0], color=color, linewidth=1.3, zorder=4, label=look.label)
    labels = (None, None) if look.label else ("relation, 68%", "intrinsic scatter")
    band: dict[str, Any] = {"color": color, "linewidth": 0, "zorder": 2.5}
    ax.fill_between(across, *curves[1:3], alpha=0.4, label=labels[0], **band)
    if scatter.any():
        alpha = 0.08 if look.label else 0.13
        ax.fill_between(across, *curves[3:], alpha=alpha, label=labels[1], **band)


def _draw_selection(ax: "Axes", dataset: Dataset, j: int, on_axes: list[int]) -> None:
    """Mark the limit of selection, if it is on one of these variables. Covariate j is across."""
    if not (selection := dataset.selection) or selection.variable not in on_axes:
        return
    style: dict[str, Any] = {"color": ACCENT, "label": "selection"}
    if np.ptp(selection.limit) == 0:
        line = ax.axvline if selection.variable == j else ax.axhline
        line(selection.limit[0], linestyle=":", **style)
    elif selection.variable != j:
        rows = evenly(dataset.n, 300)
        ax.plot(dataset.table[rows, j], selection.limit[rows], "_", markersize=3, **style)


def _draw_panel(ax: "Axes", relation: FittedRelation, r: int, j: int, look: Look) -> None:
    """Draw response r against covariate j, with a line for each level of the first category."""
    fit, dataset, p = relation.fit, relation.fit.dataset, relation.fit.dataset.p
    column, levels = next(iter(dataset.metadata.categories.items()), ("", [""]))
    indicators, codes, numeric = [], np.zeros(dataset.n), j in dataset.numeric
    if column:
        indicators = [dataset.names.index(name) for name in dataset.metadata.indicators(column)]
        codes = codes_of(dataset, column)
    adjusted = ~np.isin(range(p), [j, *indicators])
    marks = _adjusted_marks(relation, r, j, adjusted)
    for c, level in enumerate(levels):
        rows = codes == c
        members, x = marks.rows(rows), np.tile(_centre(dataset), (100, 1))
        if not numeric:
            members.points[:, 0] = c + np.linspace(-0.25, 0.25, rows.sum())
        if np.isnan(members.points).any(axis=1).all():
            continue
        low, high = np.nanmin(members.points[:, 0]), np.nanmax(members.points[:, 0])
        x[:, j] = across = np.linspace(low - (high - low) / 25, high + (high - low) / 25, len(x))
        x[:, indicators] = np.arange(1, len(levels)) == c
        color = look.color or (f"C{c % 10}" if level else None)
        of_line = Look(color, ": ".join(filter(None, (look.label, level))) or None, None)
        of_points = Look(color, None if of_line.label else "measured", look.point_style)
        draw_marks(ax, members, of_points, rows.mean() if level else None)
        _draw_relation(ax, relation, r, x, dataset.in_table_units(across, j), of_line)
    if numeric:
        _draw_selection(ax, dataset, j, [j] if adjusted.any() else [j, p + r])
    if numeric and "outlier_scale" in fit.parameters and "outlier_probability" in fit.posterior:
        likely = marks.points[fit.draws_of("outlier_probability").mean(axis=0) > 0.5][:200]
        if len(likely):
            places = marks.shown(likely).T
            ax.plot(*places, "o", color=ACCENT, fillstyle="none", label="probable outliers")
    titles = [title(dataset, dataset.names[k]) for k in dataset.numeric if k != j]
    at_mean = f", at mean {', '.join(titles)}" * bool(titles)
    ax.set(xlabel=axis_title(dataset, j), ylabel=axis_title(dataset, p + r) + at_mean)
    if column and not numeric:
        ax.set_xticks(range(len(levels)), levels)
        ax.set_xlabel(title(dataset, column))
    ax.autoscale_view()


def plot_fit(
    idata: Result,
    ax: "Panels | None" = None,
    *,
    color: "ColorType | None" = None,
    label: str | None = None,
    point_style: Mapping[str, Any] | None = None,
    name: str | None = None,
    model: pm.Model | None = None,
) -> Panels:
    """Plot the data with the fitted relation, its 68% credible band and the intrinsic scatter.

    Errors are bars, or 1-sigma ellipses where they are correlated, and limits are arrows. With
    several covariates, each panel slides the points along the fit to the mean of the others. Each
    category of the first such column has its own line and colour; further ones are slid to their
    reference. A point appears only in the panels for which it has every value.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    ax : Axes or array of Axes of shape (m, p), optional
        A row for each response, and a column for each covariate that is not a category.
    color : Matplotlib colour, optional
        Of both the points and the relation, so that fits can share axes.
    label : str, optional
        This fit's one entry in the legend.
    point_style : mapping, optional
        Properties of the markers, such as ``{"marker": "s", "markersize": 3}``.
    name : str, optional
        Which regression, if the result has several.
    model : pymc.Model, optional
        The one that was sampled, if its relation is a function of your own.

    Returns
    -------
    Axes, or an array of them of shape (m, p)
    """
    fit = read_fit(idata, 1000, name, model)
    relation, columns = fitted_relation(fit), fit.dataset.numeric or [0]
    if not fit.dataset.p:
        raise ValueError("idata: the fit has no covariates to plot against. Use plot_residuals.")
    axes = grid(ax, fit.dataset.m, len(columns))
    for (r, j), panel in np.ndenumerate(axes):
        _draw_panel(panel, relation, r, columns[j], Look(color, label, point_style))
    add_legends(axes)
    return axes_to_return(ax, axes)
