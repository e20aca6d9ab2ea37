"""Residuals from the fitted relation, beside the scatter that should explain them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_lrgs._compat import Result
from pymc_lrgs.fitted.figures.lettering import legend_entry, lettered
from pymc_lrgs.fitted.figures.marks import Look, Marks, draw_marks, ellipses, marks_of
from pymc_lrgs.fitted.figures.panels import LEVELS, MODEL, Panels, add_legends, axes_to_return, grid
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.fitted.names import axis_title, fitted_unit, title, with_unit
from pymc_lrgs.fitted.relation import FittedRelation, fitted_relation
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.effects.new_groups import departures
from pymc_lrgs.parts.effects.plot_offsets import Offsets, draws_for_means, few_groups, scatter_label
from pymc_lrgs.plots.bounds import note_unbounded, residual_sides, with_bounds
from pymc_lrgs.plots.relation import mean_and_gradient
from pymc_lrgs.storage import read_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_MEASURED = "measured"


def _residual_title(table: Table, offsets: Offsets, r: int) -> str:
    name = table.responses[r]
    text = with_unit(f"{title(table, name)} residual", fitted_unit(table, name, tex=True))
    return lettered(text + offsets.remark([*range(table.p), table.p + r], offsets.subtracted))


def _at_measured(relation: FittedRelation, offsets: Offsets) -> tuple[np.ndarray, np.ndarray]:
    """Give `mean_and_gradient` at the measured x, with the offsets that are to be taken out."""
    x = offsets.x
    mean, gradient = mean_and_gradient(relation, x)
    if offsets.subtracted:
        mean = mean + offsets.at(x) + offsets.shared[:, x.shape[1] :]
        gradient = gradient + offsets.slope
    return mean, gradient * offsets.as_measured


def _draw_points(
    ax: "Axes",
    relation: FittedRelation,
    offsets: Offsets,
    at_limits: Marks,
    responses: dict[int, int],
    look: Look,
) -> None:
    """Draw the residuals of these responses, by axis, with a style for each of a few groups."""
    spec, marks = relation.fit.spec, at_limits
    allowed = residual_sides(relation, offsets, np.ones(spec.table.p, bool), offsets.subtracted)
    for axis, r in responses.items():
        marks = with_bounds(marks, axis, allowed[..., r])
    if (groups := few_groups(spec)) is None:
        draw_marks(ax, marks, look)
    else:
        for g, label in enumerate(map(protected, groups.labels)):
            text = label if look.label in (None, _MEASURED) else f"{look.label}: {label}"
            if (rows := groups.codes == g).any():
                draw_marks(ax, marks.rows(rows), look.styled(look.style(g), text), rows.mean())
    note_unbounded(ax, at_limits, marks)


def _draw_alone(ax: "Axes", relation: FittedRelation, offsets: Offsets, look: Look) -> None:
    """Draw one response's residuals against the first numeric covariate, or else the row."""
    spec, (mean, gradient) = relation.fit.spec, _at_measured(relation, offsets)
    j, p = (*spec.table.numeric, -1)[0], spec.table.p
    shifts, gradients = (np.insert(each, 0, 0.0, axis=1) for each in (mean, gradient))
    shifts[:, 0] = offsets.shared[:, j]
    marks = marks_of(spec.table, (j, p), shifts, gradients)
    marks = marks._replace(log=(j >= 0 and bool(spec.table.log[j]), False))
    if j < 0:
        marks.points[:, 0] = np.arange(spec.table.n)
        marks.cov[:, 0, :] = marks.cov[:, :, 0] = 0
        for part in (marks.below, marks.above, marks.sides, marks.faint):
            part[:, 0] = 0
    _draw_points(ax, relation, offsets, marks, {1: 0}, look)
    x = np.tile(np.nanmean(spec.table.values[:, :p], axis=0), (100, 1))
    across = np.linspace(np.nanmin(marks.points[:, 0]), np.nanmax(marks.points[:, 0]), len(x))
    if j >= 0:
        x[:, j], across = across, spec.table.in_table_units(across, j)
    color, scatter = look.color or MODEL, relation.scatter(x)[:, 0]
    ax.axhline(0, color=color, linewidth=1.2, zorder=4)
    band: dict[str, Any] = {"color": color, "alpha": 0.13, "linewidth": 0, "zorder": 2.5}
    ax.fill_between(across, -scatter, scatter, label=scatter_label(spec), **band)
    if (groups := few_groups(spec)) and groups.scatters and offsets.subtracted:
        factors = departures(relation.fit, 200).scatter
        for g in range(groups.count):
            own, style = relation.scatter(x, factors[:, [g]]), look.style(g)
            ax.plot(across, own * [-1, 1], color=style.color, linestyle=style.dashes, linewidth=0.8)
    ax.set_xlabel(lettered(axis_title(spec.table, j) + offsets.remark(j)) if j >= 0 else "row")
    ax.set_ylabel(_residual_title(spec.table, offsets, 0))


