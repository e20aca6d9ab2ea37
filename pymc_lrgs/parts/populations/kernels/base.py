"""What every population gives the chain."""

from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parameters import COMPONENTS
from pymc_lrgs.parts.populations.kernels.location_scale import LocationScaleMove


class PopulationUpdates(Updates):
    """Holds components that are given. Subclasses draw them."""

    order = Order.POPULATION

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        own = state.components
        self.values.update(zip(COMPONENTS, (own.weights, own.means, own.covs), strict=True))

    def location_scale_move(self) -> LocationScaleMove | None:
        """Return the move that shifts and stretches the whole population, if all of it is free."""
        return None
