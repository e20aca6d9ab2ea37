"""Keep the sample's chance of selection Z up to date through a sweep.

The selection has no parameter to draw. It gives the other parts' moves log Z, from chance.py.

Z is the product over points of P(selected | given covariates). Points with the same limit, q given
covariates and errors share one *cut*. `Cuts` keeps each cut's chance under each label, and
``by_component`` says whether that depends on the population. ``in_moves(first, last)`` recomputes
the labels in that range, and a move subtracts its result from the log target.

That result is log Z, with one exception. Suppose that the chance depends on the population, and
that the population's weights w_k are sampled, and are not pinned down by any given covariates.
Component k's *share* of the selected sample is about w_k times its chance of selection, and its n_k
points pin that share down. So a move holds the shares fixed, and the weights follow. The move's
target must then include the density of the weights' log odds. For a Dirichlet(alpha) prior, the
result is

    log Z - sum over k of (alpha_k + n_k) log w_k.
"""

from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.likelihood import log_likelihood
from pymc_lrgs.mcmc.moves.delayed import DelayedAcceptance, new_delayed_acceptance
from pymc_lrgs.mcmc.moves.steps import discard
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.mcmc.updates import Approximation, Order, Updates
from pymc_lrgs.parts.selection.kernels.chance import log_sample_chance
from pymc_lrgs.parts.selection.kernels.cuts import distinct_cuts, lay_out_cuts
from pymc_lrgs.parts.selection.kernels.rough import FIRST_HALVINGS, RoughCuts, refresh
from pymc_lrgs.parts.selection.kernels.sample_shares import (
    log_normaliser_at_shares,
    new_sample_shares,
)

# Rough times that one cut adds to a sweep, for each label.
_NANOSECONDS_AT_EXACT_COVARIATES = 10
_NANOSECONDS_PER_COVARIATE = 400  # if the chance depends on the population
_NANOSECONDS_OF_ONE_CHANCE = 10  # in the test of delayed acceptance
# Fewer cuts take as long as this many, since each move waits for their logarithms.
_LEAST_CUTS_COSTED = 32
# With fewer distinct cuts, a rough Z would save too little to pay for its tests.
_FEWEST_FOR_ROUGH = 4 * 2**FIRST_HALVINGS


def _allows_rough_chance(state: ChainState) -> bool:
    """Say whether Z enters only the moves of the line and the population, which are reversible.

    Other moves keep state of their own, which a failed test would have to restore.
    """
    target = state.target
    has_other_moves = (
        state.line.n_scatter_components > 1
        or target.depends_on(Depends.ERRORS)
        or target.points_in_line_moves is not log_likelihood
    )
    return not (has_other_moves or state.problem.has_traced_inputs)


class SelectionUpdates(Updates):
    """Gives log Z to the target: ``in_moves`` during a move, and ``log_chance`` afresh.

    If there is a ``test``, the moves have a rough Z, and that test corrects them (rough.py).
    """

    order = Order.NORMALISER

    def __init__(self, state: ChainState, by_component: bool) -> None:
        super().__init__(state)
        distinct = distinct_cuts(state.problem)
        self._exact = lay_out_cuts(state, distinct, by_component)
        is_rough = len(distinct) >= _FEWEST_FOR_ROUGH and _allows_rough_chance(state)
        cuts = lay_out_cuts(state, distinct, by_component) if is_rough else self._exact
        self._of_moves = cuts
        self.log_chance: Action = log_sample_chance.bind(self._exact, 0, state.n_labels)
        self.in_moves = log_sample_chance.bind(cuts)
        # If p(z) counts in full, it pins the weights down already.
        weights_are_loose = cuts.q == 0 or cuts.discount > 0
        if by_component and state.is_free("population_weight") and weights_are_loose:
            self.in_moves = log_normaliser_at_shares.bind(cuts, new_sample_shares(state))

        self.test: DelayedAcceptance | None = None
        self._rough: list[Approximation] = []
        if is_rough:
            self.test = new_delayed_acceptance(self.log_chance, refresh.bind(cuts, self.in_moves))
            self._rough.append(RoughCuts(distinct, cuts, self.test))

    def approximations(self) -> list[Approximation]:
        return self._rough

    def cost(self) -> float:
        """Estimate the nanoseconds that evaluating Z adds to a sweep."""
        state = self.state
        if self._exact.by_component:
            per_cut = _NANOSECONDS_PER_COVARIATE * state.n_labels * state.points.p
        else:
            per_cut = _NANOSECONDS_AT_EXACT_COVARIATES * state.line.n_scatter_components
        cost = max(WIDTH * self._of_moves.n_blocks, _LEAST_CUTS_COSTED) * per_cut
        if self.test:
            cost += WIDTH * self._exact.n_blocks * state.n_labels * _NANOSECONDS_OF_ONE_CHANCE
        return cost

    def collapsed_moves(self) -> list[Action]:
        """Refresh the kept chances before the other parts' moves, which rely on them."""
        cuts = self._of_moves
        if self.test:
            return []  # it refreshes them itself
        if not cuts.by_component and self.state.line.n_scatter_components == 1:
            return []  # there is one label's chance, and every move recomputes it
        return [discard.bind(refresh.bind(cuts, self.in_moves))]
