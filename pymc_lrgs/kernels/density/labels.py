"""Draw each point's group, with its true values integrated out.

    P(group g | point) is proportional to w_g N(point | g)

with N as in ``gaussian`` (Kelly 2007 conditions on the true values instead).
"""

import math

from ...simd.jit import inline, kernel
from ...simd.lanes import Lanes, repeat, smaller, sqrt
from ...simd.pointers import LaneVector, Vector, Writes, stack_lane_vector, stack_vector
from ...simd.random import Stream, uniform_lanes
from ...simd.special import exp
from ..records.allocations import Allocations
from ..records.line import Components, Line, group_weight
from ..records.points import Points
from .gaussian import density, plain_density, plain_group, stack_joint


@inline
def fill_penalties(penalties: Writes[Vector], line: Line, components: Components) -> None:
    for g in range(len(penalties)):
        penalties[g] = -2.0 * math.log(group_weight(line, components, g))


@inline
def choose(
    rng: Writes[Stream], scores: Writes[LaneVector], determinants: LaneVector, penalties: Vector
) -> tuple[Lanes, Lanes]:
    """Draw among the groups with these densities. Also gives the odd groups' probability."""
    best = repeat(math.inf)
    for g in range(len(scores)):
        scores[g] += penalties[g]
        best = smaller(scores[g], best)
    cumulative, odd = repeat(0.0), repeat(0.0)
    for g in range(len(scores)):
        weight = exp(0.5 * (best - scores[g])) / sqrt(determinants[g])
        cumulative += weight
        odd += weight * (g & 1)
        scores[g] = cumulative
    target, group = uniform_lanes(rng) * cumulative, repeat(0.0)
    for g in range(len(scores) - 1):
        group += scores[g] < target
    return group, odd / cumulative


@kernel
def draw_groups(
    rng: Writes[Stream],
    allocations: Writes[Allocations],
    points: Points,
    line: Line,
    components: Components,
) -> None:
    joint = stack_joint(points.d)
    count = components.count * line.n_widths
    scores = stack_lane_vector(count)
    determinants = stack_lane_vector(count)
    penalties = stack_vector(count)
    fill_penalties(penalties, line, components)
    for b in range(points.n_blocks):
        for g in range(count):
            scores[g], determinants[g] = density(
                joint, points, line, components, points.blocks[b], g
            )
        allocations.of_point[b], allocations.outlier_probability[b] = choose(
            rng, scores, determinants, penalties
        )


@kernel
def draw_plain_groups(
    rng: Writes[Stream],
    allocations: Writes[Allocations],
    points: Points,
    line: Line,
    components: Components,
) -> None:
    count = components.count * line.n_widths
    scores = stack_lane_vector(count)
    determinants = stack_lane_vector(count)
    penalties = stack_vector(count)
    fill_penalties(penalties, line, components)
    for b in range(points.n_blocks):
        for g in range(count):
            scores[g], determinants[g] = plain_density(
                points.blocks[b], plain_group(line, components, g)
            )
        allocations.of_point[b], allocations.outlier_probability[b] = choose(
            rng, scores, determinants, penalties
        )
