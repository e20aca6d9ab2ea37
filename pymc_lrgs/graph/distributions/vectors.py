"""Priors on numbers and vectors. Their settings are in standard units."""

from dataclasses import dataclass, field

import numpy as np
import pytensor.tensor as pt
from scipy.special import gammaln

from ...likelihood.algebra import LOG_2_PI, Parameters, inverse_and_log_det
from ...likelihood.gaussian import draw_normal
from ...matrices import Array, outer
from ...priors import OUTLIER_LEAST_SCALE, OUTLIER_LOG_EXCESS, OUTLIER_LOG_SPREAD, OUTLIER_ODDS
from .base import Distribution


@dataclass(frozen=True, eq=False, kw_only=True)
class Gaussian(Distribution):
    """Flat where the precision is zero. Settings refer to the flattened value.

    Entries that are ``held`` are those of the parent ``<name>_fixed``. Those that are ``steered``
    have their prior, in the user's units, in ``<name>_prior_mean`` and ``<name>_prior_sd``.
    The precision is zero for both kinds.
    """

    label = "Normal"
    mean: np.ndarray
    precision: np.ndarray
    fixed: np.ndarray = field(default_factory=lambda: np.zeros(1, bool))
    hierarchical: np.ndarray = field(default_factory=lambda: np.zeros(1, bool))

    @property
    def _stated(self) -> np.ndarray:
        return np.diag(self.precision) > 0

    @property
    def proper(self) -> bool:
        return bool((self._stated | self.fixed | self.hierarchical).all())

    def expected(self, parents: Parameters) -> Array:
        return self.mean

    def _replaced(self, value: Array, mask: np.ndarray, by: Array) -> Array:
        mask = 1.0 * mask.reshape(self.start.shape)
        return value * (1 - mask) + by * mask

    def with_fixed(self, value: Array, parents: Parameters) -> Array:
        if not self.fixed.any():
            return value
        return self._replaced(value, self.fixed, parents[f"{self.name}_fixed"])

    def logp(self, value: Array, parents: Parameters) -> Array:
        logp, stated = pt.zeros_like(value).sum(), self._stated
        if stated.any():
            standard = self.transform.standardise(value, parents).ravel()
            form = (outer(standard - self.expected(parents)) * self.precision).sum()
            log_det = np.linalg.slogdet(self.precision[stated][:, stated])[1]
            log_units = np.log(self.transform.scale.ravel()[stated]).sum()
            logp = (log_det - stated.sum() * LOG_2_PI - form) / 2 - log_units
        if self.hierarchical.any():
            mean, sd = (parents[f"{self.name}_prior_{part}"] for part in ("mean", "sd"))
            each = -(((value - mean) / sd) ** 2 + LOG_2_PI) / 2 - pt.log(sd)
            logp = logp + (each.ravel() * self.hierarchical).sum()
        return logp

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        root = np.linalg.cholesky(self.precision + np.diag(~self._stated))
        standard = self.expected(parents) + np.linalg.solve(root.T, rng.normal(size=len(root)))
        offset = self.transform.scale * standard.reshape(self.start.shape)
        value = self.transform.origin(parents) + offset
        if self.hierarchical.any():
            mean, sd = (parents[f"{self.name}_prior_{part}"] for part in ("mean", "sd"))
            value = self._replaced(value, self.hierarchical, rng.normal(mean, sd))
        return self.with_fixed(value, parents)

    def starting_value(self, parents: Parameters) -> Array:
        return self.with_fixed(self.start, parents)


@dataclass(frozen=True, eq=False, kw_only=True)
class Intercept(Gaussian):
    """Its mean is ``mean + coupling @ slope``. ``start`` is the line's height at the pivot.

    The pivot is the data's centre, or zero if an entry is held.
    """

    coupling: np.ndarray  # (m, m p)
    slope_scale: np.ndarray

    def expected(self, parents: Parameters) -> Array:
        if not self.coupling.any():
            return self.mean
        return self.mean + (self.coupling * (parents["slope"] / self.slope_scale).ravel()).sum(-1)

    def starting_value(self, parents: Parameters) -> Array:
        shift = self.transform.origin(parents) - self.transform.center
        return self.with_fixed(self.start + shift, parents)


