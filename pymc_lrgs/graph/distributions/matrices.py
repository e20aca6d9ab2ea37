"""Priors on covariance and correlation matrices. Their settings are in standard units."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy.special import betaln, gammaln, multigammaln

from ...likelihood.algebra import Parameters, diagonal, inverse_and_log_det
from ...likelihood.scatter import correlation_matrix, correlations_of
from ...matrices import Array
from ...priors import HALF_T_DOF
from .base import Distribution


def _draw_inverse_wishart(rng: np.random.Generator, scale: np.ndarray, dof: float) -> np.ndarray:
    size = len(scale)
    bartlett = np.tril(rng.normal(size=(size, size)), -1)
    bartlett += np.diag(np.sqrt(rng.chisquare(dof - np.arange(size))))
    root = np.linalg.solve(bartlett, np.linalg.cholesky(scale).T)
    return root.T @ root


def _log_wishart_volume(dof: float, size: int) -> float:
    return dof * size / 2 * np.log(2) + multigammaln(dof / 2, size)


class _OnCovariance(Distribution):
    detections_needed: ClassVar[int] = 1  # times p + 1, by a population's prior if it is improper

    def inverted(self, value: Array) -> tuple[Array, Array]:
        return inverse_and_log_det(value / self.transform.unit, self.transform.size)


@dataclass(frozen=True, eq=False, kw_only=True)
class HalfT(_OnCovariance):
    """Huang and Wand (2013): half-t standard deviations and uniform correlations."""

    label = "HuangWand"
    half_t_scale: float

    def logp(self, value: Array, parents: Parameters) -> Array:
        size, nu = self.transform.size, HALF_T_DOF
        dof, (precision, log_det) = nu + size - 1, self.inverted(value)
        each = dof / 2 * np.log(2 * nu) + gammaln((dof + 1) / 2) - gammaln(0.5)
        constant = size * (each - np.log(self.half_t_scale)) - _log_wishart_volume(dof, size)
        rates = nu * diagonal(precision, size) + self.half_t_scale**-2
        varying = (dof + size + 1) * log_det.sum() + (dof + 1) * pt.log(rates).sum()
        return constant - self.transform.log_volume - varying / 2

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        size = self.transform.size
        scale = np.diag(2 * HALF_T_DOF * rng.gamma(0.5, self.half_t_scale**2, size))
        standard = _draw_inverse_wishart(rng, scale, HALF_T_DOF + size - 1)
        return (standard * self.transform.unit).reshape(self.start.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedInverseWishart(_OnCovariance):
    label = "InverseWishart"
    scale: np.ndarray
    dof: float

    @property
    def proper(self) -> bool:
        return bool(self.scale.any() and self.dof > len(self.scale) - 1)

    def logp(self, value: Array, parents: Parameters) -> Array:
        size, (precision, log_det) = len(self.scale), self.inverted(value)
        log_unit = np.log(np.diag(self.transform.unit)).sum()
        trace = (self.scale * precision).sum()
        varying = (self.dof + size + 1) * (log_det.sum() + log_unit) + trace
        if not self.proper:
            return -varying / 2
        log_scale = np.linalg.slogdet(self.scale)[1] + log_unit
        return (self.dof * log_scale - varying) / 2 - _log_wishart_volume(self.dof, size)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return _draw_inverse_wishart(rng, self.scale, self.dof) * self.transform.unit


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedInverseWishart(_OnCovariance):
    """With p degrees of freedom, and scale ``hyper_scale`` plus a floor.

    A ``cap`` on one variance cuts the joint prior off, so it leaves this density as it is.
    """

    label = "InverseWishart"
    floor: float
    cap: float = np.inf

    def scale(self, parents: Parameters) -> Array:
        floor = self.floor * np.eye(self.transform.size)
        return parents["hyper_scale"] / self.transform.unit + floor

    def logp(self, value: Array, parents: Parameters) -> Array:
        p = self.transform.size
        scale = self.scale(parents)
        precision, log_det = self.inverted(value)
        each = p / 2 * inverse_and_log_det(scale, p)[1] - _log_wishart_volume(p, p)
        varying = (2 * p + 1) * log_det.sum() + (scale * precision).sum()
        return self.start.size // p**2 * each - varying / 2 - self.transform.log_volume

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        p, scale = self.transform.size, self.scale(parents)
        draws = [_draw_inverse_wishart(rng, scale, p) for _ in range(self.start.size // p**2)]
        return np.reshape(draws, self.start.shape) * self.transform.unit


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedScale(_OnCovariance):
    """Flat if the rate is zero, and otherwise exp(-rate tr W / 2) (|W| / |W + floor|)^power.

    The last factor cancels what the floor adds to the components' normalisation, which keeps W
    conjugate. It differs from 1 only near the floor, and the density is normalised without it.
    """

    label = "Wishart"
    needs = "population_cov"
    detections_needed = 2
    rate: float
    floor: float
    power: float

    @property
    def proper(self) -> bool:
        return self.rate > 0

    def logp(self, value: Array, parents: Parameters) -> Array:
        if not self.proper:
            return pt.zeros_like(value).sum()
        p, unit = self.transform.size, self.transform.unit
        tilt = self.inverted(value)[1] - self.inverted(value + self.floor * np.eye(p) * unit)[1]
        constant = p * (p + 1) / 2 * np.log(self.rate) - _log_wishart_volume(p + 1, p)
        taper = self.rate * diagonal(value / unit, p).sum() / 2
        return constant - self.transform.log_volume + self.power * tilt - taper

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        p = self.transform.size
        for _ in range(100_000):
            rows = rng.normal(size=(p + 1, p)) / np.sqrt(self.rate)
            values = np.linalg.eigvalsh(rows.T @ rows)
            if rng.exponential() > self.power * np.log1p(self.floor / values).sum():
                return rows.T @ rows * self.transform.unit
        raise RuntimeError("Cannot draw hyper_scale from its prior. Use fewer components.")


@dataclass(frozen=True, eq=False, kw_only=True)
class LKJ(Distribution):
    """Lewandowski, Kurowicka and Joe (2009), on the entries above the diagonal."""

    label = "LKJCorr"
    eta: float
    conjugate: bool = False

    def logp(self, value: Array, parents: Parameters) -> Array:
        m = self.transform.size
        k = np.arange(1, m)
        a = self.eta + (k - 1) / 2
        volume = (k * ((2 * a - 1) * np.log(2) + betaln(a, a))).sum()
        return (self.eta - 1) * inverse_and_log_det(correlation_matrix(value, m), m)[1] - volume

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        m = self.transform.size
        wishart = np.linalg.inv(_draw_inverse_wishart(rng, np.eye(m), 2 * self.eta + m - 1))
        return correlations_of(wishart, m)
