"""Choose the Gibbs sampler's updates of the population. A flat population has none.

Each function is called once for each chain, and the sweep then runs the updates that it returns.
``state.regression`` is the whole model. ``state.problem`` is the part of it that describes the
chain's points: under a curve, for example, only their true covariates.
"""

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
    """Return the updates of a mixture of normals, or of one normal.

    If the population cannot affect the relation, as when every covariate is exact, it is given a
    state of its own. ``state`` then samples the relation as under a flat population.
    """
    problem = state.regression
    updates_class = MixtureUpdates if problem.n_components > 1 else SingleUpdates
    if not can_fit_separately(problem):
        return [updates_class(state)]
    population_state = state.split_off_population()
    return [ExactCovariateUpdates(updates_class(population_state), relation_state=state)]


def process_updates(state: ChainState) -> list[Updates]:
    """Return the updates of a Dirichlet process.

    If the model has each point's cluster as a variable, the clusters are drawn here. Otherwise the
    process is truncated to a finite mixture, which NUTS moves. ``PopulationUpdates`` then draws
    nothing, and only receives the components from NUTS.
    """
    if state.problem.has_clusters:
        return [ProcessUpdates(state)]
    return [PopulationUpdates(state)]
