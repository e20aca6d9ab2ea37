"""The fitted relation over the data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_lrgs._compat import Result
from pymc_lrgs.diagnostics import ONE_SIGMA
from pymc_lrgs.fitted.figures.lettering import legend_entry, lettered
from pymc_lrgs.fitted.figures.marks import Look, Marks, draw_marks, marks_of
from pymc_lrgs.fitted.figures.panels import (
    ACCENT,
    MODEL,
    Panels,
    Style,
    add_legends,
    axes_to_return,
    grid,
)
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.fitted.names import axis_title, title
from pymc_lrgs.fitted.relation import FittedRelation, fitted_relation
from pymc_lrgs.inputs.categories import codes_of
from pymc_lrgs.inputs.table import Table, evenly
from pymc_lrgs.parts.effects.group_effects import Departures
from pymc_lrgs.parts.effects.new_groups import departures
from pymc_lrgs.parts.effects.plot_offsets import Offsets, draws_for_means, few_groups, scatter_label
from pymc_lrgs.plots.bounds import note_unbounded, residual_sides, with_bounds
from pymc_lrgs.spec import Spec
from pymc_lrgs.storage import read_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_MOST_DRAWS = 1000


def mean_and_gradient(relation: FittedRelation, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the posterior mean relation (n, m), NaN at a gap in x, and its gradient (n, m, p)."""
    spec, most = relation.fit.spec, draws_for_means(relation)
    filled, steps = np.nan_to_num(x), 1e-3 * np.nanstd(spec.table.values[:, : spec.table.p], axis=0)
    mean = relation.means(filled, most).mean(axis=0)
    gradient = np.zeros((*mean.shape, spec.table.p))
    for j in np.flatnonzero(spec.table.error_sd[:, : spec.table.p].any(axis=0)):
        moved = relation.means(filled + steps[j] * np.eye(spec.table.p)[j], most).mean(axis=0)
        gradient[..., j] = (moved - mean) / steps[j]
    return np.where(np.isnan(x).any(axis=1, keepdims=True), np.nan, mean), gradient


def _adjusted_marks(
    relation: FittedRelation, offsets: Offsets, r: int, j: int, adjusted: np.ndarray, levelled: bool
) -> Marks:
    """Mark response r against covariate j, slid along the fit to the centre of the ``adjusted``.

    Points that are ``levelled`` go from their group's relation to the mean one.
    """
    spec, p = relation.fit.spec, relation.fit.spec.table.p
    shifts, gradients = offsets.shared[:, [j, p + r]], np.zeros((spec.table.n, 2, p))
    x = offsets.x
    slid = np.where(adjusted, _centre(spec.table), x)
    if adjusted.any():
        here, gradient = mean_and_gradient(relation, x)
        shifts[:, 1] += (here - mean_and_gradient(relation, slid)[0])[:, r]
        gradients[:, 1] = gradient[:, r] * adjusted
    shifts[:, 1] += (offsets.at(x) - (0.0 if levelled else offsets.at(slid)))[:, r]
    gradients[:, 1] += offsets.slope[:, r] * (adjusted | levelled)
    marks = marks_of(spec.table, (j, p + r), shifts, gradients * offsets.as_measured)
    return marks._replace(log=tuple(spec.table.log[[j, p + r]]))


def _centre(table: Table) -> np.ndarray:
    """Give the mean of each numeric covariate, with every category at its reference."""
    mean = np.nanmean(table.values[:, : table.p], axis=0)
    return mean * np.isin(range(table.p), table.numeric)


