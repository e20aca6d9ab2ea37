"""The cost model, which decides how many sweeps make one draw.

More sweeps make successive draws less correlated. Each goal below asks for some number of sweeps
and has a budget for one draw, and a draw gets the most sweeps that any goal wants and can afford.
Costs and budgets count operations of about a nanosecond. They are estimated from the problem's
size and never timed, so that a seed fixes the result.
"""

import math
from collections.abc import Sequence

from pymc_lrgs.sampling.chain import Chain

_MOST_SWEEPS = 64
# Goals for the regression's autocorrelation from one draw to the next, each with its budget.
_REGRESSION_GOALS = {0.17: 3e5, 0.5: 1e7}
# The goal for the population's effective sample size (ESS) in each chain, and its budget.
_POPULATION_ESS, _POPULATION_BUDGET = 100, 1e6
# Below the strict ESS, PyMC may warn about R-hat. Tuning can miss a mixture's rare excursions, so
# that also gets a least number of sweeps in each chain.
_STRICT_ESS, _STRICT_SWEEPS = 700, 9000
# Components that hide where no point could be seen wander too slowly for tuning to see all that
# they do to the line. Such a model gets a least number of sweeps, and a larger population budget.
_HIDDEN_FEWEST_SWEEPS, _HIDDEN_BUDGET = 6, 4e6
_LIMITED_FEWEST_SWEEPS = 4  # they do so less beyond limits on a covariate
_TYPICAL_CLUSTERS = 8  # the number that a Dirichlet process weighs each point against


def _sweep_cost(chain: Chain) -> float:
    """Add up an overhead, the cost of the points, and what each part's updates add."""
    state, points = chain.state, chain.state.points
    n_components = _TYPICAL_CLUSTERS if state.problem.has_clusters else state.components.count
    n_labels = state.line.n_scatter_components * n_components
    per_point = points.d**2 * (10 + 3 * n_labels) * (1 if points.bivariate else 2)
    return 4000 + points.n * per_point + sum(updates.cost() for updates in chain.updates)


class CostModel:
    """The goals and budgets as they apply to one sweep. It does not change as that runs."""

    def __init__(self, chains: Sequence[Chain]) -> None:
        self.sweep_cost = sum(map(_sweep_cost, chains))
        hidden = any(chain.state.has_hidden_components for chain in chains)
        self._is_mixture = any(chain.problem.n_components > 1 for chain in chains)
        limited = any(c.problem.spec.table.limits[:, : c.state.points.p].any() for c in chains)
        fewest = _LIMITED_FEWEST_SWEEPS if limited and self._is_mixture else 1
        fewest = _HIDDEN_FEWEST_SWEEPS if hidden else fewest
        fewest = max(fewest, *(u.fewest_sweeps for chain in chains for u in chain.updates))
        self.fewest_sweeps = self._affordable(fewest, max(_REGRESSION_GOALS.values()))
        self._population_budget = _HIDDEN_BUDGET if hidden else _POPULATION_BUDGET
        # Hidden components would take most of the time, and describe nothing that was observed.
        matters = any(chain.problem.spec.population_matters for chain in chains)
        self._population_matters = matters and not hidden

    def _affordable(self, sweeps: float, budget: float) -> int:
        return max(1, min(round(sweeps), int(budget / self.sweep_cost), _MOST_SWEEPS))

    def sweeps_for_regression(self, tau: float, sweeps: int) -> int:
        """Choose from the autocorrelation time, ``tau`` draws, seen with ``sweeps`` to a draw."""
        # The autocorrelation is taken to decay geometrically, and sweeps grow fourfold at most.
        log_autocorrelation = math.log((tau - 1) / (tau + 1))
        wanted = (
            self._affordable(sweeps * min(math.log(goal) / log_autocorrelation, 4), budget)
            for goal, budget in _REGRESSION_GOALS.items()
        )
        return max(self.fewest_sweeps, *wanted)

    def sweeps_for_population(self, tau: float, draws: int, strict: bool) -> int:
        """Choose from the autocorrelation time, ``tau`` sweeps, and the chain's length."""
        sweeps = tau * _POPULATION_ESS * self._population_matters
        if strict:
            sweeps = max(tau * _STRICT_ESS, _STRICT_SWEEPS * self._is_mixture)
        return self._affordable(sweeps / draws, self._population_budget)