def _draw_pair(
    ax: "Axes", relation: FittedRelation, offsets: Offsets, pair: list[int], look: Look
) -> None:
    """Draw two responses' residuals against each other, with the ellipses that they should fill."""
    spec, (mean, gradient) = relation.fit.spec, _at_measured(relation, offsets)
    columns = (spec.table.p + pair[0], spec.table.p + pair[1])
    marks = marks_of(spec.table, columns, mean[:, pair], gradient[:, pair])
    _draw_points(ax, relation, offsets, marks, dict(enumerate(pair)), look)
    ax.set_xlabel(_residual_title(spec.table, offsets, pair[0]))
    ax.set_ylabel(_residual_title(spec.table, offsets, pair[1]))
    if "scatter_cov" not in relation.values:
        return
    scatter = relation.values["scatter_cov"].mean(axis=0)[np.ix_(pair, pair)]
    color = look.color or MODEL
    for cov, style, label in (
        (scatter, "-", "scatter, 68% and 95%"),
        (scatter + marks.cov.mean(axis=0), "--", "with the mean error"),
    ):
        radii = -2 * np.log1p(-np.array(LEVELS))[:, None, None]
        inner, outer = ellipses(np.zeros((2, 2)), radii * cov)
        ax.plot(*inner.T, style, color=color, linewidth=1.2, zorder=4, label=legend_entry(label))
        ax.plot(*outer.T, style, color=color, linewidth=0.7, zorder=4)


def plot_residuals(
    idata: Result,
    ax: "Panels | None" = None,
    *,
    color: "ColorType | None" = None,
    label: str = _MEASURED,
    point_style: Mapping[str, Any] | None = None,
    name: str | None = None,
    model: pm.Model | None = None,
    subtract_offsets: bool = True,
) -> Panels:
    """Plot the measured responses less the fitted relation at the measured covariates.

    With several responses, each pair has a panel, with ellipses of the intrinsic scatter. A
    single response is plotted against the first covariate; errors on that covariate then tilt
    the residuals even when the fit is right.

    A point with a limit on a covariate is drawn at that limit, with an arrow towards the residuals
    that it allows. If its limits allow both sides it has no place, and the legend counts it.

    Each group's fitted departure from the mean relation is taken out, as are fitted shared errors,
    and the axes' titles say so. Up to eight groups have a style each.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    ax : Axes or array of Axes of shape (m - 1, m - 1), optional
        One Axes for m = 1 or 2. Otherwise the lower triangle is used.
    color, label, point_style, name, model, subtract_offsets
        As for `plot_fit`.

    Returns
    -------
    Axes, or an array of them of shape (m - 1, m - 1)
    """
    relation = fitted_relation(read_fit(idata, 1000, name, model))
    m, look = relation.fit.spec.table.m, Look.read(color, label, point_style)
    axes = grid(ax, max(m - 1, 1), max(m - 1, 1), (4.0, 3.7))
    # The mean relation and the offsets trade off, so both are averaged over the same draws.
    offsets = Offsets(relation.fit, draws_for_means(relation), subtract_offsets)
    for (row, column), panel in np.ndenumerate(axes):
        if m == 1:
            _draw_alone(panel, relation, offsets, look)
        elif column > row:
            panel.set_axis_off()
        else:
            _draw_pair(panel, relation, offsets, [column, row + 1], look)
    add_legends(axes)
    return axes_to_return(ax, axes)
