"""Let the population's weights follow any move that changes the chance of selection.

A component's weight w_k times its chance of selection is about its share of the sample, which its
n_k members pin down. With the weights held, a move of the parameters theta could hardly change that
chance. So a move holds the shares s_k instead, and the weights follow:

    w_k = u_k / sum over j of u_j,    log u_k = log s_k - h_k(theta),
    h_k = n_k / (n_k + 2) log(the sum over points of their chance in component k's core).

Given the labels, this shifts the weights' log odds by a function of theta. Its Jacobian is thus 1,
and the move is valid for any h. The move's target must now include the weights' full conditional.
With a Dirichlet(alpha) prior, and the Jacobian (product of the w_k) from log odds to weights, it is

    p(log odds | labels) proportional to product over k of w_k^(alpha_k + n_k) / Z.

Z is the product over points of their chances of selection, and depends on both theta and w.

Points with the same limit and errors share one lane of ``cuts.blocks`` for each row of their
errors. In that lane, COUNT is the number of those points and WEIGHT is the row's weight.
``cuts.chance`` keeps their chance under each label. `update_chances` and `log_sample_chance`
recompute it for a range of labels, so the range (0, 0) reuses it all.

With S scatter components, component k has the labels k S, ..., k S + S - 1, and the first of those
is its core's. A range of labels must cover whole components.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import repeat, total
from pymc_lrgs.jit.pointers import Vector, Writes
from pymc_lrgs.jit.records import Reads, Record
from pymc_lrgs.mcmc.records.allocations import Allocations, members
from pymc_lrgs.mcmc.records.line import component_of
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.selection.kernels.chance import log_sample_chance, update_chances
from pymc_lrgs.parts.selection.kernels.cuts import COUNT, WEIGHT, Cuts

# The 2 in h_k. A component with few members hardly constrains its share, so its weight should
# follow less. With this many members h_k is halved. It affects only the mixing.
_MEMBERS_FOR_HALF = 2.0
_LEAST_WEIGHT = 1e-300  # a weight that has underflowed must still have a logarithm


class SampleShares(Record):
    """Each vector has one entry for each of the population's components."""

    allocations: Reads[Allocations]
    weights: Vector  # w, in the components' memory
    concentration: Vector  # alpha
    log_shares: Vector  # log s, up to a constant
    # These are kept, so that a move of one component recomputes no other.
    unnormalised: Vector  # u
    log_unnormalised: Vector


def new_sample_shares(state: ChainState) -> SampleShares:
    count = state.components.count
    return SampleShares(
        allocations=state.allocations,
        weights=state.components.weights,
        concentration=state.problem.setting("population_weight", "concentration"),
        log_shares=np.zeros(count),
        unnormalised=np.zeros(count),
        log_unnormalised=np.zeros(count),
    )


@inline
def _faded_log_chance(cuts: Cuts, allocations: Allocations, k: int) -> float:
    """Return h_k, from the kept chances."""
    core_label = k * allocations.n_scatter_components
    summed_chance = repeat(0.0)
    for b in range(cuts.n_blocks):
        weight = cuts.blocks[b, COUNT] * cuts.blocks[b, WEIGHT]
        summed_chance += weight * cuts.chance[core_label, b]
    n_members = members(allocations, k)
    log_chance = math.log(max(total(summed_chance), _LEAST_WEIGHT))  # a window's may round to 0
    return log_chance * n_members / (n_members + _MEMBERS_FOR_HALF)


@inline
def _set_shares(shares: Writes[SampleShares], cuts: Cuts) -> None:
    """Set u = w and log s = log w + h, at the present state."""
    for k in range(cuts.components.count):
        log_weight = math.log(shares.weights[k])
        shares.unnormalised[k] = shares.weights[k]
        shares.log_unnormalised[k] = log_weight
        shares.log_shares[k] = log_weight + _faded_log_chance(cuts, shares.allocations, k)


@inline
def _set_weights(shares: Writes[SampleShares], cuts: Cuts, first: int, last: int) -> float:
    """Set w from s, after the labels in range(first, last) have changed.

    Returns the sum over k of (alpha_k + n_k) log w_k.
    """
    for k in range(component_of(cuts.line, first), component_of(cuts.line, last)):
        h = _faded_log_chance(cuts, shares.allocations, k)
        shares.log_unnormalised[k] = shares.log_shares[k] - h
        shares.unnormalised[k] = math.exp(shares.log_unnormalised[k])

    log_product = 0.0  # of u_k^(alpha_k + n_k)
    sum_of_powers = 0.0
    sum_of_u = 0.0
    for k in range(cuts.components.count):
        power = shares.concentration[k] + members(shares.allocations, k)
        log_product += power * shares.log_unnormalised[k]
        sum_of_powers += power
        sum_of_u += shares.unnormalised[k]
    for k in range(cuts.components.count):
        shares.weights[k] = max(shares.unnormalised[k] / sum_of_u, _LEAST_WEIGHT)
    return log_product - sum_of_powers * math.log(sum_of_u)


@kernel
def log_normaliser_at_shares(
    cuts: Writes[Cuts], shares: Writes[SampleShares], first: int, last: int
) -> float:
    """Return log Z - sum over k of (alpha_k + n_k) log w_k, which a move subtracts from its target.

    The labels in range(first, last) have changed. An empty range is for a move that holds the
    weights, or sets them itself: the shares then follow the weights, and the result is log Z alone.
    """
    update_chances(cuts, first, last)
    if first == last:
        _set_shares(shares, cuts)
        return log_sample_chance(cuts, 0, 0)
    log_density_of_weights = _set_weights(shares, cuts, first, last)
    return log_sample_chance(cuts, 0, 0) - log_density_of_weights
