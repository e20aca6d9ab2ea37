"""Selection in the sweep: every move divides the likelihood by the chances in ``thresholds``."""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import repeat, total
from pymc_lrgs.jit.pointers import Vector, Writes
from pymc_lrgs.jit.records import Action, Reads, Record
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.records.allocations import Allocations, members
from pymc_lrgs.mcmc.records.line import component_of
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parts.selection.kernels.thresholds import (
    COUNT,
    WEIGHT,
    Thresholds,
    log_selection,
    update_chances,
)


class Shares(Record):
    """A component's weight times its chance of selection is about its share of the sample.

    The labels fix that share, so a move that changes the chance would be pinned by the weight.
    Instead the shares are held, and the weights follow. In log odds that is a mere translation,
    where the weights' density is the product of w_k^(prior_k + members_k).
    """

    weights: Vector  # the components'
    allocations: Reads[Allocations]
    log_shares: Vector  # up to a constant
    weight_prior: Vector
    # The weights before they are normalised, so that a move recomputes only its own.
    odds: Vector
    log_odds: Vector


@inline
def _log_chance(cut: Thresholds, allocations: Allocations, k: int) -> float:
    """Return component k's log chance, faded out if too few members fix its share."""
    chance, count = repeat(0.0), members(allocations, k)
    for b in range(len(cut.blocks)):
        weight = cut.blocks[b, COUNT] * cut.blocks[b, WEIGHT]
        chance += weight * cut.chance[k * allocations.n_scatter_components, b]
    return math.log(total(chance)) * count / (count + 2.0)


@kernel
def log_selection_at_shares(
    cut: Writes[Thresholds], shares: Writes[Shares], first: int, last: int
) -> float:
    """Return ``log_selection`` less the weights' log density. An empty range takes new shares."""
    update_chances(cut, first, last)
    weights, count, allocations = shares.weights, cut.components.count, shares.allocations
    if first == last:
        for k in range(count):
            shares.odds[k], shares.log_odds[k] = weights[k], math.log(weights[k])
            shares.log_shares[k] = shares.log_odds[k] + _log_chance(cut, allocations, k)
        return log_selection(cut, 0, 0)
    for k in range(component_of(cut.line, first), component_of(cut.line, last)):
        shares.log_odds[k] = shares.log_shares[k] - _log_chance(cut, allocations, k)
        shares.odds[k] = math.exp(shares.log_odds[k])
    whole, log_density, power = 0.0, 0.0, 0.0
    for k in range(count):
        own = shares.weight_prior[k] + members(allocations, k)
        log_density, power = log_density + own * shares.log_odds[k], power + own
        whole += shares.odds[k]
    for k in range(count):
        weights[k] = max(shares.odds[k] / whole, 1e-300)
    return log_selection(cut, 0, 0) - (log_density - power * math.log(whole))


@kernel
def refresh(cut: Writes[Thresholds], chances: LogLikelihood) -> None:
    """Recompute all the kept chances and shares, after other updates have made them stale."""
    update_chances(cut, 0, len(cut.chance))
    chances(0, 0)


class SelectionUpdates(Updates):
    order = Order.NORMALISER

    def __init__(self, state: ChainState, thresholds: Thresholds) -> None:
        super().__init__(state)
        self.thresholds = thresholds
        s, cut, count = state, thresholds, state.components.count
        self._chances = self.in_moves = log_selection.bind(cut)
        # With given covariates, the weights already describe the selected objects.
        if cut.by_component and s.is_free("population_weight") and not cut.q:
            shares = Shares(
                weights=s.components.weights,
                allocations=s.allocations,
                weight_prior=s.problem.setting("population_weight", "concentration"),
                **{name: np.zeros(count) for name in ("log_shares", "odds", "log_odds")},
            )
            self.in_moves = log_selection_at_shares.bind(cut, shares)

    def log_chance(self) -> float:
        return self._chances(0, self.state.n_labels)

    def cost(self) -> float:
        state = self.state
        per_threshold = 10 * state.line.n_scatter_components
        if self.thresholds.by_component:
            per_threshold = 400 * state.n_labels * state.points.p
        # A few thresholds take as long as 32, since each move waits for their logarithms.
        return max(self.thresholds.blocks[:, 0].size, 32) * per_threshold

    def collapsed_moves(self) -> list[Action]:
        """Refresh the kept chances before the other parts' moves, which rely on them."""
        s = self.state
        if not (self.thresholds.by_component or s.line.n_scatter_components > 1):
            return []
        return [refresh.bind(self.thresholds, self.in_moves)]
