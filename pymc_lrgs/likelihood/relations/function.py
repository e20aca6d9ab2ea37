"""A mean relation that is a function of the user's, with normal scatter."""

from dataclasses import dataclass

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