def _draw_relation(
    ax: "Axes",
    relation: FittedRelation,
    r: int,
    x: np.ndarray,
    across: np.ndarray,
    own: Departures,
    style: Style,
    label: str | None,
) -> None:
    """Draw the median relation at x. Its bands are in the legend unless it has a label itself."""
    spec, scatter = relation.fit.spec, relation.scatter(x, own.scatter)[:, r]
    means = relation.means(x, _MOST_DRAWS) + own.offset_at(x - relation.relation.scaling.x_center)
    below, middle, above = np.quantile(means[..., r], [ONE_SIGMA[0], 0.5, ONE_SIGMA[1]], axis=0)
    curves = np.array([middle, below, above, middle - scatter, middle + scatter])
    curves = spec.table.in_table_units(curves, spec.table.p + r)
    line: dict[str, Any] = {"color": style.color, "linestyle": style.dashes, "linewidth": 1.3}
    if str(style.marker) != "o":
        line |= {"marker": style.marker, "markersize": 4, "markevery": []}  # for the legend
    ax.plot(across, curves[0], zorder=4, label=legend_entry(label), **line)
    name = "mean relation" if spec.effects.groups else "relation"
    labels = (None, None) if label else (legend_entry(f"{name}, 68%"), scatter_label(spec))
    band: dict[str, Any] = {"color": style.color, "linewidth": 0, "zorder": 2.5}
    ax.fill_between(across, *curves[1:3], alpha=0.4, label=labels[0], **band)
    if scatter.any():
        ax.fill_between(across, *curves[3:], alpha=0.08 if label else 0.13, label=labels[1], **band)


def _draw_selection(ax: "Axes", spec: Spec, j: int, on_axes: list[int]) -> None:
    """Mark the limit of selection, if it is on one of these variables. Covariate j is across."""
    if not (selection := spec.selection) or selection.variable not in on_axes:
        return
    style: dict[str, Any] = {"color": ACCENT, "label": "selection"}
    if np.ptp(selection.limit) == 0:
        line = ax.axvline if selection.variable == j else ax.axhline
        line(selection.limit[0], linestyle=":", **style)
    elif selection.variable != j:
        rows = evenly(spec.table.n, 300)
        ax.plot(
            spec.table.stated_values[rows, j], selection.limit[rows], "_", markersize=3, **style
        )


class _Line(NamedTuple):
    """One line of a panel, with the points that follow it."""

    label: str  # as markup
    rows: np.ndarray  # (n,): marks those points
    x: np.ndarray  # (p,): the covariates at which it is drawn
    own: Departures = Departures()  # of one group, as (draw, 1, ...)


def _group_lines(fit: Fit, j: int) -> list[_Line]:
    """Give a line for each of a few groups, or none if covariate j does not change within them."""
    spec, groups = fit.spec, few_groups(fit.spec)
    if not (
        groups and j in spec.table.numeric and groups.range_of(spec.table.values[:, [j]]).any()
    ):
        return []
    own, x = departures(fit, _MOST_DRAWS), _centre(spec.table)
    return [
        _Line(protected(label), groups.codes == g, x, own.of(np.array([g])))
        for g, label in enumerate(groups.labels)
    ]


def _category_lines(table: Table, column: str) -> tuple[list[_Line], list[int]]:
    """Give a line for each category in a column, or else the only line, and the indicators."""
    if not column:
        return [_Line("", np.ones(table.n, bool), _centre(table))], []
    indicators = [table.names.index(name) for name in table.metadata.indicators(column)]
    codes, levels = codes_of(table, column), table.metadata.categories[column]
    x = np.tile(_centre(table), (len(levels), 1))
    x[1:, indicators] = np.eye(len(indicators))
    lines = [_Line(protected(level), codes == c, x[c]) for c, level in enumerate(levels)]
    return lines, indicators


