"""What every transform does. It relates three forms of one parameter:

    value      in fit units, as the user sees it
    standard   in standard units, as the Gibbs sampler holds it: (value - origin) / scale
    u          unconstrained and of order one, as PyMC holds it

So NUTS can ignore the data's units and origin. The origin is ``center``, unless a subclass makes it
depend on ``parents``: the variables on which the prior depends.

A subclass defines three methods. ``constrain`` and ``from_standard`` are declared below. The third,
``log_jac_det(u, *inputs)``, is declared by PyMC's `Transform`. It gives the scalar
log |det(d value / d u)|, which PyMC adds to the log density. In PyMC's methods, ``inputs`` are the
inputs of the random variable that is being transformed.

``constrain`` and ``from_standard`` also take NumPy arrays with leading axes, so the Gibbs sampler
compiles nothing to read or write PyMC's coordinates.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_lrgs.graph.interpreter.rewrite import marked
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.matrices import Array

Shape = tuple[int, ...]


class Unconstraining(Transform):
    """A transform whose u has this ``shape``."""

    name = "standard"
    parents: tuple[str, ...] = ()  # the names of the prior's parameters, in the order of ``inputs``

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
        """Give (value - origin) / scale. An entry whose scale is 0 gives 0, by dividing by inf."""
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
        return self.constrain(marked(u), self._parents_among(inputs))
