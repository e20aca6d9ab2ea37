"""The cost model, which decides how many sweeps make one draw.

More sweeps make successive draws less correlated. Each goal below asks for some number of sweeps
and has a budget for one draw, and a draw gets the most sweeps that any goal wants and can afford.
Costs and budgets count operations of about a nanosecond. They are estimated from the problem's
size and never timed, so that a seed fixes the result.

Below, tau is an integrated autocorrelation time, and ESS is the effective sample size of one
chain. The budgets are conventions. No number here affects the stationary distribution.

A `Chain` object holds the state and updates of one fitted relation. A *coupled block* is a set of
such relations that depend on variables of the user's, and so make their sweep together. Usually a
block has only one `Chain`.

The *regression* is the relation's and the scatter's parameters, and the *population* is the rest.
Each has its own tau, and so asks for its own number of sweeps. A goal can afford budget / (the cost
of a sweep) sweeps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pymc_lrgs.sampling.chain import Chain


class _Goal(NamedTuple):
    autocorrelation: float  # rho, between successive draws; ESS per draw is (1 - rho)/(1 + rho)
    budget: float  # the most that one draw may cost


_NEARLY_INDEPENDENT = _Goal(autocorrelation=0.17, budget=3e5)  # 7 draws in 10 are effective
_ONE_IN_THREE = _Goal(autocorrelation=0.5, budget=1e7)  # 1 draw in 3, if sweeps are costly
# A default run then has some 700 effective draws. It may take minutes, but would else not converge.
_ONE_IN_SIX = _Goal(autocorrelation=0.7, budget=1e8)
_MOST_SWEEPS = 64  # a convention, which bounds the time of a chain that hardly mixes
_MOST_GROWTH = 4  # of the sweeps in one adaptation, since a short run's tau is noisy

_POPULATION_ESS = 100  # the least for each chain that Vehtari et al. (2021) recommend
_POPULATION_BUDGET = 1e6
_STRICT_ESS = 700  # with less, PyMC may warn about the R-hat of the population
# A mixture's tau is the longest of many noisy estimates, one for each entry of its sorted
# components, and so errs long. Both goals are multiplied by this, which was found by trial.
_MIXTURE_DISCOUNT = 0.5
# The least in a whole chain. Tuning can miss a mixture's rare excursions, and sorted components
# show each of those in their R-hat.
_STRICT_MIXTURE_SWEEPS = 12_000
# Sweeps of the population alone may add this share to a draw's cost. They begin by drawing the
# labels and true values, which costs this share of one whole sweep.
_PARTIAL_SHARE = 0.2
_PARTIAL_SET_UP = 0.4

# A component is hidden if it lies where no point could be seen. It wanders too slowly for tuning
# to see all that it does to the line, so the sweeps have a floor and the population's budget grows.
_HIDDEN_FEWEST_SWEEPS = 6
_HIDDEN_POPULATION_BUDGET = 4e6
_LIMITED_FEWEST_SWEEPS = 4  # components also wander beyond limits on a covariate, but less

# Rough costs of the parts of a sweep. See `_sweep_cost`.
_OVERHEAD = 4000
_COST_PER_POINT = 10
_COST_PER_LABEL = 3
_GENERAL_SLOWDOWN = 2  # of the general kernels, against those for one covariate and one response
_TYPICAL_CLUSTERS = 8  # the number that a Dirichlet process weighs each point against


def _sweep_cost(chain: Chain) -> float:
    """Estimate the cost of one sweep over n points of d variables, each with L possible labels:

    overhead + n d^2 (cost per point + L cost per label) + what each part's updates add.

    The middle term is doubled unless there is one covariate and one response (``bivariate``).
    """
    state = chain.state
    points = state.points
    n_components = _TYPICAL_CLUSTERS if state.problem.has_clusters else state.components.count
    n_labels = state.line.n_scatter_components * n_components
    per_point = points.d**2 * (_COST_PER_POINT + _COST_PER_LABEL * n_labels)
    if not points.bivariate:
        per_point *= _GENERAL_SLOWDOWN
    return _OVERHEAD + points.n * per_point + sum(updates.cost() for updates in chain.updates)


def _has_limits_on_covariates(chain: Chain) -> bool:
    limits = chain.problem.spec.table.limits
    return bool(limits[:, : chain.state.points.p].any())


class CostModel:
    """The goals and budgets as they apply to one sweep. It does not change as that runs."""

    def __init__(self, chains: Sequence[Chain]) -> None:
        """The ``chains`` are those of one coupled block, which make their sweep together.

        A *floor* is a least number of sweeps in a draw. Each part's updates set one. Hidden
        components set another. If there are none, a mixture with limits on a covariate sets one.
        ``fewest_sweeps`` is the largest floor. A part's is cut to the budget of _ONE_IN_SIX,
        since a fit would not converge without it, and the others to that of _ONE_IN_THREE.

        The population *matters* if the relation's posterior depends on it.
        """
        self.sweep_cost = sum(_sweep_cost(chain) for chain in chains)
        self._is_mixture = any(chain.problem.n_components > 1 for chain in chains)
        has_hidden = any(chain.state.has_unobservable_components for chain in chains)
        # A hidden component wanders too slowly for tuning to see, so tau then errs short.
        self._discount = _MIXTURE_DISCOUNT if self._is_mixture and not has_hidden else 1.0

        of_parts = max(updates.fewest_sweeps for chain in chains for updates in chain.updates)
        of_population = 1
        if has_hidden:
            of_population = _HIDDEN_FEWEST_SWEEPS
        elif self._is_mixture and any(_has_limits_on_covariates(chain) for chain in chains):
            of_population = _LIMITED_FEWEST_SWEEPS
        self.fewest_sweeps = max(
            self._affordable(of_parts, _ONE_IN_SIX.budget),
            self._affordable(of_population, _ONE_IN_THREE.budget),
        )

        self._population_budget = _HIDDEN_POPULATION_BUDGET if has_hidden else _POPULATION_BUDGET
        matters = any(chain.problem.spec.population_matters for chain in chains)
        # Hidden components would take most of the time, and describe nothing that was observed.
        self._population_matters = matters and not has_hidden

    def _affordable(self, sweeps: float, budget: float) -> int:
        """Round the sweeps that are wanted, and cut them to the budget. There is at least one."""
        within_budget = int(budget / self.sweep_cost)
        return max(1, min(round(sweeps), within_budget, _MOST_SWEEPS))

    def sweeps_for_regression(self, tau: float, sweeps: int) -> int:
        """Choose the sweeps per draw, given the regression's ``tau`` in draws of ``sweeps`` each.

        The autocorrelation is taken to decay geometrically, as for an AR(1) process. From one draw
        to the next it is then rho = (tau - 1) / (tau + 1), and with g times the sweeps it is rho^g.
        So a goal needs g = log(goal) / log(rho). ``tau`` must exceed 1.
        """
        log_autocorrelation = math.log((tau - 1) / (tau + 1))
        chosen = self.fewest_sweeps
        for goal in (_NEARLY_INDEPENDENT, _ONE_IN_THREE, _ONE_IN_SIX):
            growth = min(math.log(goal.autocorrelation) / log_autocorrelation, _MOST_GROWTH)
            chosen = max(chosen, self._affordable(sweeps * growth, goal.budget))
        return chosen

    def sweeps_for_population(self, tau: float, draws: int, strict: bool) -> int:
        """Choose the sweeps per draw, given the population's ``tau`` in sweeps.

        A chain needs tau * ESS sweeps in all, so each of its ``draws`` needs tau * ESS / draws.

        1. With ``strict`` the ESS is _STRICT_ESS, so that PyMC's check of R-hat passes. A mixture
           also gets at least _STRICT_MIXTURE_SWEEPS in all.
        2. Otherwise it is _POPULATION_ESS if the population matters, and else zero.
        """
        if strict:
            total_sweeps = self._strict_total(tau)
        elif self._population_matters:
            total_sweeps = tau * _POPULATION_ESS * self._discount
        else:
            total_sweeps = 0.0
        return self._affordable(total_sweeps / draws, self._population_budget)

    def budget_for_partial_sweeps(self, tau: float, draws: int, sweeps: int) -> float:
        """Give what a draw of this many ``sweeps`` may spend on sweeps of the population alone.

        That is nothing, unless it has fewer sweeps than the strict goal asks for.
        """
        if sweeps >= round(self._strict_total(tau) / draws):
            return 0.0
        return max(0.0, (_PARTIAL_SHARE * sweeps - _PARTIAL_SET_UP) * self.sweep_cost)

    def _strict_total(self, tau: float) -> float:
        """Give the sweeps that a whole chain needs for PyMC's check of R-hat to pass."""
        total_sweeps = tau * _STRICT_ESS * self._discount
        return max(total_sweeps, _STRICT_MIXTURE_SWEEPS) if self._is_mixture else total_sweeps