def _draw_panel(
    ax: "Axes", relation: FittedRelation, offsets: Offsets, r: int, j: int, look: Look
) -> None:
    """Draw response r against covariate j, with a line for each group or first category."""
    fit, spec, p = relation.fit, relation.fit.spec, relation.fit.spec.table.p
    by_group, numeric = _group_lines(fit, j), j in spec.table.numeric
    column = next(iter(spec.table.metadata.categories), "")
    lines, indicators = (by_group, []) if by_group else _category_lines(spec.table, column)
    adjusted = ~np.isin(range(p), [j, *indicators])
    levelled = offsets.subtracted and not by_group
    at_limits = _adjusted_marks(relation, offsets, r, j, adjusted, levelled)
    marks = with_bounds(at_limits, 1, residual_sides(relation, offsets, adjusted)[..., r])
    for c, line in enumerate(lines):
        members, x = marks.rows(line.rows), np.tile(line.x, (100, 1))
        if not numeric:
            members.points[:, 0] = c + np.linspace(-0.25, 0.25, line.rows.sum())
        if np.isnan(members.points).any(axis=1).all():
            continue
        low, high = np.nanmin(members.points[:, 0]), np.nanmax(members.points[:, 0])
        margin = (high - low or np.nanstd(marks.points[:, 0])) / 25
        across = np.linspace(low - margin, high + margin, len(x))
        x[:, j] = across if numeric else line.x[j]
        style = look.style(c) if line.label else Style(look.color or MODEL, "o", "-")
        label = ": ".join(filter(None, (look.label, line.label))) or None
        if line.label:
            draw_marks(ax, members, look.styled(style, None), line.rows.mean())
        else:
            draw_marks(ax, members, look._replace(label=None if label else "measured"))
        across = spec.table.in_table_units(across, j)
        _draw_relation(ax, relation, r, x, across, line.own, style, label)
    note_unbounded(ax, at_limits, marks)
    if numeric:
        # A limit holds for values as they were measured.
        moved = offsets.moves(p + r, levelled) or adjusted.any()
        _draw_selection(ax, spec, j, [j] * (not offsets.moves(j)) + [p + r] * (not moved))
    if numeric and "outlier_scale" in fit.parameters and "outlier_probability" in fit.posterior:
        likely = marks.points[fit.draws_of("outlier_probability").mean(axis=0) > 0.5][:200]
        if len(likely):
            places = marks.shown(likely).T
            ax.plot(*places, "o", color=ACCENT, fillstyle="none", label="probable outliers")
    titles = [title(spec.table, spec.table.names[k]) for k in spec.table.numeric if k != j]
    at_mean = f", at mean {', '.join(titles)}" * bool(titles)
    if by_group:
        at_mean += "".join(
            f", {title(spec.table, c)}"
            for c in dict.fromkeys(spec.table.metadata.references.values())
        )
    ax.set_xlabel(lettered(axis_title(spec.table, j) + offsets.remark(j)))
    ax.set_ylabel(
        lettered(axis_title(spec.table, p + r) + at_mean + offsets.remark(p + r, levelled))
    )
    if column and not numeric:
        ax.set_xticks(range(len(lines)), [lettered(line.label) for line in lines])
        ax.set_xlabel(lettered(title(spec.table, column)))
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
    subtract_offsets: bool = True,
) -> Panels:
    """Plot the data with the fitted relation, its 68% credible band and the intrinsic scatter.

    Errors are bars, or 1-sigma ellipses where they are correlated, and limits are arrows. With
    several covariates, each panel slides the points along the fit to the mean of the others. Each
    category of the first such column has its own line and style; further ones are slid to their
    reference. A point appears only in the panels for which it has every value. If it is slid from
    a limit on another covariate, it becomes a limit itself, as in `plot_residuals`.

    Up to eight groups have a line and a style each, in place of categories. With more, the mean
    relation is drawn, and each group's fitted departure from it is taken out of its points. Fitted
    shared errors are taken out too. The axes' titles say what has been.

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
    subtract_offsets : bool
        False leaves the groups' departures and the shared errors in the points.

    Returns
    -------
    Axes, or an array of them of shape (m, p)
    """
    fit = read_fit(idata, 1000, name, model)
    relation, columns = fitted_relation(fit), fit.spec.table.numeric or [0]
    if not fit.spec.table.p:
        raise ValueError("idata: the fit has no covariates to plot against. Use plot_residuals.")
    axes = grid(ax, fit.spec.table.m, len(columns))
    offsets = Offsets(fit, _MOST_DRAWS, subtract_offsets)
    for (r, j), panel in np.ndenumerate(axes):
        _draw_panel(panel, relation, offsets, r, columns[j], Look.read(color, label, point_style))
    add_legends(axes)
    return axes_to_return(ax, axes)
