"""The scatter as a core and outliers: its parameters and their priors, in standard units.

A point's residual from the relation comes from one of two scatter components:

    core      weight 1 - fraction   N(0, Sigma)
    outliers  weight fraction       N(offset, scale^2 (OUTLIER_CORE_SHARE Sigma + diag(floor^2)))

The offset and the floor have an entry for each of the m responses. Each prior is stated at its
function, and every log density here leaves out a constant.

OUTLIER_CORE_SHARE is a small constant, so that the outliers say little about Sigma.

The line stores a scatter component's covariance as multiplier * Sigma + extra. The core keeps a
multiplier of 1, and an extra and an offset of 0.

The fraction, scale and floor have their log priors given as densities of their unconstrained
coordinates, each of which is called u at its function. `log_offset_prior` is instead a density of
the offset itself, and `log_outlier_prior` adds its Jacobian.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.pointers import Vector, Writes
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.records.line import Line
from pymc_lrgs.parts.scatter.priors import (
    OUTLIER_CORE_SHARE,
    OUTLIER_FLOOR_MEDIAN,
    OUTLIER_FLOOR_SPREAD,
    OUTLIER_LEAST_SCALE,
    OUTLIER_LOG_EXCESS,
    OUTLIER_LOG_SPREAD,
    OUTLIER_ODDS,
    OUTLIER_OFFSET_FLOOR,
)

# The two scatter components.
CORE = 0
OUTLYING = 1
N_SCATTER_COMPONENTS = 2


class Outliers(Record):
    line: Line  # whose scatter components follow from the rest
    fraction: float
    scale: float
    offset: Vector  # (m,)
    floor: Vector  # (m,)


class OutlierPrior(Record):
    """Which of the priors are in the model."""

    n_offsets: int  # m if the offsets have a prior in the model, and else zero
    offset_step: Vector  # (n_offsets,): of their unconstrained coordinates
    fraction_is_free: int
    scale_is_free: int
    floor_is_free: int


@kernel
def set_scatter_components(outliers: Writes[Outliers]) -> None:
    """Bring the line's scatter components up to date, as every change of a parameter must."""
    line = outliers.line
    line.scatter_weights[CORE] = 1.0 - outliers.fraction
    line.scatter_weights[OUTLYING] = outliers.fraction
    line.scatter_multipliers[OUTLYING] = OUTLIER_CORE_SHARE * outliers.scale * outliers.scale
    for r in range(line.m):
        scaled_floor = outliers.scale * outliers.floor[r]
        line.scatter_offsets[OUTLYING, r] = outliers.offset[r]
        line.scatter_extras[OUTLYING, r, r] = scaled_floor * scaled_floor


@inline
def log_fraction_prior(outliers: Outliers) -> float:
    """Return the log density of u = logit(f), where the fraction f is Beta(1, OUTLIER_ODDS).

    p(u) = p(f) df/du is proportional to (1 - f)^(OUTLIER_ODDS - 1) f (1 - f)
    """
    return math.log(outliers.fraction) + OUTLIER_ODDS * math.log(1.0 - outliers.fraction)


@inline
def _log_logistic(deviation: float, spread: float) -> float:
    """Return the log density of a logistic variable, at this deviation from its location.

    p is proportional to exp(-z) / (1 + exp(-z))^2,  z = |deviation| / spread
    """
    z = abs(deviation) / spread
    return -z - 2.0 * math.log(1.0 + math.exp(-z))


@inline
def log_scale_prior(outliers: Outliers) -> float:
    """Return the log density of u = log(scale - OUTLIER_LEAST_SCALE), which is logistic.

    Its location is OUTLIER_LOG_EXCESS. The prior is stated in u, so there is no Jacobian.
    """
    log_excess = math.log(outliers.scale - OUTLIER_LEAST_SCALE)
    return _log_logistic(log_excess - OUTLIER_LOG_EXCESS, OUTLIER_LOG_SPREAD)


@inline
def log_floor_prior(outliers: Outliers, prior: OutlierPrior) -> float:
    """Return the log density of u = log(floor), if that is sampled. It is logistic."""
    log_density = 0.0
    if prior.floor_is_free:
        for r in range(outliers.line.m):
            deviation = math.log(outliers.floor[r] / OUTLIER_FLOOR_MEDIAN)
            log_density += _log_logistic(deviation, OUTLIER_FLOOR_SPREAD)
    return log_density


@inline
def log_offset_prior(outliers: Outliers, prior: OutlierPrior) -> float:
    """Return log p(offset | scale, floor). Each offset / width is Student's t with 2 dof.

    p is proportional to (2 + t^2)^(-3/2) / width,  width = scale (floor + OUTLIER_OFFSET_FLOOR)
    """
    log_density = 0.0
    for r in range(prior.n_offsets):
        width = outliers.scale * (outliers.floor[r] + OUTLIER_OFFSET_FLOOR)
        t = outliers.offset[r] / width
        log_density -= 1.5 * math.log(2.0 + t * t) + math.log(width)
    return log_density


@kernel
def log_outlier_prior(outliers: Outliers, prior: OutlierPrior) -> float:
    """Return the joint log prior in unconstrained coordinates, by which modes are compared.

    An offset's coordinate is u = arcsinh(offset / step), and so its Jacobian is

        d offset / du = sqrt(step^2 + offset^2).
    """
    log_density = log_offset_prior(outliers, prior) + log_floor_prior(outliers, prior)
    for r in range(prior.n_offsets):
        step = prior.offset_step[r]
        offset = outliers.offset[r]
        log_density += 0.5 * math.log(step * step + offset * offset)
    if prior.fraction_is_free:
        log_density += log_fraction_prior(outliers)
    if prior.scale_is_free:
        log_density += log_scale_prior(outliers)
    return log_density
