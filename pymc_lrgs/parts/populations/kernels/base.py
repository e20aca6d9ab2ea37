"""What every population gives the chain."""

from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.labels import draw_labels
from pymc_lrgs.mcmc.state import ChainState, Feature
from pymc_lrgs.parameters import COMPONENTS
from pymc_lrgs.parts.populations.kernels.location_scale import LocationScaleMove


class PopulationUpdates(Feature):
    """Draws only the labels, as suits given components. Subclasses draw the components too."""

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        own = state.components
        self.values.update(zip(COMPONENTS, (own.weights, own.means, own.covs), strict=True))

    @property
    def components_per_point(self) -> int:
        """About how many components a sweep weighs each point against, for tuning's budget."""
        return self.state.components.count

    def location_scale_move(self) -> LocationScaleMove | None:
        """Return the move that shifts and stretches the whole population, if all of it is free."""
        return None

    def labels(self) -> list[Action]:
        s = self.state
        if s.components.count * s.line.n_kinds == 1:
            return s.sort()
        return [draw_labels.bind(s.rng, s.allocations, s.record), *s.sort()]
