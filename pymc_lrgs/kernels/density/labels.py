"""Draw each point's label, with its true values integrated out.

    P(label l | point) is proportional to w_l N(point | l)

with N as in ``gaussian`` (Kelly 2007 conditions on the true values instead).
"""

import math

from ...simd.jit import inline, kernel
from ...simd.lanes import Lanes, larger, repeat, sqrt
from ...simd.pointers import LaneVector, Vector, Writes
from ...simd.random import Stream, uniform_lanes
from ...simd.records import Record, on_stack
from ...simd.special import exp, log
from ..records.allocations import Allocations
from ..records.line import Components, Line, label_weight
from ..records.points import Points
from .gaussian import density, stack_joint


class Candidates(Record):
    """The labels that a block of points is weighed against. Each update has one on its stack."""

    log_prior: Vector
    deviance: LaneVector  # with the determinant, as ``density`` returns them
    determinant: LaneVector
    probability: LaneVector  # up to a factor


# Takes the number of labels.
stack_candidates = on_stack(
    Candidates, log_prior=(1,), deviance=(1,), determinant=(1,), probability=(1,)
)


@inline
def set_log_priors(each: Writes[Candidates], line: Line, components: Components) -> None:
    for label in range(len(each.log_prior)):
        each.log_prior[label] = math.log(label_weight(line, components, label))


@inline
def weigh_candidates(each: Writes[Candidates]) -> tuple[Lanes, Lanes]:
    """Set each probability to prior times density / exp(peak). Return their sum and the peak."""
    whole, peak = repeat(0.0), repeat(-math.inf)
    for c in range(len(each.log_prior)):
        each.probability[c] = each.log_prior[c] - 0.5 * each.deviance[c]
        peak = larger(each.probability[c], peak)
    for c in range(len(each.log_prior)):
        each.probability[c] = exp(each.probability[c] - peak) / sqrt(each.determinant[c])
        whole += each.probability[c]
    return whole, peak


@inline
def log_mixture_density(each: Writes[Candidates]) -> Lanes:
    """Return the log of the sum over the candidates of prior times density."""
    whole, peak = weigh_candidates(each)
    return log(whole) + peak


@inline
def choose(rng: Writes[Stream], each: Writes[Candidates]) -> tuple[Lanes, Lanes]:
    """Draw a candidate for each point. Also return the probability of an odd one: an outlier."""
    whole, _ = weigh_candidates(each)
    target = uniform_lanes(rng) * whole
    chosen, below, odd = repeat(0.0), repeat(0.0), repeat(0.0)
    for c in range(1, len(each.log_prior)):
        below += each.probability[c - 1]
        chosen += below < target
        odd += each.probability[c] * (c & 1)
    return chosen, odd / whole


@kernel
def draw_labels(
    rng: Writes[Stream],
    allocations: Writes[Allocations],
    points: Points,
    line: Line,
    components: Components,
) -> None:
    count = components.count * line.n_kinds
    joint, each = stack_joint(points.d), stack_candidates(count)
    set_log_priors(each, line, components)
    for b in range(points.n_blocks):
        for label in range(count):
            found = density(joint, points, line, components, points.blocks[b], label)
            each.deviance[label], each.determinant[label] = found
        allocations.of_point[b], allocations.outlier_probability[b] = choose(rng, each)
