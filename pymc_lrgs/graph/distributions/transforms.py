"""Maps from unconstrained values of order one to parameters in the user's units.

They let NUTS ignore the data's units and origin. Methods with an ``xp`` argument also work on NumPy
arrays with leading axes, so the Gibbs sampler compiles nothing to read or write a point.
"""

from types import MappingProxyType, ModuleType
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.logprob.transforms import Transform

from ...data.dataset import places_among
from ...data.standardization import Standardization
from ...likelihood.algebra import Parameters, diagonal
from ...likelihood.scatter import correlation_matrix
from ...matrices import Array, outer
from ...parameters import Form, Parameter

NO_PARENTS: Parameters = MappingProxyType({})


class Unconstraining(Transform):
    name = "standard"
    parents: tuple[str, ...] = ()  # the names of its variable's inputs

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape  # of the unconstrained value

    def constrain(self, u: Array, xp: ModuleType, parents: Parameters = NO_PARENTS) -> Array:
        raise NotImplementedError

    def standardise(self, value: Array, parents: Parameters = NO_PARENTS) -> Array:
        return value

    def from_standard(self, standard: Array, xp: ModuleType) -> Array:
        """The unconstrained value, from one in standard units, as the Gibbs sampler has it."""
        raise NotImplementedError

    def _named(self, inputs: tuple[Array, ...]) -> Parameters:
        return dict(zip(self.parents, inputs[2:], strict=False))

    def forward(self, value: Array, *inputs: Array) -> Array:
        standard = self.standardise(pt.as_tensor(value), self._named(inputs))
        return pt.specify_shape(self.from_standard(standard, pt), self.shape)

    def backward(self, value: Array, *inputs: Array) -> Array:
        return self.constrain(value, pt, self._named(inputs))


