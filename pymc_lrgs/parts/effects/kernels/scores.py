"""Keep the groups' scores up to date while other updates change their points.

A group's log likelihood is expanded as s' phi - phi' H phi / 2. With normal errors, the score s is
linear in its points' measurements, less what other groupings add to them:

    s = constant + sum over the group's points i of W_i (the rows of point i).

Tuning sets the constant and the weights W_i. The rows that are read never hold this grouping's own
effects, so s does not depend on those, as their moves require.

phi is the group's parameters, of which the *varying* ones differ between groups, and H is their
Fisher information. Here a *row* is one field of a block of points, and not a term of an error
likelihood. A point has p covariates and m responses, and d = p + m.
"""

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH, lane, repeat
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, Writes, flat, lane_array
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.records.points import Points
from pymc_lrgs.parts.effects.kernels.conditional import Conditional
from pymc_lrgs.parts.effects.kernels.effects import Effects
from pymc_lrgs.parts.effects.kernels.information import PointInformation


class LinearScores(Record):
    blocks: LaneMatrix  # (block of points, row)
    rows: Integers  # the rows that the scores depend on
    codes: Integers  # (point,): its group
    weights: LaneMatrix  # (block of points, varying * len(rows)): W
    constant: LaneMatrix  # (block of groups, varying)


def new_linear_scores(
    points: Points, effects: Effects, codes: np.ndarray, has_other_groupings: bool
) -> LinearScores:
    """Choose the rows, and leave the weights and the constant at zero.

    The first d rows are the measurements. If the table has limits, the rows of limits are read in
    their place, since the values behind limits are drawn anew in each sweep. The rows for effects
    follow, if other groupings write to them.
    """
    first_row = points.limit_row if points.has_limits else 0
    rows = first_row + np.arange(points.d)
    if has_other_groupings:
        rows = np.concatenate([rows, np.arange(points.effect_row, points.n_rows)])
    return LinearScores(
        blocks=points.blocks,
        rows=rows,
        codes=codes,
        weights=lane_array(points.n_blocks, effects.n_varying * len(rows)),
        constant=lane_array(len(effects.z), effects.n_varying),
    )


def with_effect_rows(
    weights: np.ndarray, information: PointInformation, points: Points
) -> np.ndarray:
    """Extend the measurements' (n, varying, d) weights by those of the rows for effects.

    An effect that raises the expected measurements acts on s as a fall in the measurements would.

    With W = (W_x, W_y) the weights of the measured covariates and responses, the rows get, in
    order:

        shift    of the measured covariates     -W_x
        origin   the true covariates' mean      -W G, where G = (I; slopes) is ``lift``
        height   the intercepts                 -W_y
        slope    by response and covariate      -W_y x, at the point's estimated true x
        scatter  its logarithm                  0

    A kind whose ``points.*_row`` is zero is absent.
    """
    of_x = weights[..., : information.p]
    of_y = weights[..., information.p :]
    columns = [weights]
    if points.shift_row:
        columns.append(-of_x)
    if points.origin_row:
        columns.append(-(weights @ information.lift))
    if points.height_row:
        columns.append(-of_y)
    if points.slope_row:
        of_slopes = of_y[..., None] * information.x[:, None, None]  # (n, varying, m, p)
        columns.append(-of_slopes.reshape(*of_y.shape[:2], -1))
    if points.scatter_row:
        columns.append(np.zeros_like(of_y))
    return np.concatenate(columns, axis=-1)


@kernel
def refresh_scores(
    conditional: Writes[Conditional], linear: LinearScores, effects: Effects
) -> None:
    """Set s from the points' rows."""
    n_rows = len(linear.rows)
    n_points = len(linear.codes)
    for block in range(len(conditional.scores)):
        for a in range(effects.n_varying):
            conditional.scores[block, a] = linear.constant[block, a]

    for block in range(len(linear.weights)):
        for a in range(effects.n_varying):
            by_point = repeat(0.0)
            for k in range(n_rows):
                weight = linear.weights[block, a * n_rows + k]
                by_point += weight * linear.blocks[block, linear.rows[k]]
            for i in range(min(WIDTH, n_points - block * WIDTH)):
                group = linear.codes[block * WIDTH + i]
                scores = flat(conditional.scores[group // WIDTH])
                scores[a * WIDTH + group % WIDTH] += lane(by_point, i)
