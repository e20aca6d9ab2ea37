"""Keep the groups' scores up to date while other updates change their points.

A group's log likelihood is expanded as s' phi - phi' H phi / 2. With normal errors, the score s is
linear in its points' measurements, less what other groupings add to them:

    s = constant + sum over the group's points i of W_i (the fields of point i).

Tuning sets the constant and the weights W_i. The fields that are read never hold this grouping's
own effects z, so s does not depend on z. The moves require that, because they centre z on an
approximate conditional mean that is computed from s. If that mean depended on z, the Jacobian of
the change of variables would be wrong.

phi is the group's parameters, of which the *varying* ones differ between groups, and H is their
Fisher information. A *field* of a block is one stored quantity, with a number for each of its
points. A point has p covariates and m responses, and d = p + m.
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
    blocks: LaneMatrix  # (block of points, field)
    fields_read: Integers  # the fields that the scores depend on
    codes: Integers  # (point,): its group
    weights: LaneMatrix  # (block of points, varying * len(fields_read)): W
    constant: LaneMatrix  # (block of groups, varying)


def new_linear_scores(
    points: Points, effects: Effects, codes: np.ndarray, has_other_groupings: bool
) -> LinearScores:
    """Choose the fields, and leave the weights and the constant at zero.

    The first d fields are the measurements. If the table has limits, the limit fields are read
    instead, since the values behind limits are drawn anew in each sweep. A detection's limit field
    holds its measured value. The fields for effects follow, if other groupings write to them.
    """
    first_field = points.limit_field if points.has_limits else 0
    fields = first_field + np.arange(points.d)
    if has_other_groupings:
        fields = np.concatenate([fields, np.arange(points.effect_field, points.n_fields)])
    return LinearScores(
        blocks=points.blocks,
        fields_read=fields,
        codes=codes,
        weights=lane_array(points.n_blocks, effects.n_varying * len(fields)),
        constant=lane_array(len(effects.z), effects.n_varying),
    )


def with_effect_fields(
    weights: np.ndarray, information: PointInformation, points: Points
) -> np.ndarray:
    """Extend the measurements' (n, varying, d) weights by those of the fields for effects.

    An effect that raises the expected measurements acts on s as a fall in the measurements would.

    With W = (W_x, W_y) the weights of the measured covariates and responses, the fields get, in
    order:

        shift    of the measured covariates     -W_x
        origin   the true covariates' mean      -W G, where G = (I; slopes) is ``lift``
        height   the intercepts                 -W_y
        slope    by response and covariate      -W_y x, at the point's estimated true x
        scatter  its logarithm                  0
        width    its logarithm                  0

    A kind whose ``points.*_field`` is zero is absent.
    """
    of_x = weights[..., : information.p]
    of_y = weights[..., information.p :]
    columns = [weights]
    if points.shift_field:
        columns.append(-of_x)
    if points.origin_field:
        columns.append(-(weights @ information.lift))
    if points.height_field:
        columns.append(-of_y)
    if points.slope_field:
        of_slopes = of_y[..., None] * information.x[:, None, None]  # (n, varying, m, p)
        columns.append(-of_slopes.reshape(*of_y.shape[:2], -1))
    if points.scatter_field:
        columns.append(np.zeros_like(of_y))
    if points.width_field:
        columns.append(np.zeros_like(of_x))
    return np.concatenate(columns, axis=-1)


@kernel
def refresh_scores(
    conditional: Writes[Conditional], linear: LinearScores, effects: Effects
) -> None:
    """Set s, which is ``conditional.scores`` (block of groups, varying), from the points' fields.

    Group g is in lane g % WIDTH of block g // WIDTH, and likewise for a point.
    """
    n_fields = len(linear.fields_read)
    n_points = len(linear.codes)
    for block in range(len(conditional.scores)):
        for a in range(effects.n_varying):
            conditional.scores[block, a] = linear.constant[block, a]

    for block in range(len(linear.weights)):
        for a in range(effects.n_varying):
            by_point = repeat(0.0)
            for k in range(n_fields):
                weight = linear.weights[block, a * n_fields + k]
                by_point += weight * linear.blocks[block, linear.fields_read[k]]
            for i in range(min(WIDTH, n_points - block * WIDTH)):
                group = linear.codes[block * WIDTH + i]
                scores = flat(conditional.scores[group // WIDTH])
                scores[a * WIDTH + group % WIDTH] += lane(by_point, i)
