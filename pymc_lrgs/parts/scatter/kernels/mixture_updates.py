"""Put a scatter that is a mixture of normals into a chain. mixture.py has the kernels."""

from collections.abc import Collection, Mapping

import numpy as np

from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.sweep import label_draws
from pymc_lrgs.mcmc.target import Depends, Factor
from pymc_lrgs.mcmc.updates import Order
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.scatter.kernels.base import ScatterUpdates, derive_scatter
from pymc_lrgs.parts.scatter.kernels.likelihood import summed_over_scatter
from pymc_lrgs.parts.scatter.kernels.mixture import (
    MixtureScatter,
    position_logp,
    read_shape,
    shape_logp,
)
from pymc_lrgs.parts.scatter.shape import contrasts, entries_per_component, mixture_of, reported
from pymc_lrgs.spec import Spec


def _derive_components(spec: Spec, values: Values, recorded: Values) -> Values:
    """Give the components' weights, offsets and covariances, as (chain, draw, ...) arrays."""
    count = spec.scatter.n_components
    return reported(mixture_of(values["scatter_shape"], values["scatter_cov"], count, spec.table.m))


class MixtureUpdates(ScatterUpdates):
    """The scatter as K normals, whose shape moves with the line."""

    order = Order.RELATION  # so that `labels` comes before the population's moves
    derivations = (derive_scatter, _derive_components)
    relation_parameters = ("scatter_shape",)

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        line = state.line
        count = line.n_scatter_components
        shape = np.zeros((count - 1) * entries_per_component(line.m))
        self._mixture = MixtureScatter(
            line=line,
            shape=shape,
            contrasts=np.ascontiguousarray(contrasts(count)),
            factors=np.tile(np.eye(line.m), (count, 1, 1)),
            concentration=state.problem.spec.scatter.concentration,
            n_coordinates=len(shape) if state.is_free("scatter_shape") else 0,
        )
        self.values = {"scatter_shape": self._mixture.shape}
        self._shape_logp = shape_logp.bind(self._mixture)

        # No component's covariance is a multiple of Sigma, which the conjugate draws would need.
        line.scatter_multipliers[:] = 0.0
        depends_on = Depends.COEFFICIENTS | Depends.SCATTER
        state.target.multiply(Factor("the scatter's mixture", depends_on))
        state.target.points_in_line_moves = summed_over_scatter

    def coordinates(self) -> Coordinates:
        """Give the shape. Even a fixed one joins the move, so that the components follow Sigma."""
        coordinates = Coordinates()
        coordinates.add_block(self._mixture, self._mixture.n_coordinates, read_shape, position_logp)
        return coordinates

    def labels(self) -> list[Action]:
        """Draw the scatter components afresh, if a Dirichlet process will condition on them.

        The line's move has summed over them. Any other population's moves here do so too.
        """
        return label_draws(self.state) if self.state.problem.has_clusters else []

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Set the scatter components, after the parameters have been set from Python."""
        self._shape_logp()
        self._loaded_coefficients = self.state.whole_line.coefficients.copy()
        self._loaded_scatter = self.state.line.scatter.copy()

    def finish_dispersing(self, names: Collection[str]) -> None:
        """Shrink the random shifts of the line and of Sigma, and set the scatter components.

        Those shifts are in proportion to the whole scatter, and would take narrow components off
        their sequences. So they are put in proportion to the narrowest component.
        """
        line = self.state.line
        variances = np.diagonal(line.scatter_extras, axis1=1, axis2=2)  # still as they were loaded
        share = min(np.sqrt((variances / np.diag(self._loaded_scatter)).min()), 1.0)
        for now, loaded in [
            (self.state.whole_line.coefficients, self._loaded_coefficients),
            (line.scatter, self._loaded_scatter),
        ]:
            now[:] = loaded + share * (now - loaded)
        self._shape_logp()