def normal_rows_logp(value: Array, mean: Array, cov: Array, scale: np.ndarray) -> Array:
    """Of each row of ``value``, all in the user's units."""
    precision, log_det = inverse_and_log_det(cov / outer(scale), len(scale))
    form = (outer((value - mean) / scale) * precision).sum(axis=(-1, -2))
    return -(form + log_det + len(scale) * LOG_2_PI) / 2 - np.log(scale).sum()


class ComponentMeans(Distribution):
    """Rows drawn from the normal whose mean and covariance are the two parents."""

    label = "MvNormal"

    def logp(self, value: Array, parents: Parameters) -> Array:
        mean, cov = parents.values()
        return normal_rows_logp(value, mean, cov, self.transform.scale[0]).sum()

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        mean, cov = parents.values()
        return mean + draw_normal(rng, cov, self.start.shape[:1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Weights(Distribution):
    label = "Dirichlet"
    concentration: np.ndarray

    def logp(self, value: Array, parents: Parameters) -> Array:
        a = self.concentration
        return ((a - 1) * pt.log(value)).sum() + gammaln(a.sum()) - gammaln(a).sum()

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return rng.dirichlet(self.concentration)


@dataclass(frozen=True, eq=False, kw_only=True)
class Gamma(Distribution):
    label = "Gamma"
    shape: float
    rate: float

    def logp(self, value: Array, parents: Parameters) -> Array:
        constant = self.shape * np.log(self.rate) - gammaln(self.shape)
        return (constant + (self.shape - 1) * pt.log(value) - self.rate * value).sum()

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return rng.gamma(self.shape, 1 / self.rate, self.start.shape)


class OutlierFraction(Distribution):
    label = "Beta"

    def logp(self, value: Array, parents: Parameters) -> Array:
        return np.log(OUTLIER_ODDS) + (OUTLIER_ODDS - 1) * pt.log1p(-value)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return rng.beta(1.0, OUTLIER_ODDS, ())


class OutlierScale(Distribution):
    label = "LogLogistic"

    def logp(self, value: Array, parents: Parameters) -> Array:
        log_excess = pt.log(value - OUTLIER_LEAST_SCALE)
        standard = (log_excess - OUTLIER_LOG_EXCESS) / OUTLIER_LOG_SPREAD
        return standard - 2 * pt.softplus(standard) - log_excess - np.log(OUTLIER_LOG_SPREAD)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return OUTLIER_LEAST_SCALE + np.exp(
            rng.logistic(OUTLIER_LOG_EXCESS, OUTLIER_LOG_SPREAD, ())
        )


class OutlierOffset(Distribution):
    """Student's t with 2 degrees of freedom, and scale ``outlier_scale * outlier_floor``.

    Outliers that are centred on the line pull it towards them when they all lie to one side.
    """

    label = "StudentT"

    def _width(self, parents: Parameters) -> Array:
        return parents["outlier_scale"] * parents["outlier_floor"]

    def logp(self, value: Array, parents: Parameters) -> Array:
        width = self._width(parents)
        return -(1.5 * pt.log(2 + (value / width) ** 2) + pt.log(width)).sum()

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return self._width(parents) * rng.standard_t(2, self.start.shape)


class StandardNormal(Distribution):
    label = "Normal"

    def logp(self, value: Array, parents: Parameters) -> Array:
        return -(value * value + LOG_2_PI).sum() / 2

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return rng.normal(size=self.start.shape)


class Anywhere(Distribution):
    """Uniform between the ends of its transform."""

    label = "Uniform"

    def logp(self, value: Array, parents: Parameters) -> Array:
        return (pt.zeros_like(value) - np.log(self.transform.scale * self.transform.length)).sum()

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return self.transform.constrain(rng.logistic(size=self.start.shape), np)
