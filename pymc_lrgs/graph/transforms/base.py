"""What every transform does. It relates three forms of one parameter:

    value      in fit units, as the user sees it
    standard   in standard units, as the Gibbs sampler holds it: (value - origin) / scale
    u          unconstrained and of order one, as PyMC holds it

So NUTS can ignore the data's units and origin. Each subclass states its map from u to the value,
and log J = log |det(d value / d u)|, which ``log_jac_det`` returns. The origin is ``center``,
unless a subclass makes it depend on ``parents``: the variables on which the prior depends.

``constrain`` and ``from_standard`` also take NumPy arrays with leading axes, so the Gibbs sampler
compiles nothing to read or write PyMC's coordinates.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.matrices import Array

Shape = tuple[int, ...]


class Unconstraining(Transform):
    """A transform whose u has this ``shape``."""

    name = "standard"
    parents: tuple[str, ...] = ()  # the names of its variable's inputs

    def __init__(self, shape: Shape, center: Array = 0.0, scale: Array = 1.0) -> None:
        self.shape = shape
        self.center = center
        self.scale = scale

    def constrain(self, u: Array, parents: Parameters) -> Array:
        """Map u to the value."""
        raise NotImplementedError

    def from_standard(self, standard: Array) -> Array:
        """Map the standard value to u."""
        raise NotImplementedError

    def origin(self, parents: Parameters) -> Array:
        """Give the value at which the standard value is zero."""
        return self.center

    def standardise(self, value: Array, parents: Parameters) -> Array:
        """Map the value to the standard value, which is zero wherever the scale is."""
        return (value - self.origin(parents)) / np.where(self.scale > 0, self.scale, np.inf)

    def _parents_among(self, inputs: tuple[Array, ...]) -> Parameters:
        # A random variable's first two inputs are its generator and its size.
        return dict(zip(self.parents, inputs[2:], strict=False))

    def forward(self, value: Array, *inputs: Array) -> Array:
        """Map the value to u, for PyMC."""
        standard = self.standardise(pt.as_tensor(value), self._parents_among(inputs))
        return pt.specify_shape(self.from_standard(standard), self.shape)

    def backward(self, u: Array, *inputs: Array) -> Array:
        """Map u to the value, for PyMC."""
        return self.constrain(pt.as_tensor(u), self._parents_among(inputs))
