"""Transforms of parameters that may take any real value. A parameter has three forms:

    value      in fit units, as the user sees it
    standard   (value - origin) / scale, as the Gibbs sampler holds it
    u          the coordinates in which NUTS moves

``constrain`` maps u to the value, ``from_standard`` maps standard to u, and ``log_jac_det`` gives
log J = log |det(d value / d u)|. Products are entry by entry, apart from @. ``parents`` holds the
variables on which the parameter's prior depends, by name.
"""

import numpy as np
import pytensor.tensor as pt

from pymc_lrgs.graph.transforms.base import Shape, Unconstraining
from pymc_lrgs.inputs.table import indices_among
from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.matrices import Array


class Affine(Unconstraining):
    """A linear map, whose ``step`` and ``mixing`` M give NUTS well-shaped coordinates.

        value    = origin + scale step (u @ M)
        standard = step (u @ M),   so   u = (standard / step) @ M^-1
        log J    = sum log(scale step) + m log |det M|

    ``step`` is the change in the standard value for a unit change in u @ M. M is the identity
    unless it is given. If it is given, u and the value are (m, k) and M is (k, k), so M acts once
    on each of the m rows.

    The origin is ``center``, except for an (m,) intercept that has a (p,) ``pivot`` and an (m, p)
    parent ``slope``. Then

        origin   = center - slope @ pivot
        standard = (intercept + slope @ pivot - center) / scale.

    So standard is the line's value at x = pivot, in standard units. Unlike the intercept, that is
    nearly uncorrelated with the slope. The origin does not depend on u, so log J is unchanged.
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
        """Give the value at which standard is zero."""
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

    def log_jac_det(self, u: Array, *inputs: Array) -> Array:
        log_jacobian = np.log(self.scale * self.step).sum()
        if self.mixing is not None:
            _, log_det = np.linalg.slogdet(self.mixing)
            log_jacobian += self.shape[0] * log_det
        return pt.constant(log_jacobian, dtype="float64")


def _times_matrix(rows: Array, matrix: np.ndarray) -> Array:
    """Give rows @ matrix, by elementwise operations alone."""
    return (rows[..., None] * matrix).sum(-2)


class PartlyFixed(Affine):
    """Only the entries in the mask ``free`` have a coordinate, and u lists those in a flat vector.

    free entries:    value = center + scale step u,   so   u = standard / step
    other entries:   value = the same entry of the parent whose name is ``fixed``
    log J = sum log(scale step),   over the free entries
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

    def log_jac_det(self, u: Array, *inputs: Array) -> Array:
        return pt.constant(np.log(self.scale * self.step)[self.free].sum(), dtype="float64")


class Sinh(Affine):
    """A map that shortens a heavy tail. It has no mixing and no pivot.

    value    = center + scale step sinh(u)
    standard = step sinh(u),   so   u = arcsinh(standard / step)
    log J    = sum log(scale step cosh(u))
    """

    def __init__(self, shape: Shape, center: Array, scale: Array, step: Array = 1.0) -> None:
        super().__init__(shape, center, scale, step)

    def constrain(self, u: Array, parents: Parameters) -> Array:
        return super().constrain(backend(u).sinh(u), parents)

    def from_standard(self, standard: Array) -> Array:
        return backend(standard).arcsinh(standard / self.step)

    def log_jac_det(self, u: Array, *inputs: Array) -> Array:
        return super().log_jac_det(u) + pt.log(pt.cosh(u)).sum()
