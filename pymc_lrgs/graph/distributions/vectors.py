"""Priors on numbers and vectors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lrgs.graph.distributions.base import Distribution
from pymc_lrgs.likelihood.algebra import LOG_2_PI, Parameters, backend, inverse_and_log_det
from pymc_lrgs.likelihood.gaussian import draw_normal
from pymc_lrgs.matrices import Array, outer
from pymc_lrgs.priors import (
    FREE_LOG_SCATTER,
    HALF_T_DOF,
    HALF_T_SCALE,
    OUTLIER_LEAST_SCALE,
    OUTLIER_LOG_EXCESS,
    OUTLIER_LOG_SPREAD,
)


class Gaussian(Distribution):
    """A normal prior on the flattened value in standard units, flat where the precision is zero.

    ``fixed`` entries come from the parent ``<name>_fixed``. ``hierarchical`` ones have their prior,
    in the user's units, in ``<name>_prior_mean`` and ``<name>_prior_sd``. Both have precision zero.
    """

    label = "Normal"
    mean: np.ndarray
    precision: np.ndarray
    fixed: Array = np.False_
    hierarchical: Array = np.False_

    @property
    def proper(self) -> bool:
        return bool(((np.diag(self.precision) > 0) | self.fixed | self.hierarchical).all())

    def mean_given(self, parents: Parameters) -> Array:
        return self.mean

    def with_fixed(self, value: Array, parents: Parameters) -> Array:
        """Overwrite the fixed entries of a value."""
        if not self.fixed.any():
            return value
        fixed = parents[f"{self.name}_fixed"]
        return backend(value, fixed).where(self.fixed.reshape(self.start.shape), fixed, value)

    def logp(self, value: Array, parents: Parameters) -> Array:
        logp, informed = pt.zeros_like(value).sum(), np.diag(self.precision) > 0
        if informed.any():
            standard = self.transform.standardise(value, parents).ravel()
            quadratic = (outer(standard - self.mean_given(parents)) * self.precision).sum()
            log_det = np.linalg.slogdet(self.precision[informed][:, informed])[1]
            log_units = np.log(self.transform.scale.ravel()[informed]).sum()
            logp = (log_det - informed.sum() * LOG_2_PI - quadratic) / 2 - log_units
        if self.hierarchical.any():
            mean, sd = (parents[f"{self.name}_prior_{part}"] for part in ("mean", "sd"))
            logp += (pm.logp(pm.Normal.dist(mean, sd), value).ravel() * self.hierarchical).sum()
        return logp

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        factor = np.linalg.cholesky(self.precision + np.diag(np.diag(self.precision) == 0))
        noise = np.linalg.solve(factor.T, rng.normal(size=len(factor)))
        standard = (self.mean_given(parents) + noise).reshape(self.start.shape)
        value = self.transform.origin(parents) + self.transform.scale * standard
        if self.hierarchical.any():
            mean, sd = (parents[f"{self.name}_prior_{part}"] for part in ("mean", "sd"))
            value = np.where(self.hierarchical.reshape(value.shape), rng.normal(mean, sd), value)
        return self.with_fixed(value, parents)

    def starting_value(self, parents: Parameters) -> Array:
        # An intercept starts at its pivot, so its own value follows the slope.
        shift = self.transform.origin(parents) - self.transform.center
        return self.with_fixed(self.start + shift, parents)


class Intercept(Gaussian):
    """A normal prior, with mean ``mean + coupling @ slope``, on the line's value at the pivot.

    The pivot is the data's centre, or zero if an entry is fixed. ``start`` is taken there too.
    """

    coupling: np.ndarray  # (m, m p)
    slope_scale: np.ndarray

    def mean_given(self, parents: Parameters) -> Array:
        if not self.coupling.any():
            return self.mean
        return self.mean + (self.coupling * (parents["slope"] / self.slope_scale).ravel()).sum(-1)


class NormalRows(Distribution):
    """Independent rows from the normal whose mean and covariance are the last two parents."""

    label = "MvNormal"

    def row_logps(self, value: Array, parents: Parameters) -> Array:
        # Unlike pm.MvNormal, this needs only elementwise operations, which compile quickly.
        (*_, mean, cov), scale = parents.values(), self.transform.scale[0]
        precision, log_det = inverse_and_log_det(cov / outer(scale), len(scale))
        quadratic = (outer((value - mean) / scale) * precision).sum(axis=(-1, -2))
        return -(quadratic + log_det + len(scale) * LOG_2_PI) / 2 - np.log(scale).sum()

    def logp(self, value: Array, parents: Parameters) -> Array:
        return self.row_logps(value, parents).sum()

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        *_, mean, cov = parents.values()
        return mean + draw_normal(rng, cov, self.start.shape[:1])


class StandardEffects(Distribution):
    """The groups' effects are standard normal, but for those that set a free, half-t scatter."""

    label = "Normal"
    is_free_scatter: np.ndarray

    def logp(self, value: Array, parents: Parameters) -> Array:
        if not self.is_free_scatter.any():
            return _logp(pm.Normal, value, 0, 1)
        normal, own = (
            value[np.flatnonzero(m)] for m in (~self.is_free_scatter, self.is_free_scatter)
        )
        log_scatter = FREE_LOG_SCATTER[0] + FREE_LOG_SCATTER[1] * own - np.log(HALF_T_SCALE)
        jacobian = (log_scatter + np.log(2 * FREE_LOG_SCATTER[1])).sum()
        half_t = _logp(pm.StudentT, pt.exp(log_scatter), HALF_T_DOF) + jacobian
        return half_t - (normal**2 + LOG_2_PI).sum() / 2

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        scatter = HALF_T_SCALE * abs(rng.standard_t(HALF_T_DOF, self.start.shape))
        own = (np.log(scatter) - FREE_LOG_SCATTER[0]) / FREE_LOG_SCATTER[1]
        return np.where(self.is_free_scatter, own, rng.normal(size=self.start.shape))


