"""What a limit on a covariate says of a response from which the relation is taken."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.fitted.figures.marks import Marks
from pymc_lrgs.fitted.relation import FittedRelation
from pymc_lrgs.parts.effects.plot_offsets import Offsets, draws_for_means

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS = 12


def residual_sides(
    relation: FittedRelation, offsets: Offsets, columns: np.ndarray, own_slopes: bool = True
) -> np.ndarray:
    """Say whether each residual can lie below, and above, its value at the limits: (2, n, m).

    It counts the limits on the covariates that ``columns`` marks. The relation is followed from
    each to a little beyond the data, with the groups' ``own_slopes`` or without.
    """
    spec, x = relation.fit.spec, np.nan_to_num(offsets.x)
    limits = spec.table.limits[:, : spec.table.p] * (columns & ~offsets.known)
    allowed, most = np.zeros((2, spec.table.n, spec.table.m), bool), draws_for_means(relation)
    for j in np.flatnonzero(limits.any(axis=0)):
        rows, low, high = limits[:, j] != 0, np.nanmin(offsets.x[:, j]), np.nanmax(offsets.x[:, j])
        end = np.where(limits[rows, j] > 0, low, high) - limits[rows, j] * (high - low) / 10
        at_limit = relation.means(x[rows], most).mean(axis=0)
        for place in np.linspace(x[rows, j], end, _STEPS + 1)[1:]:
            moved = x[rows]
            moved[:, j] = place
            rise = relation.means(moved, most).mean(axis=0) - at_limit
            rise += own_slopes * offsets.slope[rows, :, j] * (place - x[rows, j])[:, None]
            allowed[:, rows] |= [rise > 0, rise < 0]
    return allowed


def with_bounds(marks: Marks, axis: int, allowed: np.ndarray) -> Marks:
    """Make limits of values that may lie below or above: (2, n). With both, one has no place."""
    sides, points = marks.sides.copy(), marks.points.copy()
    own = np.where(marks.faint[:, axis], 1, sides[:, axis])
    below, above = allowed | [own > 0, own < 0]
    changed = allowed.any(axis=0) & ~marks.faint[:, axis]
    sides[changed, axis] = np.where(below, 1, -1)[changed]
    points[below & above, axis] = np.nan
    return marks._replace(sides=sides, points=points)


def note_unbounded(ax: "Axes", before: Marks, after: Marks) -> None:
    """Say in the legend how many points `with_bounds` has left without a place."""
    lost = np.isnan(after.points).any(axis=1) & ~np.isnan(before.points).any(axis=1)
    if lost.any():
        ax.plot([], [], " ", label=f"{lost.sum()} not shown: limits give no bound")
