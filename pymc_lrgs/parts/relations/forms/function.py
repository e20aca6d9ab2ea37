"""A mean relation that is a function of the user's, with normal scatter."""

from dataclasses import dataclass

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.forms.curve import CurvedRelation
from pymc_lrgs.parts.relations.forms.curve_marginal import OfCovariates


@dataclass(frozen=True, eq=False)
class FunctionRelation(CurvedRelation):
    """The relation of a ``Curve``."""

    built_in = False

    function: OfCovariates | None = None  # a result does not hold it
    inputs: tuple[
        tuple[str, tuple[int, ...]], ...
    ] = ()  # the name and shape of each, in ``formula``

    def mean(self, x: Array, parameters: Parameters) -> Array:
        assert self.function is not None
        return self.function(x, parameters)

    def clip_tails(self, x: Array) -> Array:
        """Bring covariates in from the grid's far tails, where the function may not be defined.

        The curve is so held level from half a spread beyond the evenly spaced part of the grid.
        """
        resolution = self.resolution
        if resolution is None or resolution.covariate is None:
            return x
        low, high = resolution.ends
        is_integrated = np.arange(self.scaling.p) == resolution.covariate
        margin = np.where(is_integrated, resolution.spread / 2, np.inf)
        return x.clip(low - margin, high + margin)

    def mean_at_nodes(self, x: Array, parameters: Parameters) -> Array:
        return self.mean(self.clip_tails(x), parameters)
