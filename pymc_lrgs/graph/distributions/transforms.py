"""Maps from unconstrained values u, of order one, to parameters in the user's units.

They let NUTS ignore the data's units and origin. ``constrain`` and ``from_standard`` also take
NumPy arrays with leading axes, so the Gibbs sampler compiles nothing to read or write a point.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import places_among
from pymc_lrgs.likelihood.algebra import LOG_2_PI, Parameters, backend, diagonal
from pymc_lrgs.matrices import Array, outer
from pymc_lrgs.parameters import Parameter, Space
from pymc_lrgs.parts.scatter.density import correlation_matrix

Shape = tuple[int, ...]


class Unconstraining(Transform):
    """A transform for a value that is ``origin + scale * standard``. ``shape`` is that of u."""

    name = "standard"
    parents: tuple[str, ...] = ()  # the names of its variable's inputs

    def __init__(self, shape: Shape, center: Array = 0.0, scale: Array = 1.0) -> None:
        self.shape, self.center, self.scale = shape, center, scale

    def constrain(self, u: Array, parents: Parameters) -> Array:
        """Give the value in the user's units."""
        raise NotImplementedError

    def from_standard(self, standard: Array) -> Array:
        """Give u for a value in standard units, which is how the Gibbs sampler holds it."""
        raise NotImplementedError

    def origin(self, parents: Parameters) -> Array:
        return self.center

    def standardise(self, value: Array, parents: Parameters) -> Array:
        return (value - self.origin(parents)) / np.where(self.scale > 0, self.scale, np.inf)

    def _named(self, inputs: tuple[Array, ...]) -> Parameters:
        return dict(zip(self.parents, inputs[2:], strict=False))

    def forward(self, value: Array, *inputs: Array) -> Array:
        standard = self.standardise(pt.as_tensor(value), self._named(inputs))
        return pt.specify_shape(self.from_standard(standard), self.shape)

    def backward(self, value: Array, *inputs: Array) -> Array:
        return self.constrain(pt.as_tensor(value), self._named(inputs))


class Affine(Unconstraining):
    """The standard value is ``step * (u @ mixing)``, to give NUTS well-shaped coordinates.

    With a ``pivot``, an intercept is taken at those covariates, where the slope barely moves it.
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
        self.step, self.mixing, self.pivot = np.full(shape, step, float), mixing, pivot

    def origin(self, parents: Parameters) -> Array:
        if self.pivot is None or "slope" not in parents:
            return self.center
        return self.center - (parents["slope"] * self.pivot).sum(-1)

    def constrain(self, u: Array, parents: Parameters) -> Array:
        mixed = u if self.mixing is None else (u[..., None] * self.mixing).sum(-2)
        return self.origin(parents) + self.scale * self.step * mixed

    def from_standard(self, standard: Array) -> Array:
        u = standard if (self.step == 1).all() else standard / self.step
        return u if self.mixing is None else (u[..., None] * np.linalg.inv(self.mixing)).sum(-2)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        mixed = 0.0 if self.mixing is None else self.shape[0] * np.linalg.slogdet(self.mixing)[1]
        return pt.constant(np.log(self.scale * self.step).sum() + mixed, dtype="float64")


class PartlyFixed(Affine):
    """Only the ``free`` entries have a coordinate. The rest come from the parent ``fixed``."""

    def __init__(self, center: Array, scale: Array, step: Array, free: Array, fixed: str) -> None:
        super().__init__(free.shape, center, scale, step)
        self.shape, self.free, self.fixed = (int(free.sum()),), free, fixed

    def constrain(self, u: Array, parents: Parameters) -> Array:
        value = super().constrain(u[..., places_among(self.free)], parents)
        return backend(u).where(self.free, value, parents[self.fixed])

    def from_standard(self, standard: Array) -> Array:
        return super().from_standard(standard)[(..., *np.nonzero(self.free))]

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.constant(np.log(self.scale * self.step)[self.free].sum(), dtype="float64")


class LowerBounded(Unconstraining):
    """The value is ``center + exp(u)``. Its standard units are the user's."""

    def constrain(self, u: Array, parents: Parameters) -> Array:
        return self.center + backend(u).exp(u)

    def standardise(self, value: Array, parents: Parameters) -> Array:
        return value

    def from_standard(self, standard: Array) -> Array:
        return backend(standard).log(standard - self.center)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return value.sum()


