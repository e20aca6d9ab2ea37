"""What every population gives the chain."""

from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parts.populations.kernels.location_scale import LocationScaleMove


class PopulationUpdates(Updates):
    """Holds a population's components, and draws nothing. Subclasses add the draws.

    ``values`` maps the model's variable names to the arrays that the kernels use, in standard
    units: weights (K,), means (K, p) and covariances (K, p, p), for K components. The chain writes
    to those arrays to set the variables, and reads them to record a draw.
    """

    order = Order.POPULATION

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        self.values.update(
            population_weight=state.components.weights,
            population_mean=state.components.means,
            population_cov=state.components.covs,
        )

    @property
    def sorting_column(self) -> int:
        """The column of the components' means by which they are sorted."""
        problem = self.state.problem
        return problem.spec.table.covariates.index(problem.sorting_covariate)

    def location_scale_move(self) -> LocationScaleMove | None:
        """Return a move that shifts and stretches the whole population, or None for no such move.

        To take the population's mean from c to c', and multiply its spread in covariate j by s_j,
        the move changes every component's mean mu and covariance T, and any hyperparameters alike:

            mu[j] -> c'[j] + s_j (mu[j] - c[j]),    T[i, j] -> s_i s_j T[i, j].

        The line's elliptical move calls this method, and samples c' and log s along with the line.
        A subclass returns a move only if the sampler may change all its means and covariances.
        """
        return None
