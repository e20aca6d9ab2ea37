"""Choose the updates of the population. A flat one has none."""

from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates
from pymc_lrgs.parts.populations.kernels.exact_covariates import (
    ExactCovariateUpdates,
    can_fit_separately,
)
from pymc_lrgs.parts.populations.kernels.mixture import MixtureUpdates
from pymc_lrgs.parts.populations.kernels.process import ProcessUpdates
from pymc_lrgs.parts.populations.kernels.single import SingleUpdates


def mixture_updates(state: ChainState) -> list[Updates]:
    """Sample a mixture of normals, separately from the relation if it cannot affect that."""
    problem = state.regression
    updates_class = MixtureUpdates if problem.n_components > 1 else SingleUpdates
    if not can_fit_separately(problem):
        return [updates_class(state)]
    population_state = state.split_off_population()
    return [ExactCovariateUpdates(updates_class(population_state), relation_state=state)]


def process_updates(state: ChainState) -> list[Updates]:
    """Sample a Dirichlet process. A truncated one has no conjugate draw, so NUTS moves it."""
    if state.problem.has_clusters:
        return [ProcessUpdates(state)]
    return [PopulationUpdates(state)]
