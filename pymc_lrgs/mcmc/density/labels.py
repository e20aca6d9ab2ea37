"""Draw each point's label, or sum over it, with the point's true values integrated out.

    P(label l | point) = w_l N(point | l) / sum over l' of w_l' N(point | l')

Here w_l is the label's prior probability, and N is the normal density of the point's measurements
under that label. ``density`` gives N as a pair, with N = exp(-deviance / 2) / sqrt(determinant) up
to a constant. The *deviance* is the quadratic part of -2 log N, with any limit's term, and without
the determinant. Kelly (2007) conditions on the true values instead.

A point's label is k S + s, where k is its component of the population, s is its scatter component,
and S is the number of scatter components. The *candidates* are the consecutive labels among which a
draw chooses: all the labels, or the S labels of one component.

The points are *sorted* when ``allocations.blocks`` holds a current copy of them in which label l
has the blocks in range(start[l], start[l + 1]). A lane whose index is -1 is padding.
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
    """The labels that a block of points might have. Each field has an entry for each of them."""

    log_prior: Vector  # log w
    deviance: LaneVector  # with the determinant, N as ``density`` returns it
    determinant: LaneVector
    probability: LaneVector  # w N, up to a factor that the candidates share


# ``stack_candidates(number of labels)`` makes one.
stack_candidates = on_stack(
    Candidates, log_prior=(1,), deviance=(1,), determinant=(1,), probability=(1,)
)


@inline
def set_log_priors(candidates: Writes[Candidates], state: State) -> None:
    """Set log w for labels 0, 1, ..., as many as there are candidates.

    With S candidates, these are the labels of component 0. Their weights also serve for any other
    component k, because the two sets differ only by a factor common to all S labels.
    """
    for label in range(len(candidates.log_prior)):
        candidates.log_prior[label] = math.log(label_weight(state.line, state.components, label))


@inline
def set_densities(
    candidates: Writes[Candidates], state: State, block: LaneVector, first: int
) -> None:
    """Work out a block's density under each candidate, whose labels run on from ``first``."""
    joint = stack_joint(state.points.d)
    for c in range(len(candidates.log_prior)):
        deviance, determinant = density(joint, state, block, first + c)
        candidates.deviance[c] = deviance
        candidates.determinant[c] = determinant


@inline
def weigh_candidates(candidates: Writes[Candidates]) -> tuple[Lanes, Lanes]:
    """Set each probability to w N / exp(peak). Return their sum and the peak.

    The peak is the largest log w - deviance / 2. Subtracting it keeps the sum from underflowing.
    """
    probability = candidates.probability
    peak = repeat(-math.inf)
    for c in range(len(candidates.log_prior)):
        probability[c] = candidates.log_prior[c] - 0.5 * candidates.deviance[c]  # the exponent
        peak = larger(probability[c], peak)
    probability_sum = repeat(0.0)
    for c in range(len(candidates.log_prior)):
        probability[c] = exp(probability[c] - peak) / sqrt(candidates.determinant[c])
        probability_sum += probability[c]
    return probability_sum, peak


@inline
def log_mixture_density(candidates: Writes[Candidates]) -> Lanes:
    """Return the logarithm of the sum of w N over the candidates."""
    probability_sum, peak = weigh_candidates(candidates)
    return log(probability_sum) + peak


@inline
def pick(rng: Writes[Stream], candidates: Candidates, probability_sum: Lanes) -> Lanes:
    """After `weigh_candidates`, draw a candidate for each point."""
    level = uniform_lanes(rng) * probability_sum
    # Invert the distribution function, by counting the cumulative sums that are below the level.
    chosen = repeat(0.0)
    cumulative = repeat(0.0)
    for c in range(1, len(candidates.log_prior)):
        cumulative += candidates.probability[c - 1]
        chosen += cumulative < level
    return chosen


@inline
def choose(rng: Writes[Stream], candidates: Writes[Candidates]) -> tuple[Lanes, Lanes]:
    """Draw a candidate for each point. Also return the sum of their ``probability``."""
    probability_sum, _ = weigh_candidates(candidates)
    return pick(rng, candidates, probability_sum), probability_sum


@kernel
def draw_labels(rng: Writes[Stream], allocations: Writes[Allocations], state: State) -> None:
    """Draw each point's label, and note its probability of each scatter component."""
    n_scatter_components = state.line.n_scatter_components
    candidates = stack_candidates(count_labels(state))
    set_log_priors(candidates, state)
    for b in range(state.points.n_blocks):
        set_densities(candidates, state, state.points.blocks[b], 0)
        chosen, probability_sum = choose(rng, candidates)
        allocations.of_point[b] = chosen
        if n_scatter_components > 1:
            for s in range(n_scatter_components):
                probability = repeat(0.0)
                for k in range(state.components.count):
                    probability += candidates.probability[k * n_scatter_components + s]
                allocations.scatter_probability[s, b] = probability / probability_sum


@kernel
def draw_scatter_components(
    rng: Writes[Stream], allocations: Writes[Allocations], state: State
) -> None:
    """Draw each point's scatter component, given its component. The points must be sorted."""
    n_scatter_components = state.line.n_scatter_components
    candidates = stack_candidates(n_scatter_components)
    set_log_priors(candidates, state)
    for label in range(count_labels(state)):
        first_label = component_of(state.line, label) * n_scatter_components
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            set_densities(candidates, state, block, first_label)
            chosen, probability_sum = choose(rng, candidates)
            # The results are kept in the table's order, so each lane is written separately.
            for i in range(WIDTH):
                point = int(lane(block[state.points.index_field], i))
                if point >= 0:
                    flat(allocations.of_point)[point] = first_label + lane(chosen, i)
                    for s in range(n_scatter_components):
                        probability = lane(candidates.probability[s], i) / lane(probability_sum, i)
                        flat(allocations.scatter_probability[s])[point] = probability


@kernel
def marginal_log_likelihood(state: State, keep_components: int) -> float:
    """Return the sum over points of log(sum over labels of w N). The points must be sorted.

    With ``keep_components``, the inner sum is over only the S labels of the point's own component,
    with the weights w of component 0's labels. That serves for the clusters of a Dirichlet process,
    whose own weights are all 1.
    """
    allocations = state.allocations
    n_candidates = state.line.n_scatter_components if keep_components else count_labels(state)
    candidates = stack_candidates(n_candidates)
    set_log_priors(candidates, state)
    log_likelihood = repeat(0.0)
    for label in range(count_labels(state)):
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            first_label = label - label % n_candidates
            set_densities(candidates, state, block, first_label)
            is_point = block[state.points.index_field] >= 0.0
            log_likelihood += where(is_point, log_mixture_density(candidates), 0.0)
    return total(log_likelihood)


@kernel
def mixture_log_likelihood(state: State) -> float:
    """Return the sum over points of log(sum over all labels of w N). It needs no sorting."""
    candidates = stack_candidates(count_labels(state))
    set_log_priors(candidates, state)
    log_likelihood = repeat(0.0)
    for b in range(state.points.n_blocks):
        block = state.points.blocks[b]
        set_densities(candidates, state, block, 0)
        is_point = block[state.points.index_field] >= 0.0
        log_likelihood += where(is_point, log_mixture_density(candidates), 0.0)
    return total(log_likelihood)
