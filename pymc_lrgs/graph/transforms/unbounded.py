"""Transforms of parameters that may take any real value. See base.py for the symbols."""

import numpy as np
import pytensor.tensor as pt

from pymc_lrgs.graph.transforms.base import Shape, Unconstraining
from pymc_lrgs.inputs.table import indices_among
from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.matrices import Array


class Affine(Unconstraining):
    """A linear map, whose ``step`` and ``mixing`` M give NUTS well-shaped coordinates.

        value = origin + scale step (u @ M)
        log J = sum log(scale step) + (rows of u) log |det M|

    With a ``pivot``, the value is an intercept and origin = center - slope . pivot. So u sets the
    line's height at those covariates, where the slope barely moves it.
    """

    def __init__(
        self,
        shape: Shape,
        center: Array,
        scale: Array,
        step: Array = 1.0,
        mixing: np.ndarray | None = None,
        pivot: np.ndarray | None = None,
    ) -> None:
        super().__init__(shape, np.full(shape, center, float), np.full(shape, scale, float))
        self.step = np.full(shape, step, float)
        self.mixing = mixing
        self.pivot = pivot

    def origin(self, parents: Parameters) -> Array:
        if self.pivot is None or "slope" not in parents:
            return self.center
        return self.center - (parents["slope"] * self.pivot).sum(-1)

    def constrain(self, u: Array, parents: Parameters) -> Array:
        mixed = u if self.mixing is None else _times_matrix(u, self.mixing)
        return self.origin(parents) + self.scale * self.step * mixed

    def from_standard(self, standard: Array) -> Array:
        mixed = standard if (self.step == 1).all() else standard / self.step
        if self.mixing is None:
            return mixed
        return _times_matrix(mixed, np.linalg.inv(self.mixing))

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        log_jacobian = np.log(self.scale * self.step).sum()
        if self.mixing is not None:
            _, log_det = np.linalg.slogdet(self.mixing)
            log_jacobian += self.shape[0] * log_det
        return pt.constant(log_jacobian, dtype="float64")


def _times_matrix(rows: Array, matrix: np.ndarray) -> Array:
    """Give rows @ matrix, by elementwise operations alone."""
    return (rows[..., None] * matrix).sum(-2)


class PartlyFixed(Affine):
    """Only the ``free`` entries have a coordinate. The rest come from the parent named ``fixed``.

    value = center + scale step u,   at the free entries
    log J = sum log(scale step),     over them
    """

    def __init__(self, center: Array, scale: Array, step: Array, free: Array, fixed: str) -> None:
        super().__init__(free.shape, center, scale, step)
        self.shape = (int(free.sum()),)
        self.free = free
        self.fixed = fixed

    def constrain(self, u: Array, parents: Parameters) -> Array:
        u_by_entry = u[..., indices_among(self.free)]  # arbitrary at the fixed entries
        value = super().constrain(u_by_entry, parents)
        return backend(u).where(self.free, value, parents[self.fixed])

    def from_standard(self, standard: Array) -> Array:
        u_by_entry = super().from_standard(standard)
        return u_by_entry[(..., *np.nonzero(self.free))]

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.constant(np.log(self.scale * self.step)[self.free].sum(), dtype="float64")


class Sinh(Affine):
    """A map that shortens a heavy tail.

    value = center + scale step sinh(u)
    log J = sum log(scale step cosh(u))
    """

    def constrain(self, u: Array, parents: Parameters) -> Array:
        return super().constrain(backend(u).sinh(u), parents)

    def from_standard(self, standard: Array) -> Array:
        return backend(standard).arcsinh(standard / self.step)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return super().log_jac_det(value) + pt.log(pt.cosh(value)).sum()
