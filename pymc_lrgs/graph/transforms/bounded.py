"""Transforms of parameters whose entries have bounds. A parameter has three forms:

    value      in fit units, as the user sees it
    standard   as the Gibbs sampler holds it: (value - center) / scale, unless a class overrides
               ``standardise``
    u          the unconstrained coordinates in which NUTS moves

``constrain`` maps u to the value, ``from_standard`` maps standard to u, and ``log_jac_det`` gives
log J = log |det(d value / d u)|. The base class takes (shape of u, center = 0, scale = 1).
``parents`` and ``inputs`` hold the other variables on which a transform may depend. No transform
here depends on any.

The logistic function is s(u) = 1 / (1 + exp(-u)). Its derivative is s (1 - s), whose logarithm
is u - 2 softplus(u), where softplus(u) = log(1 + exp(u)).
"""

import numpy as np
import pytensor.tensor as pt

from pymc_lrgs.graph.transforms.base import Shape, Unconstraining
from pymc_lrgs.inputs.table import indices_among
from pymc_lrgs.likelihood.algebra import LOG_2_PI, Parameters, backend
from pymc_lrgs.matrices import Array

# A start on the wrong side of a limit is put this far to the right side, in units of the scale.
# Any small positive number would serve.
_JUST_BEYOND = 1e-3


class LowerBounded(Unconstraining):
    """For a value above ``center`` that has no units, and so is its own standard value.

    Here ``center`` is the lower bound, and is not subtracted from the standard value.

    value = center + exp(u),   so   u = log(standard - center)
    log J = sum u
    """

    def constrain(self, u: Array, parents: Parameters) -> Array:
        return self.center + backend(u).exp(u)

    def standardise(self, value: Array, parents: Parameters) -> Array:
        return value

    def from_standard(self, standard: Array) -> Array:
        return backend(standard).log(standard - self.center)

    def log_jac_det(self, u: Array, *inputs: Array) -> Array:
        return u.sum()


class Logarithm(Unconstraining):
    """For a positive value that has units, such as a standard deviation.

    value = scale exp(u),   so   u = log(standard)
    log J = sum (u + log scale)
    """

    def constrain(self, u: Array, parents: Parameters) -> Array:
        return self.scale * backend(u).exp(u)

    def from_standard(self, standard: Array) -> Array:
        return backend(standard).log(standard)

    def log_jac_det(self, u: Array, *inputs: Array) -> Array:
        return (u + np.log(self.scale)).sum()


class Interval(Unconstraining):
    """The logit transform, for a standard value between the ``ends``, low and low + length.

    value = center + scale (low + length s(u))
    u     = log(f / (1 - f)),   where f = (standard - low) / length
    log J = sum [u - 2 softplus(u) + log(scale length)]
    """

    def __init__(self, shape: Shape, center: float, scale: float, ends: Array = (0, 1)) -> None:
        super().__init__(shape, center, scale)
        self.low = ends[0]
        self.length = ends[1] - ends[0]

    def constrain(self, u: Array, parents: Parameters) -> Array:
        standard = self.low + self.length / (1 + backend(u).exp(-u))
        return self.center + self.scale * standard

    def from_standard(self, standard: Array) -> Array:
        fraction = (standard - self.low) / self.length
        return backend(standard).log(fraction / (1 - fraction))

    def log_jac_det(self, u: Array, *inputs: Array) -> Array:
        return (u - 2 * pt.softplus(u) + np.log(self.scale * self.length)).sum()


