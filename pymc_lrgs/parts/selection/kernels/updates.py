"""Keep the sample's chance of selection Z up to date through a sweep.

The selection has no parameter to draw. It gives the other parts' moves log Z, from chance.py.

Z is the product over points of P(selected | given covariates). Points with the same limit, q given
covariates and errors share one *cut*. `Cuts` keeps each cut's chance under each label, and
``by_component`` says whether that depends on the population. ``in_moves(first, last)`` recomputes
the labels in that range, and a move subtracts its result from the log target.

That result is log Z, with one exception. Suppose that the chance depends on the population, that no
covariate is given, and that the population's weights w_k are sampled. Component k's *share* of the
selected sample is about w_k times its chance of selection, and its n_k points pin that share down.
So a move holds the shares fixed, and the weights follow. The move's target must then include the
density of the weights' log odds. For a Dirichlet(alpha) prior, the result is

    log Z - sum over k of (alpha_k + n_k) log w_k.
"""

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Writes
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parts.selection.kernels.chance import log_sample_chance, update_chances
from pymc_lrgs.parts.selection.kernels.cuts import COUNT, Cuts
from pymc_lrgs.parts.selection.kernels.sample_shares import (
    log_normaliser_at_shares,
    new_sample_shares,
)

# Rough times that one cut adds to a sweep, for each label.
_NANOSECONDS_AT_EXACT_COVARIATES = 10
_NANOSECONDS_PER_COVARIATE = 400  # if the chance depends on the population
# Fewer cuts take as long as this many, since each move waits for their logarithms.
_LEAST_CUTS_COSTED = 32


@kernel
def refresh(cuts: Writes[Cuts], in_moves: LogLikelihood) -> None:
    """Recompute all that is kept from call to call, after other updates have made it stale."""
    n_labels = len(cuts.chance)
    update_chances(cuts, 0, n_labels)
    in_moves(0, 0)  # an empty range sets any shares from the weights


class SelectionUpdates(Updates):
    """Gives log Z to the target: ``in_moves`` during a move, and `log_chance` afresh."""

    order = Order.NORMALISER

    def __init__(self, state: ChainState, cuts: Cuts) -> None:
        super().__init__(state)
        self._cuts = cuts
        self._log_chance = log_sample_chance.bind(cuts)
        self.in_moves = self._log_chance
        # With given covariates, the weights already describe the selected objects.
        if cuts.by_component and state.is_free("population_weight") and cuts.q == 0:
            self.in_moves = log_normaliser_at_shares.bind(cuts, new_sample_shares(state))

    def log_chance(self) -> float:
        """Evaluate log Z afresh."""
        return self._log_chance(0, self.state.n_labels)

    def cost(self) -> float:
        """Estimate the nanoseconds that evaluating Z adds to a sweep."""
        state = self.state
        if self._cuts.by_component:
            per_cut = _NANOSECONDS_PER_COVARIATE * state.n_labels * state.points.p
        else:
            per_cut = _NANOSECONDS_AT_EXACT_COVARIATES * state.line.n_scatter_components
        n_lanes = self._cuts.blocks[:, COUNT].size
        return max(n_lanes, _LEAST_CUTS_COSTED) * per_cut

    def collapsed_moves(self) -> list[Action]:
        """Refresh the kept chances before the other parts' moves, which rely on them."""
        if not self._cuts.by_component and self.state.line.n_scatter_components == 1:
            return []  # there is one label's chance, and every move recomputes it
        return [refresh.bind(self._cuts, self.in_moves)]
