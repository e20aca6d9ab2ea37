"""Priors on covariance and correlation matrices. Their settings are in standard units."""

from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy.special import betaln, gammaln, multigammaln
from scipy.stats import invwishart, wishart

from pymc_lrgs.graph.distributions.base import Distribution
from pymc_lrgs.likelihood.algebra import Parameters, diagonal, inverse_and_log_det
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.scatter.density import correlation_matrix, correlations_of
from pymc_lrgs.priors import HALF_T_DOF


def _log_wishart_norm(dof: float, size: int) -> float:
    """Give the log normalising constant of a Wishart or inverse Wishart with identity scale."""
    return dof * size / 2 * np.log(2) + multigammaln(dof / 2, size)


class _OnCovariance(Distribution):
    # If a population's prior is improper, each covariate needs this many detections times p + 1.
    detections_needed: ClassVar[int] = 1

    def inverted(self, value: Array) -> tuple[Array, Array]:
        """Give the inverse and the log determinant of the value in standard units."""
        return inverse_and_log_det(value / self.transform.scale, self.transform.size)


class HalfT(_OnCovariance):
    """The prior of Huang and Wand (2013): half-t standard deviations, uniform correlations."""

    label = "HuangWand"
    half_t_scale: float

    def logp(self, value: Array, parents: Parameters) -> Array:
        size, nu = self.transform.size, HALF_T_DOF
        dof, (precision, log_det) = nu + size - 1, self.inverted(value)
        each = dof / 2 * np.log(2 * nu) + gammaln((dof + 1) / 2) - gammaln(0.5)
        constant = size * (each - np.log(self.half_t_scale)) - _log_wishart_norm(dof, size)
        rates = nu * diagonal(precision, size) + self.half_t_scale**-2
        varying = (dof + size + 1) * log_det.sum() + (dof + 1) * pt.log(rates).sum()
        return self.start.size // size**2 * constant - self.transform.log_volume - varying / 2

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        size, draws = self.transform.size, []
        for _ in range(self.start.size // size**2):
            scale = np.diag(2 * HALF_T_DOF * rng.gamma(0.5, self.half_t_scale**2, size))
            draws.append(invwishart.rvs(HALF_T_DOF + size - 1, scale, random_state=rng))
        return np.reshape(draws, self.start.shape) * self.transform.scale


class InverseWishartPrior(_OnCovariance):
    """Its scale matrix is ``scale``, plus ``floor`` times the identity, plus any ``hyper_scale``.

    A ``cap`` on one variance cuts the joint prior off, so it leaves this density as it is.
    """

    label = "InverseWishart"
    scale: np.ndarray
    dof: float
    floor: float = 0.0
    cap: float = np.inf

    @property
    def proper(self) -> bool:
        return bool((self.parents or self.scale.any()) and self.dof > len(self.scale) - 1)

    def scale_given(self, parents: Parameters) -> Array:
        own = self.scale + self.floor * np.eye(len(self.scale))
        return own + parents.get("hyper_scale", 0.0) / self.transform.scale

    def logp(self, value: Array, parents: Parameters) -> Array:
        size, dof, scale = len(self.scale), self.dof, self.scale_given(parents)
        precision, log_det = self.inverted(value)
        varying = (dof + size + 1) * log_det.sum() + (scale * precision).sum()
        if not self.proper:  # the determinant is then taken in the user's units
            return -varying / 2 - self.transform.log_volume * (dof + size + 1) / (size + 1)
        each = dof / 2 * inverse_and_log_det(scale, size)[1] - _log_wishart_norm(dof, size)
        return self.start.size // size**2 * each - varying / 2 - self.transform.log_volume

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        count = self.start.size // self.scale.size
        draws = invwishart.rvs(self.dof, self.scale_given(parents), count, random_state=rng)
        return np.reshape(draws, self.start.shape) * self.transform.scale


class SharedScale(_OnCovariance):
    """The density of W is exp(-rate tr W / 2) (|W| / |W + floor|)^power, or flat at rate zero.

    The last factor cancels what the floor adds to the components' normalisation, which keeps W
    conjugate. It differs from 1 only near the floor, and the density is normalised without it.
    """

    label = "Wishart"
    detections_needed = 2
    needs: str = "population_cov"
    rate: float
    floor: float
    power: float

    @property
    def proper(self) -> bool:
        return self.rate > 0

    def logp(self, value: Array, parents: Parameters) -> Array:
        if not self.proper:
            return pt.zeros_like(value).sum()
        p, unit = self.transform.size, self.transform.scale
        tilt = self.inverted(value)[1] - self.inverted(value + self.floor * np.eye(p) * unit)[1]
        constant = p * (p + 1) / 2 * np.log(self.rate) - _log_wishart_norm(p + 1, p)
        taper = self.rate * diagonal(value / unit, p).sum() / 2
        return constant - self.transform.log_volume + self.power * tilt - taper

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        p = self.transform.size
        for _ in range(100_000):
            proposal = np.atleast_2d(wishart.rvs(p + 1, np.eye(p) / self.rate, random_state=rng))
            values = np.linalg.eigvalsh(proposal)
            if rng.exponential() > self.power * np.log1p(self.floor / values).sum():
                return proposal * self.transform.scale
        raise RuntimeError("Cannot draw hyper_scale from its prior. Use fewer components.")


class LKJ(Distribution):
    """The prior of Lewandowski, Kurowicka and Joe (2009), on the entries above the diagonal."""

    label = "LKJCorr"
    eta: float

    def logp(self, value: Array, parents: Parameters) -> Array:
        m = self.transform.size
        k = np.arange(1, m)
        a = self.eta + (k - 1) / 2
        volume = (k * ((2 * a - 1) * np.log(2) + betaln(a, a))).sum()
        return (self.eta - 1) * inverse_and_log_det(correlation_matrix(value, m), m)[1] - volume

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        m = self.transform.size
        return correlations_of(wishart.rvs(2 * self.eta + m - 1, np.eye(m), random_state=rng), m)
