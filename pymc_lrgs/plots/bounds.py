"""What a limit on a covariate says of a response from which the relation is subtracted.

The residual y - f(x) is drawn with x at its limit. It can lie below that if f rises anywhere beyond
the limit, and above if f falls. It is then a bound itself, and if both hold it cannot be shown.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_lrgs.fitted.figures.marks import Marks
from pymc_lrgs.plots.scene import Scene

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The relation is followed from a limit to beyond the data, by one part in so many of their range,
_MARGIN_ONE_IN = 10
# in so many steps: enough to find the turn of a smooth curve.
_STEPS = 12


class Sides(NamedTuple):
    """Whether each (n, m) residual can lie below, and above, its value at the limits."""

    below: np.ndarray
    above: np.ndarray


def residual_sides(scene: Scene, covariates: np.ndarray, with_offsets: bool = True) -> Sides:
    """Follow the relation beyond the limits on the (p,) marked ``covariates``.

    That is the relation which each point follows, or else the mean one if not ``with_offsets``.
    """
    table = scene.table
    adjustment = scene.adjustment
    x = np.nan_to_num(adjustment.x)
    limits = np.where(covariates & ~adjustment.x_is_known, table.limits[:, : table.p], 0)
    below = np.zeros((table.n, table.m), bool)
    above = np.zeros((table.n, table.m), bool)
    for j in np.flatnonzero(limits.any(axis=0)):
        limited = limits[:, j] != 0
        low = np.nanmin(adjustment.x[:, j])
        high = np.nanmax(adjustment.x[:, j])
        margin = (high - low) / _MARGIN_ONE_IN
        end = np.where(limits[limited, j] > 0, low - margin, high + margin)
        at_limit = scene.mean(x[limited])
        for position in np.linspace(x[limited, j], end, _STEPS + 1)[1:]:
            moved = x[limited]
            moved[:, j] = position
            rise = scene.mean(moved) - at_limit
            if with_offsets:
                rise += adjustment.slope[limited, :, j] * (position - x[limited, j])[:, None]
            below[limited] |= rise > 0
            above[limited] |= rise < 0
    return Sides(below, above)


def with_bounds(marks: Marks, axis: int, allowed: Sides, r: int) -> Marks:
    """Make bounds of the marks along this axis, which shows response r."""
    faint = marks.faint[:, axis]
    side_of_response = np.where(faint, 1, marks.sides[:, axis])
    below = allowed.below[:, r] | (side_of_response > 0)
    above = allowed.above[:, r] | (side_of_response < 0)
    changed = (allowed.below[:, r] | allowed.above[:, r]) & ~faint

    sides = marks.sides.copy()
    sides[changed, axis] = np.where(below, 1, -1)[changed]
    points = marks.points.copy()
    points[below & above, axis] = np.nan
    return marks._replace(sides=sides, points=points)


def note_unbounded(ax: "Axes", before: Marks, after: Marks) -> None:
    """Say in the legend how many points `with_bounds` has left without a position."""
    lost = before.is_shown & ~after.is_shown
    if lost.any():
        ax.plot([], [], " ", label=f"{lost.sum()} not shown: limits give no bound")
