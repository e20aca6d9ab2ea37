"""Priors on numbers and vectors. Their settings are in standard units."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy.special import gammaln

from ..priors import OUTLIER_LEAST_SCALE, OUTLIER_LOG_EXCESS, OUTLIER_LOG_SPREAD, OUTLIER_ODDS
from .algebra import Tensor, inverse_and_log_det, outer
from .term import Law

LOG_2_PI = np.log(2 * np.pi)
Parents = dict[str, Tensor]


@dataclass(frozen=True, eq=False, kw_only=True)
class Gaussian(Law):
    """Flat if the precision is zero. Settings refer to the flattened value."""

    label = "Normal"
    mean: np.ndarray
    precision: np.ndarray

    @property
    def proper(self) -> bool:
        return bool(self.precision.any())

    def expected(self, parents: Parents) -> Tensor:
        return self.mean

    def logp(self, value: Tensor, parents: Parents) -> Tensor:
        if not self.proper:
            return pt.zeros_like(value).sum()
        standard = self.transform.standardise(value, *parents.values()).ravel()
        form = (outer(standard - self.expected(parents)) * self.precision).sum()
        constant = np.linalg.slogdet(self.precision)[1] - len(self.mean) * LOG_2_PI
        return (constant - form) / 2 - np.log(self.transform.scale).sum()

    def draw(self, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        root = np.linalg.cholesky(self.precision)
        standard = self.expected(parents) + np.linalg.solve(root.T, rng.normal(size=len(root)))
        offset = self.transform.scale * standard.reshape(self.start.shape)
        return self.transform.origin(*parents.values()) + offset


@dataclass(frozen=True, eq=False, kw_only=True)
class Intercept(Gaussian):
    """Its mean is ``mean + coupling @ slope``. ``start`` is the line's height at the pivot."""

    coupling: np.ndarray  # (m, m p)
    slope_scale: np.ndarray

    def expected(self, parents: Parents) -> Tensor:
        if not self.coupling.any():
            return self.mean
        return self.mean + (self.coupling * (parents["slope"] / self.slope_scale).ravel()).sum(-1)

    def starting_value(self, parents: Parents) -> Tensor:
        return self.start - self.transform.center + self.transform.origin(*parents.values())


def normal_rows_logp(value: Tensor, mean: Tensor, cov: Tensor, scale: np.ndarray) -> Tensor:
    """Of each row of ``value``, all in the user's units."""
    precision, log_det = inverse_and_log_det(cov / outer(scale), len(scale))
    form = (outer((value - mean) / scale) * precision).sum(axis=(-1, -2))
    return -(form + log_det + len(scale) * LOG_2_PI) / 2 - np.log(scale).sum()


def draw_normal_rows(rng: np.random.Generator, cov: np.ndarray, count: int) -> np.ndarray:
    """Zero-mean draws from one covariance or ``count`` of them, in any units, singular or not."""
    spread = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1).clip(0))
    values, vectors = np.linalg.eigh(cov / outer(np.where(spread > 0, spread, 1.0)))
    noise = np.sqrt(values.clip(0)) * rng.normal(size=(count, cov.shape[-1]))
    return spread * (vectors * noise[:, None, :]).sum(axis=-1)


class ComponentMeans(Law):
    """Rows drawn from the normal whose mean and covariance are the two parents."""

    label = "MvNormal"

    def logp(self, value: Tensor, parents: Parents) -> Tensor:
        mean, cov = parents.values()
        return normal_rows_logp(value, mean, cov, self.transform.scale[0]).sum()

    def draw(self, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        mean, cov = parents.values()
        return mean + draw_normal_rows(rng, cov, len(self.start))


@dataclass(frozen=True, eq=False, kw_only=True)
class Weights(Law):
    label = "Dirichlet"
    concentration: np.ndarray

    def logp(self, value: Tensor, parents: Parents) -> Tensor:
        a = self.concentration
        return ((a - 1) * pt.log(value)).sum() + gammaln(a.sum()) - gammaln(a).sum()

    def draw(self, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        return rng.dirichlet(self.concentration)


@dataclass(frozen=True, eq=False, kw_only=True)
class Gamma(Law):
    label = "Gamma"
    shape: float
    rate: float

    def logp(self, value: Tensor, parents: Parents) -> Tensor:
        constant = self.shape * np.log(self.rate) - gammaln(self.shape)
        return (constant + (self.shape - 1) * pt.log(value) - self.rate * value).sum()

    def draw(self, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        return rng.gamma(self.shape, 1 / self.rate, self.start.shape)


class OutlierFraction(Law):
    label = "Beta"

    def logp(self, value: Tensor, parents: Parents) -> Tensor:
        return np.log(OUTLIER_ODDS) + (OUTLIER_ODDS - 1) * pt.log1p(-value)

    def draw(self, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        return rng.beta(1.0, OUTLIER_ODDS, ())


class OutlierScale(Law):
    label = "LogLogistic"

    def logp(self, value: Tensor, parents: Parents) -> Tensor:
        log_excess = pt.log(value - OUTLIER_LEAST_SCALE)
        standard = (log_excess - OUTLIER_LOG_EXCESS) / OUTLIER_LOG_SPREAD
        return standard - 2 * pt.softplus(standard) - log_excess - np.log(OUTLIER_LOG_SPREAD)

    def draw(self, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        return OUTLIER_LEAST_SCALE + np.exp(
            rng.logistic(OUTLIER_LOG_EXCESS, OUTLIER_LOG_SPREAD, ())
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class OutlierOffset(Law):
    """Student's t with 2 degrees of freedom, and scale ``outlier_scale * spread``.

    Outliers that are centred on the line pull it towards them when they all lie to one side.
    """

    label = "StudentT"
    spread: np.ndarray

    def _width(self, parents: Parents) -> Tensor:
        return parents["outlier_scale"] * (self.spread * self.transform.scale)

    def logp(self, value: Tensor, parents: Parents) -> Tensor:
        width = self._width(parents)
        return -(1.5 * pt.log(2 + (value / width) ** 2) + pt.log(width)).sum()

    def draw(self, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        return self._width(parents) * rng.standard_t(2, self.start.shape)
