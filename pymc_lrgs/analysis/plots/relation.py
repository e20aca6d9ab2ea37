"""The fitted relation over the data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._compat import Result
from ...data.categories import codes_of
from ...data.dataset import Dataset, evenly
from ...data.selection import Selection
from ...diagnostics import ONE_SIGMA
from ..fit import read_fit
from ..names import axis_title, title
from ..relation import FittedRelation, relation_of
from .marks import Marks, draw_marks, marks_of
from .panels import ACCENT, MODEL, grid, handed_back, legends

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def typical_relation(relation: FittedRelation, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its mean (n, m) over the draws, NaN where x has a gap, and its gradient (n, m, p)."""
    dataset = relation.fit.dataset
    filled, steps = np.nan_to_num(x), 1e-3 * np.nanstd(dataset.values[:, : dataset.p], axis=0)
    most = 1000 if relation.relation.linear and len(x) < 2000 else 40
    height = relation.means(filled, most).mean(axis=0)
    gradient = np.zeros((*height.shape, dataset.p))
    for j in np.flatnonzero(dataset.errors[:, : dataset.p].any(axis=0)):
        moved = relation.means(filled + steps[j] * np.eye(dataset.p)[j], most).mean(axis=0)
        gradient[..., j] = (moved - height) / steps[j]
    return np.where(np.isnan(x).any(axis=1, keepdims=True), np.nan, height), gradient


def _slid(relation: FittedRelation, r: int, j: int, held: np.ndarray, centre: np.ndarray) -> Marks:
    """The points, moved along the relation to the centre of the ``held`` covariates."""
    dataset = relation.fit.dataset
    shifts, gradients = np.zeros((dataset.n, 2)), np.zeros((dataset.n, 2, dataset.p))
    if held.any():
        x = np.where(
            held & ~dataset.detected[:, : dataset.p], np.nan, dataset.values[:, : dataset.p]
        )
        (here, gradient), (there, _) = (
            typical_relation(relation, at) for at in (x, np.where(held, centre, x))
        )
        shifts[:, 1], gradients[:, 1] = (here - there)[:, r], gradient[:, r] * held
    columns = (j, dataset.p + r)
    return replace(
        marks_of(dataset, columns, shifts, gradients), log=tuple(dataset.log[list(columns)])
    )


def _draw_relation(
    ax: "Axes",
    relation: FittedRelation,
    r: int,
    x: np.ndarray,
    across: np.ndarray,
    color: Any,
    labels: tuple[Any, ...],
) -> None:
    dataset, scatter = relation.fit.dataset, relation.spreads(x)[:, r]
    below, middle, above = np.quantile(
        relation.means(x, 1000)[..., r], [ONE_SIGMA[0], 0.5, ONE_SIGMA[1]], axis=0
    )
    heights = np.array([below, above, middle - scatter, middle + scatter, middle])
    heights = dataset.in_table_units(heights, dataset.p + r)
    band: dict[str, Any] = {"color": color, "linewidth": 0, "zorder": 2.5}
    ax.plot(across, heights[4], color=color, linewidth=1.3, zorder=4, label=labels[0])
    ax.fill_between(across, *heights[:2], alpha=0.4, label=labels[1], **band)
    if scatter.any():
        ax.fill_between(
            across, *heights[2:4], alpha=0.13 if labels[2] else 0.08, label=labels[2], **band
        )


def _sets(dataset: Dataset) -> tuple[str | None, list[int], list[tuple[str | None, np.ndarray]]]:
    """The first column of categories, its covariates, and each category's name and rows."""
    column = next(iter(dataset.metadata.categories), None)
    if column is None:
        return None, [], [(None, np.ones(dataset.n, bool))]
    own = [dataset.names.index(n) for n in dataset.metadata.indicators(column)]
    codes = codes_of(dataset, column)
    return (
        column,
        own,
        [(level, codes == c) for c, level in enumerate(dataset.metadata.categories[column])],
    )