class PartlyFixedPositive(Unconstraining):
    """Each ``free`` entry lies between its ``ends``, low and high. The others keep their ``start``.

    If high is finite, then b = 1 and length = high - low, which gives the logit transform.
    Otherwise b = 0 and length = start - low, which gives a log transform with u = 0 at the start.
    That requires start > low.

        value = low + length / (exp(-u) + b),   and standard = value / scale
        u     = log(f / (1 - b f)),   where f = (value - low) / length
        log J = sum [u - 2 b softplus(u) + log(length)]
    """

    def __init__(self, start: np.ndarray, free: np.ndarray, ends: np.ndarray, scale: Array) -> None:
        """``ends`` has shape (2, free entries). It and ``start`` are in fit units."""
        super().__init__((int(free.sum()),), 0.0, np.full(free.shape, scale, float))
        low, high = ends
        has_upper_bound = high < np.inf
        self.start = start
        self.free = free
        self.low = low
        self.length = np.where(has_upper_bound, high, start[free]) - low
        self.b = np.where(has_upper_bound, 1.0, 0.0)

    def constrain(self, u: Array, parents: Parameters) -> Array:
        free_values = self.low + self.length / (backend(u).exp(-u) + self.b)
        # The index spreads the free values over all entries, and ``where`` discards the spare ones.
        return backend(u).where(self.free, free_values[..., indices_among(self.free)], self.start)

    def from_standard(self, standard: Array) -> Array:
        free_values = (standard * self.scale)[..., np.flatnonzero(self.free)]
        fraction = (free_values - self.low) / self.length
        return backend(standard).log(fraction / (1 - self.b * fraction))

    def log_jac_det(self, u: Array, *inputs: Array) -> Array:
        return (u - 2 * self.b * pt.softplus(u) + np.log(self.length)).sum()


class Simplex(Unconstraining):
    """The additive log-ratio transform, for K weights w that sum to one.

    The weights are their own standard value, and u has K - 1 entries.

    w_k = exp(u_k) / sum_j exp(u_j),   with u_K = 0,   so   u_k = log(w_k / w_K)
    log J = sum_k log w_k,             over all K, for a density in the first K - 1
    """

    def constrain(self, u: Array, parents: Parameters) -> Array:
        append_zero = np.eye(self.shape[0], self.shape[0] + 1)
        log_odds = (u[..., None] * append_zero).sum(axis=-2)
        odds = backend(u).exp(log_odds)
        return odds / odds.sum(axis=-1, keepdims=True)

    def from_standard(self, standard: Array) -> Array:
        return backend(standard).log(standard[..., :-1] / standard[..., -1:])

    def log_jac_det(self, u: Array, *inputs: Array) -> Array:
        weights = self.constrain(u, {})
        return pt.log(weights).sum()


class NearMeasured(Unconstraining):
    """For true values, near measurements ``center`` that have errors ``scale``.

    An entry whose ``side`` is 1 or -1 stays below or above an exact limit at the center. Such an
    entry has no error, so the caller must give it some positive length as its ``scale``.

        measured:      value = center + scale u              log J = log(scale)
        exact limit:   value = center - side scale exp(u)    log J = log(scale) + u
        scale = 0:     value = center                        log J = log N(u | 0, 1)

    The last is no Jacobian. It gives a proper density to a coordinate that nothing uses.

    Here ``center`` and ``scale`` differ from point to point, so they do not set the standard units.
    Instead, standard = (value - standard_center) / standard_scale. ``from_standard`` recovers the
    value, and then solves the equations above for u.
    """

    def __init__(
        self, center: np.ndarray, scale: np.ndarray, side: np.ndarray, units: tuple[Array, Array]
    ) -> None:
        """``units`` are the centre and the scale of the standard units."""
        super().__init__(center.shape, center, scale)
        self.side = side.astype(float)
        self.standard_center, self.standard_scale = units

    def standardise(self, value: Array, parents: Parameters) -> Array:
        return (value - self.standard_center) / self.standard_scale

    def constrain(self, u: Array, parents: Parameters) -> Array:
        # Splitting u first keeps exp from overflowing on a measured entry.
        u_of_limits = u * abs(self.side)
        u_of_measured = u * (1 - abs(self.side))
        offset = u_of_measured - self.side * backend(u).exp(u_of_limits)
        return self.center + self.scale * offset

    def from_standard(self, standard: Array) -> Array:
        xp = backend(standard)
        value = self.standard_center + self.standard_scale * standard
        offset = super().standardise(value, {})  # (value - center) / scale
        beyond_limit = xp.where(self.side * offset < 0, -self.side * offset, _JUST_BEYOND)
        return xp.where(self.side != 0, xp.log(beyond_limit), offset)

    def log_jac_det(self, u: Array, *inputs: Array) -> Array:
        unused = np.where(self.scale == 0, 1.0, 0.0)
        terms_in_u = u * abs(self.side) - unused * (u * u + LOG_2_PI) / 2
        log_scales = np.log(np.where(self.scale == 0, 1.0, self.scale))
        return terms_in_u.sum() + log_scales.sum()
