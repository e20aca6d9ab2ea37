"""What every population gives the chain."""

from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parts.populations.kernels.location_scale import LocationScaleMove


class PopulationUpdates(Updates):
    """Exposes the components, so that they can be set from outside. Subclasses draw them."""

    order = Order.POPULATION

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        self.values.update(
            population_weight=state.components.weights,
            population_mean=state.components.means,
            population_cov=state.components.covs,
        )

    def location_scale_move(self) -> LocationScaleMove | None:
        """Return the move that shifts and stretches the whole population, if all of it is free."""
        return None