class Sinh(Affine):
    """The standard value is ``step * sinh(u)``, which shortens a heavy tail."""

    def constrain(self, u: Array, parents: Parameters) -> Array:
        return super().constrain(backend(u).sinh(u), parents)

    def from_standard(self, standard: Array) -> Array:
        return backend(standard).arcsinh(standard / self.step)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return super().log_jac_det(value) + pt.log(pt.cosh(value)).sum()


class Interval(Unconstraining):
    """The logit transform, for a value that lies between ``ends`` in standard units."""

    def __init__(self, shape: Shape, center: float, scale: float, ends: Array = (0, 1)) -> None:
        super().__init__(shape, center, scale)
        self.low, self.length = ends[0], ends[1] - ends[0]

    def constrain(self, u: Array, parents: Parameters) -> Array:
        return self.center + self.scale * (self.low + self.length / (1 + backend(u).exp(-u)))

    def from_standard(self, standard: Array) -> Array:
        fraction = (standard - self.low) / self.length
        return backend(standard).log(fraction / (1 - fraction))

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return (value - 2 * pt.softplus(value) + np.log(self.scale * self.length)).sum()


class PartlyFixedPositive(Unconstraining):
    """Each free entry lies between its ``ends`` (2, free), the upper of which may be infinite.

    The other entries keep their ``start``. All are in the user's units.
    """

    def __init__(self, start: np.ndarray, free: np.ndarray, ends: np.ndarray, scale: Array) -> None:
        super().__init__((int(free.sum()),), 0.0, np.full(free.shape, scale, float))
        self.start, self.free, self.low, self.bounded = start, free, ends[0], ends[1] < np.inf
        self.length = np.where(self.bounded, ends[1], start[free]) - self.low

    def constrain(self, u: Array, parents: Parameters) -> Array:
        value = self.low + self.length / (backend(u).exp(-u) + self.bounded)
        return backend(u).where(self.free, value[..., places_among(self.free)], self.start)

    def from_standard(self, standard: Array) -> Array:
        share = ((standard * self.scale)[..., np.flatnonzero(self.free)] - self.low) / self.length
        return backend(standard).log(share / (1 - self.bounded * share))

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return (value - 2 * self.bounded * pt.softplus(value) + np.log(self.length)).sum()


class Simplex(Unconstraining):
    """The additive log-ratio transform: u is the logarithm of each weight over the last one."""

    def constrain(self, u: Array, parents: Parameters) -> Array:
        log_odds = (u[..., None] * np.eye(self.shape[0], self.shape[0] + 1)).sum(axis=-2)
        odds = backend(u).exp(log_odds)
        return odds / odds.sum(axis=-1, keepdims=True)

    def from_standard(self, standard: Array) -> Array:
        return backend(standard).log(standard[..., :-1] / standard[..., -1:])

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.log(self.constrain(value, {})).sum()


class Correlations(Unconstraining):
    """The value lists the entries above the diagonal of a correlation matrix.

    Row i of its Cholesky factor points along (sinh u_i0, ..., sinh u_i(i-1), 1).
    """

    def __init__(self, size: int, batch: Shape = (), with_diagonal: bool = False) -> None:
        self.size, self.below = size, np.tri(size, k=-1)
        self.entries = np.tril_indices(size, 0 if with_diagonal else -1)
        self.index = np.zeros((size, size), int)  # where each entry of the factor is in u
        self.index[self.entries] = np.arange(len(self.entries[0]))
        super().__init__((*batch, len(self.entries[0])))

    def rows(self, u: Array) -> Array:
        return backend(u).sinh(u[..., self.index] * self.below) + np.eye(self.size)

    def correlations(self, u: Array) -> Array:
        rows = self.rows(u)
        rows = rows / backend(u).sqrt((rows * rows).sum(axis=-1, keepdims=True))
        return (rows[..., :, None, :] * rows[..., None, :, :]).sum(axis=-1)

    def directions(self, matrix: Array) -> Array:
        """Give the u that set the rows' directions, below the diagonal of a square matrix."""
        factor = backend(matrix).linalg.cholesky(matrix)
        return backend(matrix).arcsinh(factor / diagonal(factor, self.size)[..., None]) * self.below

    def constrain(self, u: Array, parents: Parameters) -> Array:
        return self.correlations(u)[(..., *np.triu_indices(self.size, 1))]

    def from_standard(self, standard: Array) -> Array:
        return self.directions(correlation_matrix(standard, self.size))[(..., *self.entries)]

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        squares = self.rows(value) ** 2
        stretch = (pt.log1p(squares) * self.below).sum()
        return (stretch - (self.size + 1) * pt.log(squares.sum(axis=-1)).sum()) / 2