def _draw_selection(ax: "Axes", dataset: Dataset, selection: Selection, j: int) -> None:
    style: dict[str, Any] = {"color": ACCENT, "label": "selection"}
    if np.ptp(selection.limit) == 0:
        (ax.axvline if selection.variable == j else ax.axhline)(
            selection.limit[0], linestyle=":", **style
        )
    elif selection.variable != j:
        rows = evenly(dataset.n, 300)
        ax.plot(dataset.table[rows, j], selection.limit[rows], "_", markersize=3, **style)


def _draw_panel(ax: "Axes", relation: FittedRelation, r: int, j: int, look: dict[str, Any]) -> None:
    fit, dataset, p = relation.fit, relation.fit.dataset, relation.fit.dataset.p
    (column, indicators, sets), numeric = _sets(dataset), j in dataset.numeric
    centre = np.nanmean(dataset.values[:, :p], axis=0) * np.isin(range(p), dataset.numeric)
    held = ~np.isin(range(p), [j, *indicators])
    marks, label = _slid(relation, r, j, held, centre), look["label"]
    for c, (level, rows) in enumerate(sets):
        own, x = marks.rows(rows), np.tile(centre, (100, 1))
        if not numeric:
            own.points[:, 0] = c + np.linspace(-0.25, 0.25, rows.sum())
        if np.isnan(own.points).any(axis=1).all():
            continue
        low, high = np.nanmin(own.points[:, 0]), np.nanmax(own.points[:, 0])
        across = np.linspace(low - (high - low) / 25, high + (high - low) / 25, len(x))
        x[:, j] = across
        x[:, indicators] = np.arange(1, len(sets)) == c
        color = look["color"] or (level and f"C{c % 10}")
        plain = not (label or level)
        draw_marks(
            ax,
            own,
            color,
            "measured" if plain else None,
            look["point_style"],
            rows.mean() if level else None,
        )
        name = ": ".join(each for each in (label, level) if each) or None
        labels = (name, "relation, 68%", "intrinsic scatter") if plain else (name, None, None)
        _draw_relation(
            ax, relation, r, x, dataset.in_table_units(across, j), color or MODEL, labels
        )
    if (
        (selection := dataset.selection)
        and numeric
        and selection.variable in (j, *[p + r] * (not held.any()))
    ):
        _draw_selection(ax, dataset, selection, j)
    if "outlier_probability" in fit.posterior and numeric:
        likely = marks.points[fit.draws_of("outlier_probability").mean(axis=0) > 0.5][:200]
        if len(likely):
            ax.plot(
                *marks.shown(likely).T,
                "o",
                color=ACCENT,
                fillstyle="none",
                label="probable outliers",
            )
    others = [title(dataset, dataset.names[k]) for k in dataset.numeric if k != j]
    adjusted = f", at mean {', '.join(others)}" * bool(others)
    ax.set(xlabel=axis_title(dataset, j), ylabel=axis_title(dataset, p + r) + adjusted)
    if column and not numeric:
        ax.set_xticks(range(len(sets)), dataset.metadata.categories[column])
        ax.set_xlabel(title(dataset, column))
    ax.autoscale_view()


def plot_fit(
    idata: Result,
    ax: Any = None,
    *,
    color: Any = None,
    label: str | None = None,
    point_style: Mapping[str, Any] | None = None,
    name: str | None = None,
    model: Any = None,
) -> Any:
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
    relation, columns = relation_of(fit), fit.dataset.numeric or [0]
    if not fit.dataset.p:
        raise ValueError("idata: the fit has no covariates to plot against. Use plot_residuals.")
    axes = grid(ax, fit.dataset.m, len(columns))
    look = {"color": color, "label": label, "point_style": point_style}
    for (r, j), panel in np.ndenumerate(axes):
        _draw_panel(panel, relation, r, columns[j], look)
    legends(axes)
    return handed_back(ax, axes)
