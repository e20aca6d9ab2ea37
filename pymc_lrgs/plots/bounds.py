"""Decide when a limit on a covariate turns a plotted residual y - f(x) into a bound.

Here f is the posterior mean relation. The residual is plotted with x at its limit c, though x
really lies beyond c. If f(x) > f(c) there, the real residual is below the plotted one, and if f(x)
< f(c) it is above. A residual that can lie on one side only is drawn as a bound, with an arrow. A
residual that can lie on both sides is not drawn.

- In ``table.limits`` and ``marks.sides``, +1 is an upper limit (the value lies below it), -1 is a
  lower limit, and 0 is no limit.
- A *faint* value is too near zero for a logarithmic axis, and is already drawn as an upper bound.
- Point i may follow f(x) + offset_i(x) in place of f(x). Its *offset* is a fitted linear function,
  whose (m, p) slopes are ``scene.adjustment.slope[i]``.
- ``scene.adjustment.x`` (n, p) holds the covariates at which the points are plotted.
  ``x_is_known`` marks its detections, and entries where a fitted true value has replaced the limit.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_lrgs.fitted.figures.marks import Marks
from pymc_lrgs.plots.scene import Scene

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The search ends (range of the data) / 10 outside the data. With no margin, a limit at the edge of
# the data would get no search. With a wide one, a curve would be used far from where it was fitted.
_RANGE_PER_MARGIN = 10
# Each step evaluates f over many draws. These few find the turn of a smooth curve, though they can
# miss a wiggle that is narrower than a step.
_STEPS = 12


class Sides(NamedTuple):
    """Whether each (n, m) residual can lie below, and above, its value at the limits."""

    below: np.ndarray
    above: np.ndarray


def residual_sides(scene: Scene, covariates: np.ndarray, with_offsets: bool = True) -> Sides:
    """Find on which sides of its plotted value each residual can lie.

    Only limits on the covariates that are marked in ``covariates`` (p,) count, and they are tried
    one covariate at a time. That covariate is moved from its limit c to just outside the data, in
    ``_STEPS`` equal steps, while the others stay put. At each step,

        rise = f(x) - f(c),  plus offset_i(x) - offset_i(c) if ``with_offsets``.

    ``below`` is set if rise > 0 at any step, and ``above`` if rise < 0 at any step.
    """
    table = scene.table
    adjustment = scene.adjustment
    x = np.nan_to_num(adjustment.x)  # a point with a missing covariate is not drawn anyway
    limits = np.where(covariates & ~adjustment.x_is_known, table.limits[:, : table.p], 0)
    below = np.zeros((table.n, table.m), bool)
    above = np.zeros((table.n, table.m), bool)
    for j in np.flatnonzero(limits.any(axis=0)):
        limited = limits[:, j] != 0
        low = np.nanmin(adjustment.x[:, j])
        high = np.nanmax(adjustment.x[:, j])
        margin = (high - low) / _RANGE_PER_MARGIN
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
    """Update the marks along ``axis`` (0 across, 1 up), which shows the residuals of response r.

    A residual can lie below its mark if ``allowed.below`` says so, or if the response itself is an
    upper limit or is faint. It can lie above if ``allowed.above`` says so, or if the response is a
    lower limit. Then:

    1. If it can lie both below and above, its position becomes NaN, so that it is not drawn.
    2. If it can lie only below, its side is +1. If only above, its side is -1.
    3. A faint mark keeps the side that it had, since it gets its arrow from being faint.
    """
    faint = marks.faint[:, axis]
    side_of_response = np.where(faint, 1, marks.sides[:, axis])
    below = allowed.below[:, r] | (side_of_response > 0)
    above = allowed.above[:, r] | (side_of_response < 0)
    # Where the covariates allow neither side, the response's own side already obeys rule 2.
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