class Affine(Unconstraining):
    """A value is ``origin + scale * standard``, where ``standard = step * (u @ mixing)``.

    ``step`` and ``mixing`` serve only to give NUTS well-shaped coordinates.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        center: ArrayLike,
        scale: ArrayLike,
        step: ArrayLike = 1.0,
        mixing: np.ndarray | None = None,
    ) -> None:
        super().__init__(shape)
        self.center, self.scale = np.broadcast_to(center, shape), np.broadcast_to(scale, shape)
        self.step, self.mixing = np.broadcast_to(step, shape), mixing

    def origin(self, parents: Parameters = NO_PARENTS) -> Array:
        return self.center.copy()

    def standardise(self, value: Array, parents: Parameters = NO_PARENTS) -> Array:
        return (value - self.origin(parents)) / self.scale.copy()

    def from_standard(self, standard: Array, xp: ModuleType) -> Array:
        u = standard if (self.step == 1).all() else standard / self.step.copy()
        return u if self.mixing is None else (u[..., None] * np.linalg.inv(self.mixing)).sum(-2)

    def constrain(self, u: Array, xp: ModuleType, parents: Parameters = NO_PARENTS) -> Array:
        mixed = u if self.mixing is None else (u[..., None] * self.mixing).sum(-2)
        return self.origin(parents) + self.scale * self.step * mixed

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        mixed = 0.0 if self.mixing is None else self.shape[0] * np.linalg.slogdet(self.mixing)[1]
        return pt.constant(np.log(self.scale * self.step).sum() + mixed, dtype="float64")


class AtPivot(Affine):
    """For the intercept: the line's height at the data's centre, which the slope barely moves."""

    def __init__(
        self, center: np.ndarray, scale: np.ndarray, pivot: np.ndarray, step: np.ndarray
    ) -> None:
        super().__init__(center.shape, center, scale, step)
        self.pivot = pivot

    def origin(self, parents: Parameters = NO_PARENTS) -> Array:
        center = self.center.copy()
        return center - (parents["slope"] * self.pivot).sum(-1) if "slope" in parents else center


class PartlyFixed(Affine):
    """Only the ``free`` entries have a coordinate. The rest are those of the parent ``held``."""

    def __init__(
        self, center: ArrayLike, scale: ArrayLike, step: ArrayLike, free: np.ndarray, fixed: str
    ) -> None:
        super().__init__(free.shape, center, scale, step)
        self.shape, self.free, self.fixed = (int(free.sum()),), free, fixed

    def from_standard(self, standard: Array, xp: ModuleType) -> Array:
        return super().from_standard(standard, xp)[(..., *np.nonzero(self.free))]

    def constrain(self, u: Array, xp: ModuleType, parents: Parameters = NO_PARENTS) -> Array:
        places = places_among(self.free)
        return xp.where(self.free, super().constrain(u[..., places], xp), parents[self.fixed])

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.constant(np.log(self.scale * self.step)[self.free].sum(), dtype="float64")


class Above(Unconstraining):
    def __init__(self, shape: tuple[int, ...], least: float = 0.0) -> None:
        super().__init__(shape)
        self.least = least

    def constrain(self, u: Array, xp: ModuleType, parents: Parameters = NO_PARENTS) -> Array:
        return self.least + xp.exp(u)

    def from_standard(self, standard: Array, xp: ModuleType) -> Array:
        return xp.log(standard - self.least)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return value.sum()


class Spreading(Unconstraining):
    """For a heavy tail: a standard value is ``step * sinh(u)``."""

    def __init__(self, scale: np.ndarray, step: np.ndarray) -> None:
        super().__init__(scale.shape)
        self.scale, self.step = scale, step

    def constrain(self, u: Array, xp: ModuleType, parents: Parameters = NO_PARENTS) -> Array:
        return self.scale * self.step * xp.sinh(u)

    def standardise(self, value: Array, parents: Parameters = NO_PARENTS) -> Array:
        return value / self.scale

    def from_standard(self, standard: Array, xp: ModuleType) -> Array:
        return xp.arcsinh(standard / self.step)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.log(self.scale * self.step * pt.cosh(value)).sum()


class Fraction(Unconstraining):
    def constrain(self, u: Array, xp: ModuleType, parents: Parameters = NO_PARENTS) -> Array:
        return 1 / (1 + xp.exp(-u))

    def from_standard(self, standard: Array, xp: ModuleType) -> Array:
        return xp.log(standard / (1 - standard))

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return value - 2 * pt.softplus(value)


class Between(Fraction):
    """``ends`` are in standard units."""

    def __init__(
        self, shape: tuple[int, ...], center: float, scale: float, ends: np.ndarray
    ) -> None:
        super().__init__(shape)
        self.center, self.scale, self.low, self.length = center, scale, ends[0], ends[1] - ends[0]

    def constrain(self, u: Array, xp: ModuleType, parents: Parameters = NO_PARENTS) -> Array:
        return self.center + self.scale * (self.low + self.length * super().constrain(u, xp))

    def standardise(self, value: Array, parents: Parameters = NO_PARENTS) -> Array:
        return (value - self.center) / self.scale

    def from_standard(self, standard: Array, xp: ModuleType) -> Array:
        return super().from_standard((standard - self.low) / self.length, xp)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return (super().log_jac_det(value) + np.log(self.scale * self.length)).sum()


class Simplex(Unconstraining):
    """Log weights relative to the last."""

    def constrain(self, u: Array, xp: ModuleType, parents: Parameters = NO_PARENTS) -> Array:
        odds = xp.exp((u[..., None] * np.eye(self.shape[0], self.shape[0] + 1)).sum(axis=-2))
        return odds / odds.sum(axis=-1, keepdims=True)

    def from_standard(self, standard: Array, xp: ModuleType) -> Array:
        return xp.log(standard[..., :-1] / standard[..., -1:])

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.log(self.constrain(value, pt)).sum()


class _Directions(Unconstraining):
    """Row i of a Cholesky factor points along (sinh u_i0, ..., sinh u_i(i-1), 1).

    Length and direction are then separate, so a scatter near zero makes no funnel.
    """

    def __init__(self, batch: tuple[int, ...], size: int, with_diagonal: bool) -> None:
        self.size = size
        self.entries = np.tril_indices(size, 0 if with_diagonal else -1)
        self.index = np.zeros((size, size), int)
        self.index[self.entries] = np.arange(len(self.entries[0]))
        self.below = np.tri(size, k=-1)
        super().__init__((*batch, len(self.entries[0])))

    def rows(self, u: Array, xp: ModuleType) -> Array:
        return xp.sinh(u[..., self.index] * self.below) + np.eye(self.size)

    def correlations(self, u: Array, xp: ModuleType) -> Array:
        rows = self.rows(u, xp)
        rows = rows / xp.sqrt((rows * rows).sum(axis=-1, keepdims=True))
        return (rows[..., :, None, :] * rows[..., None, :, :]).sum(axis=-1)

    def angles(self, matrix: Array, xp: ModuleType) -> Array:
        root = xp.linalg.cholesky(matrix)
        return xp.arcsinh(root / diagonal(root, self.size)[..., None]) * self.below

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        squares = self.rows(value, pt) ** 2
        stretch = (pt.log1p(squares) * self.below).sum()
        return (stretch - (self.size + 1) * pt.log(squares.sum(axis=-1)).sum()) / 2


class Correlations(_Directions):
    def __init__(self, size: int) -> None:
        super().__init__((), size, with_diagonal=False)

    def constrain(self, u: Array, xp: ModuleType, parents: Parameters = NO_PARENTS) -> Array:
        return self.correlations(u, xp)[(..., *np.triu_indices(self.size, 1))]

    def from_standard(self, standard: Array, xp: ModuleType) -> Array:
        return self.angles(correlation_matrix(standard, self.size), xp)[(..., *self.entries)]


class Covariance(_Directions):
    """The diagonal entries are log standard deviations, in units of ``scale``."""

    def __init__(self, scale: np.ndarray, batch: tuple[int, ...] = ()) -> None:
        super().__init__(batch, len(scale), with_diagonal=True)
        self.unit = outer(scale)
        # Of the change from standard to the user's units.
        self.log_volume = np.prod(batch) * (self.size + 1) * np.log(scale).sum()

    def constrain(self, u: Array, xp: ModuleType, parents: Parameters = NO_PARENTS) -> Array:
        if self.size == 1:
            return self.unit * xp.exp(2 * u[..., None])
        deviations = xp.exp(u[..., np.diag(self.index)])
        return self.unit * outer(deviations) * self.correlations(u, xp)

    def standardise(self, value: Array, parents: Parameters = NO_PARENTS) -> Array:
        return value / self.unit

    def from_standard(self, standard: Array, xp: ModuleType) -> Array:
        logs = xp.log(diagonal(standard, self.size)) / 2
        if self.size == 1:
            return logs
        square = self.angles(standard, xp) + logs[..., None] * np.eye(self.size)
        return square[(..., *self.entries)]

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        on_diagonal = 1.0 * (self.entries[0] == self.entries[1])
        lengths = (((self.size + 1) * value + np.log(2)) * on_diagonal).sum() + self.log_volume
        return lengths if self.size == 1 else lengths + super().log_jac_det(value)


class Capped(Covariance):
    """One variance, which stays below ``cap`` in standard units."""

    def __init__(self, scale: np.ndarray, cap: float) -> None:
        super().__init__(scale)
        self.cap = cap

    def constrain(self, u: Array, xp: ModuleType, parents: Parameters = NO_PARENTS) -> Array:
        return self.unit * self.cap / (1 + xp.exp(-u[..., None]))

    def from_standard(self, standard: Array, xp: ModuleType) -> Array:
        return xp.log(standard / (self.cap - standard))[..., 0]

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return (value - 2 * pt.softplus(value)).sum() + np.log(self.cap) + self.log_volume


class NearMeasured(Unconstraining):
    """For true values: offsets from the measurements, in units of their errors.

    An exact value has scale zero, and its idle coordinate gets a standard normal density. Where
    ``side`` is not zero, the value stays on that side of an exact limit.
    """

    def __init__(self, center: np.ndarray, scale: np.ndarray, side: np.ndarray) -> None:
        super().__init__(center.shape)
        self.center, self.scale, self.side = center, scale, side.astype(float)

    def constrain(self, u: Array, xp: ModuleType, parents: Parameters = NO_PARENTS) -> Array:
        bounded = abs(self.side)
        return self.center + self.scale * (u * (1 - bounded) - self.side * xp.exp(u * bounded))

    def standardise(self, value: Array, parents: Parameters = NO_PARENTS) -> Array:
        return (value - self.center) / np.where(self.scale > 0, self.scale, np.inf)

    def from_standard(self, standard: Array, xp: ModuleType) -> Array:
        # A default start may be on the wrong side of a limit.
        return xp.where(self.side != 0, xp.log(xp.maximum(-self.side * standard, 1e-3)), standard)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        idle = 1.0 * (self.scale == 0)
        varying = value * abs(self.side) - idle * (value * value + np.log(2 * np.pi)) / 2
        return varying.sum() + np.log(self.scale + idle).sum()


def transform_for(
    parameter: Parameter, shape: tuple[int, ...], scaling: Standardization, **shaping: Any
) -> Unconstraining | None:
    """``shaping`` is the ``step`` or ``mixing`` of an affine one, or what is ``free`` in it."""
    form = parameter.form
    if "free" in shaping:
        return PartlyFixed(*parameter.center_and_scale(scaling), **shaping)
    if form is Form.HEIGHT:
        return AtPivot(*parameter.center_and_scale(scaling), scaling.x_center, **shaping)
    if form in (Form.SLOPE, Form.X_PLACE, Form.TREND, Form.PLAIN):
        return Affine(shape, *parameter.center_and_scale(scaling), **shaping)
    if shaping.get("cap", np.inf) < np.inf:
        return Capped(scaling.x_scale, shaping["cap"])
    if form in (Form.X_COV, Form.Y_COV):
        return Covariance(scaling.x_scale if form is Form.X_COV else scaling.y_scale, shape[:-2])
    if form is Form.BREAK:
        return Between(shape, *parameter.center_and_scale(scaling), **shaping)
    if form is Form.Y_SHIFT:
        return Spreading(scaling.y_scale, **shaping)
    if form is Form.WEIGHTS:
        return Simplex((shape[0] - 1,))
    if form is Form.POSITIVE:
        return Above(shape, parameter.least)
    return Fraction(shape) if form is Form.FRACTION else None