class PyMCPrior(Distribution):
    """A distribution that PyMC and NumPy have under one name, with its arguments as numbers."""

    family: type[pm.Continuous]
    arguments: tuple[Array, ...]

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.family.__name__

    def logp(self, value: Array, parents: Parameters) -> Array:
        return _logp(self.family, value, *self.arguments)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return getattr(rng, self.label.lower())(*self.arguments, self.start.shape)


def _logp(family: type[pm.Continuous], value: Array, *arguments: Array) -> Array:
    # PyTensor would narrow a bare number to single precision.
    return pm.logp(family.dist(*(np.array(each, float) for each in arguments)), value).sum()


class Dirichlet(Distribution):
    label = "Dirichlet"
    concentration: np.ndarray

    def logp(self, value: Array, parents: Parameters) -> Array:
        return _logp(pm.Dirichlet, value, self.concentration)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return rng.dirichlet(self.concentration)


class Gamma(Distribution):
    label = "Gamma"
    shape: float
    rate: float

    def logp(self, value: Array, parents: Parameters) -> Array:
        return _logp(pm.Gamma, value, self.shape, self.rate)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return rng.gamma(self.shape, 1 / self.rate, self.start.shape)


class OutlierScale(Distribution):
    """The logarithm of its excess over ``OUTLIER_LEAST_SCALE`` has a logistic distribution."""

    label = "LogLogistic"

    def logp(self, value: Array, parents: Parameters) -> Array:
        log_excess = pt.log(value - OUTLIER_LEAST_SCALE)
        return _logp(pm.Logistic, log_excess, OUTLIER_LOG_EXCESS, OUTLIER_LOG_SPREAD) - log_excess

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        log_excess = rng.logistic(OUTLIER_LOG_EXCESS, OUTLIER_LOG_SPREAD, ())
        return OUTLIER_LEAST_SCALE + np.exp(log_excess)


class OutlierOffset(Distribution):
    """Student's t with 2 degrees of freedom, and scale ``outlier_scale * outlier_floor``.

    Without an offset, outliers that all lie to one side would pull the line towards them.
    """

    label = "StudentT"

    def logp(self, value: Array, parents: Parameters) -> Array:
        width = parents["outlier_scale"] * parents["outlier_floor"]
        return _logp(pm.StudentT, value / width, 2) - pt.log(width).sum()

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        width = parents["outlier_scale"] * parents["outlier_floor"]
        return width * rng.standard_t(2, self.start.shape)


class Flat(Distribution):
    label = "Flat"

    @property
    def proper(self) -> bool:
        return False

    def logp(self, value: Array, parents: Parameters) -> Array:
        return value.zeros_like()