class Covariance(Correlations):
    """Log standard deviations join u. Being apart from the correlations, they make no funnel."""

    def __init__(self, sd_scale: np.ndarray, batch: Shape = ()) -> None:
        super().__init__(len(sd_scale), batch, with_diagonal=True)
        self.scale = outer(sd_scale)
        # This is the log Jacobian of the change from standard units to the user's.
        self.log_volume = np.prod(batch) * (self.size + 1) * np.log(sd_scale).sum()

    def constrain(self, u: Array, parents: Parameters) -> Array:
        if self.size == 1:
            return self.scale * backend(u).exp(2 * u[..., None])
        deviations = backend(u).exp(u[..., np.diag(self.index)])
        return self.scale * outer(deviations) * self.correlations(u)

    def from_standard(self, standard: Array) -> Array:
        logs = backend(standard).log(diagonal(standard, self.size)) / 2
        if self.size == 1:
            return logs
        square = self.directions(standard) + logs[..., None] * np.eye(self.size)
        return square[(..., *self.entries)]

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        on_diagonal = 1.0 * (self.entries[0] == self.entries[1])
        lengths = (((self.size + 1) * value + np.log(2)) * on_diagonal).sum() + self.log_volume
        return lengths if self.size == 1 else lengths + super().log_jac_det(value)


class CappedVariance(Interval):
    """A 1 by 1 covariance matrix that stays below ``cap`` in standard units."""

    def __init__(self, sd_scale: np.ndarray, cap: float) -> None:
        super().__init__((1, 1), 0.0, sd_scale.item() ** 2, (0, cap))
        self.size, self.log_volume = 1, np.log(self.scale)


class NearMeasured(Unconstraining):
    """True values, for which u is the offset from the measurement in units of its error.

    An exact value has scale zero, and its unused coordinate gets a standard normal density. Where
    ``side`` is not zero, the value stays on that side of an exact limit.
    """

    def __init__(
        self, center: np.ndarray, scale: np.ndarray, side: np.ndarray, units: tuple[Array, Array]
    ) -> None:
        """``units`` are the centre and the scale of the standard units."""
        super().__init__(center.shape, center, scale)
        self.side, self.units = side.astype(float), units

    def standardise(self, value: Array, parents: Parameters) -> Array:
        return (value - self.units[0]) / self.units[1]

    def constrain(self, u: Array, parents: Parameters) -> Array:
        xp, bounded = backend(u), abs(self.side)
        return self.center + self.scale * (u * (1 - bounded) - self.side * xp.exp(u * bounded))

    def from_standard(self, standard: Array) -> Array:
        xp, value = backend(standard), self.units[0] + self.units[1] * standard
        u = super().standardise(value, {})
        # A default start may be on the wrong side of a limit.
        beyond = xp.where(self.side * u < 0, -self.side * u, 1e-3)
        return xp.where(self.side != 0, xp.log(beyond), u)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        unused = 1.0 * (self.scale == 0)
        varying = value * abs(self.side) - unused * (value * value + LOG_2_PI) / 2
        return varying.sum() + np.log(self.scale + unused).sum()


def transform_for(
    parameter: Parameter, shape: Shape, scaling: Standardization, **options: Any
) -> Unconstraining | None:
    """Choose a parameter's transform, and pass it the options. Cluster labels have none."""
    space, (center, scale) = parameter.space, parameter.center_and_scale(scaling)
    scaling = scaling.of_population() if parameter.of_population else scaling
    if "free" in options:
        return PartlyFixed(center, scale, **options)
    if options.get("cap", np.inf) < np.inf:
        return CappedVariance(scaling.x_scale, options["cap"])
    if space in (Space.X_COV, Space.Y_COV):
        return Covariance(scaling.x_scale if space is Space.X_COV else scaling.y_scale, shape[:-2])
    if space is Space.STANDARD_COV:
        return Covariance(np.ones(shape[-1]), shape[:-2])
    if space in (Space.BREAK_POINT, Space.FRACTION):
        return Interval(shape, center, scale, **options)
    if space is Space.Y_OFFSET:
        return Sinh(shape, center, scale, **options)
    if space is Space.WEIGHTS:
        return Simplex((shape[0] - 1,))
    if space is Space.CORRELATIONS:
        return Correlations(len(scaling.y_scale))
    if space is Space.POSITIVE:
        return LowerBounded(shape, parameter.lower_bound)
    return None if space is Space.LABELS else Affine(shape, center, scale, **options)
