"""Draw each point's label, with its true values integrated out.

    P(label l | point) is proportional to w_l N(point | l)

with N as in ``gaussian`` (Kelly 2007 conditions on the true values instead).
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, lane, larger, repeat, sqrt, total, where
from pymc_lrgs.jit.pointers import LaneVector, Vector, Writes, flat
from pymc_lrgs.jit.random import Stream, uniform_lanes
from pymc_lrgs.jit.records import Record, on_stack
from pymc_lrgs.jit.special import exp, log
from pymc_lrgs.mcmc.density.gaussian import density, stack_joint
from pymc_lrgs.mcmc.records.allocations import Allocations
from pymc_lrgs.mcmc.records.line import component_of, label_weight
from pymc_lrgs.mcmc.records.state import State, count_labels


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
def set_log_priors(each: Writes[Candidates], state: State) -> None:
    for label in range(len(each.log_prior)):
        each.log_prior[label] = math.log(label_weight(state.line, state.components, label))


@inline
def set_densities(each: Writes[Candidates], state: State, block: LaneVector, first: int) -> None:
    """Work out a block's density under each candidate, whose labels run on from ``first``."""
    joint = stack_joint(state.points.d)
    for c in range(len(each.log_prior)):
        each.deviance[c], each.determinant[c] = density(joint, state, block, first + c)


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
    """Draw a candidate for each point. Also return the sum of their ``probability``."""
    whole, _ = weigh_candidates(each)
    target = uniform_lanes(rng) * whole
    chosen, below = repeat(0.0), repeat(0.0)
    for c in range(1, len(each.log_prior)):
        below += each.probability[c - 1]
        chosen += below < target
    return chosen, whole


@kernel
def draw_labels(rng: Writes[Stream], allocations: Writes[Allocations], state: State) -> None:
    count = state.line.n_scatter_components
    each = stack_candidates(count_labels(state))
    set_log_priors(each, state)
    for b in range(state.points.n_blocks):
        set_densities(each, state, state.points.blocks[b], 0)
        allocations.of_point[b], whole = choose(rng, each)
        if count > 1:
            for s in range(count):
                probability = repeat(0.0)
                for k in range(state.components.count):
                    probability += each.probability[k * count + s]
                allocations.scatter_probability[s, b] = probability / whole


@kernel
def draw_scatter_components(
    rng: Writes[Stream], allocations: Writes[Allocations], state: State
) -> None:
    """Draw each point's scatter component, keeping its component. The points must be sorted."""
    count = state.line.n_scatter_components
    each = stack_candidates(count)
    set_log_priors(each, state)
    for label in range(count_labels(state)):
        first_label = component_of(state.line, label) * count
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            set_densities(each, state, block, first_label)
            chosen, whole = choose(rng, each)
            for i in range(WIDTH):
                point = int(lane(block[state.points.index_row], i))
                if point >= 0:
                    flat(allocations.of_point)[point] = first_label + lane(chosen, i)
                    for s in range(count):
                        probability = lane(each.probability[s], i) / lane(whole, i)
                        flat(allocations.scatter_probability[s])[point] = probability


@kernel
def marginal_log_likelihood(state: State, keep_components: int) -> float:
    """Sum each point's likelihood over its labels, or over only its scatter components."""
    count = state.line.n_scatter_components if keep_components else count_labels(state)
    allocations, each, result = state.allocations, stack_candidates(count), repeat(0.0)
    set_log_priors(each, state)
    for own in range(count_labels(state)):
        for b in range(allocations.start[own], allocations.start[own + 1]):
            block = allocations.blocks[b]
            set_densities(each, state, block, own - own % count)
            result += where(block[state.points.index_row] >= 0.0, log_mixture_density(each), 0.0)
    return total(result)
