"""A mean relation that is a function of the user's, with normal scatter."""

from dataclasses import dataclass

import numpy as np

from ...matrices import Array
from ..algebra import Parameters
from ..marginal.curve import OfCovariates
from .curve import CurvedRelation


@dataclass(frozen=True, eq=False)
class FunctionRelation(CurvedRelation):
    built_in = False

    function: OfCovariates | None = None  # a result does not hold it

    def mean(self, x: Array, parameters: Parameters) -> Array:
        assert self.function is not None
        return self.function(x, parameters)

    def mean_at_nodes(self, x: Array, parameters: Parameters) -> Array:
        """Hold the function level in the grid's far tails, where it may not be defined."""
        if self.resolution and self.resolution.covariate is not None:
            (low, high), margin = self.resolution.ends, self.resolution.spread / 2
            free = np.where(np.arange(self.scaling.p) == self.resolution.covariate, margin, np.inf)
            x = x.clip(low - free, high + free)
        return self.mean(x, parameters)
