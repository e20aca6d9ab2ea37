"""Draw each point's label, with its true values integrated out.

    P(label g | point) is proportional to w_g N(point | g)

with N as in ``gaussian`` (Kelly 2007 conditions on the true values instead).
"""

import math

from ...simd.jit import inline, kernel
from ...simd.lanes import Lanes, repeat, smaller, sqrt
from ...simd.pointers import LaneVector, Vector, Writes, stack_lane_vector, stack_vector
from ...simd.random import Stream, uniform_lanes
from ...simd.special import exp
from ..records.allocations import Allocations
from ..records.line import Components, Line, label_weight
from ..records.points import Points
from .gaussian import density, plain_density, plain_group, stack_joint


@inline
def fill_penalties(penalties: Writes[Vector], line: Line, components: Components) -> None:
    for label in range(len(penalties)):
        penalties[label] = -2.0 * math.log(label_weight(line, components, label))


@inline
def choose(
    rng: Writes[Stream], deviances: Writes[LaneVector], determinants: LaneVector, penalties: Vector
) -> tuple[Lanes, Lanes]:
    """Draw among the labels with these densities. Also gives the odd labels' probability."""
    best = repeat(math.inf)
    for label in range(len(deviances)):
        deviances[label] += penalties[label]
        best = smaller(deviances[label], best)
    cumulative, odd = repeat(0.0), repeat(0.0)
    for label in range(len(deviances)):
        weight = exp(0.5 * (best - deviances[label])) / sqrt(determinants[label])
        cumulative += weight
        odd += weight * (label & 1)
        deviances[label] = cumulative
    target, label = uniform_lanes(rng) * cumulative, repeat(0.0)
    for label in range(len(deviances) - 1):
        label += deviances[label] < target
    return label, odd / cumulative


@kernel
def draw_labels(
    rng: Writes[Stream],
    allocations: Writes[Allocations],
    points: Points,
    line: Line,
    components: Components,
) -> None:
    joint = stack_joint(points.d)
    count = components.count * line.n_widths
    deviances = stack_lane_vector(count)
    determinants = stack_lane_vector(count)
    penalties = stack_vector(count)
    fill_penalties(penalties, line, components)
    for b in range(points.n_blocks):
        for label in range(count):
            deviances[label], determinants[label] = density(
                joint, points, line, components, points.blocks[b], label
            )
        allocations.of_point[b], allocations.outlier_probability[b] = choose(
            rng, deviances, determinants, penalties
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
    deviances = stack_lane_vector(count)
    determinants = stack_lane_vector(count)
    penalties = stack_vector(count)
    fill_penalties(penalties, line, components)
    for b in range(points.n_blocks):
        for label in range(count):
            deviances[label], determinants[label] = plain_density(
                points.blocks[b], plain_group(line, components, label)
            )
        allocations.of_point[b], allocations.outlier_probability[b] = choose(
            rng, deviances, determinants, penalties
        )
