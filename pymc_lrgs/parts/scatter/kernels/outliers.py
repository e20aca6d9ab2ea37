"""The scatter as a core and outliers: its parameters and their priors, in standard units.

A point's residual from the relation comes from one of two scatter components:

    core      weight 1 - fraction   N(0, Sigma)
    outliers  weight fraction       N(offset, scale^2 (OUTLIER_CORE_SHARE Sigma + diag(floor^2)))

The offset and the floor have an entry for each of the m responses. The floor is a constant, about
the size of a typical residual, which keeps the outliers wide even if Sigma is tiny. Each prior is
stated at its function, and every log density here leaves out a constant.

OUTLIER_CORE_SHARE is a small constant, so that the outliers say little about Sigma.

The line stores a scatter component's covariance as multiplier * Sigma + extra. The core keeps a
multiplier of 1, and an extra and an offset of 0.

The fraction and the scale have their log priors given as densities of their unconstrained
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
    OUTLIER_LEAST_SCALE,
    OUTLIER_LOG_EXCESS,
    OUTLIER_LOG_SPREAD,
    OUTLIER_ODDS,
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
    fraction_is_free: int
    scale_is_free: int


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
def log_scale_prior(outliers: Outliers) -> float:
    """Return the log density of u = log(scale - OUTLIER_LEAST_SCALE), which is logistic.

    p(u) is proportional to exp(-z) / (1 + exp(-z))^2,  z = |u - location| / spread

    The location is OUTLIER_LOG_EXCESS, and the spread is OUTLIER_LOG_SPREAD. The prior is stated in
    u, so there is no Jacobian.
    """
    log_excess = math.log(outliers.scale - OUTLIER_LEAST_SCALE)
    z = abs(log_excess - OUTLIER_LOG_EXCESS) / OUTLIER_LOG_SPREAD
    return -z - 2.0 * math.log(1.0 + math.exp(-z))


@inline
def log_offset_prior(outliers: Outliers, prior: OutlierPrior) -> float:
    """Return log p(offset | scale). Each t = offset / (scale floor) is Student's t with 2 dof.

    p(offset_r | scale) is proportional to (2 + t_r^2)^(-3/2) / scale
    """
    log_density = 0.0
    for r in range(prior.n_offsets):
        t = outliers.offset[r] / (outliers.scale * outliers.floor[r])
        log_density -= 1.5 * math.log(2.0 + t * t) + math.log(outliers.scale)
    return log_density


@kernel
def log_outlier_prior(outliers: Outliers, prior: OutlierPrior) -> float:
    """Return the joint log prior in unconstrained coordinates, by which modes are compared.

    An offset's coordinate is u = arcsinh(offset / floor), and so its Jacobian is

        d offset / du = sqrt(floor^2 + offset^2).
    """
    log_density = log_offset_prior(outliers, prior)
    for r in range(prior.n_offsets):
        floor = outliers.floor[r]
        offset = outliers.offset[r]
        log_density += 0.5 * math.log(floor * floor + offset * offset)
    if prior.fraction_is_free:
        log_density += log_fraction_prior(outliers)
    if prior.scale_is_free:
        log_density += log_scale_prior(outliers)
    return log_density
