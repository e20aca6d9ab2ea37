"""The two priors on a covariance matrix, inverse-Wishart and half-t, and its conjugate draw."""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.linalg import (
    cholesky,
    copy,
    dot,
    draw_inverse_wishart,
    invert,
    invert_chol,
    square,
    stack_matrix,
)
from pymc_lrgs.jit.pointers import Matrix, Vector, Writes, flat
from pymc_lrgs.jit.random import Stream, gamma
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.priors import HALF_T_DOF

# Matrices nearer to singular than this cannot be inverted in floating point.
WORST_CONDITIONING = 1e-12
SMALLEST_VARIANCE = 1e-26


class CovariancePrior(Record):
    half_t_scale: float  # zero for an inverse-Wishart prior
    scale: Matrix
    dof: float
    proper: int  # whether it keeps the matrix from collapsing
    is_free: int  # whether the matrix is sampled


def covariance_prior(problem: Problem, name: str, size: int) -> CovariancePrior:
    half_t = problem.setting(name, "half_t_scale")
    scale = np.array(problem.setting(name, "scale", np.zeros((size, size))))
    dof, free = problem.setting(name, "dof"), name in problem.free
    proper = bool(half_t or scale.any())
    return CovariancePrior(half_t_scale=half_t, scale=scale, dof=dof, proper=proper, is_free=free)


@inline
def log_covariance_prior(
    prior: CovariancePrior, precision: Matrix, log_det: float, size: int
) -> float:
    """Return the log density up to a constant, from the matrix's inverse and log determinant."""
    half_t = prior.half_t_scale
    if half_t > 0.0:
        log_density = -0.5 * (HALF_T_DOF + 2 * size) * log_det
        for j in range(size):
            rate = HALF_T_DOF * precision[j, j] + 1.0 / (half_t * half_t)
            log_density -= 0.5 * (HALF_T_DOF + size) * math.log(rate)
        return log_density
    trace = dot(flat(prior.scale), flat(precision), size * size)
    return -0.5 * ((prior.dof + size + 1) * log_det + trace)


@inline
def keep_if_invertible(cov: Writes[Matrix], draw: Matrix, size: int) -> bool:
    """Move to the draw unless it is numerically singular, which trims the prior very slightly."""
    chol = stack_matrix(size, size)
    usable = cholesky(draw, chol, size) > WORST_CONDITIONING
    for j in range(size):
        usable = usable and chol[j, j] * chol[j, j] > SMALLEST_VARIANCE
    if usable:
        copy(flat(draw), flat(cov), size * size)
    return usable


@inline
def draw_covariance(
    rng: Writes[Stream],
    cov: Writes[Matrix],
    prior: CovariancePrior,
    outer: Matrix,
    count: float,
    size: int,
) -> bool:
    """Draw it given ``count`` deviations with summed outer products ``outer``. False if singular.

        cov ~ InverseWishart(outer + scale, count + dof)

    The half-t prior is inverse-Wishart with dof = nu + size - 1 and scale = 2 nu diag(1 / a), where
    1 / a_j ~ Gamma((nu + size) / 2, nu inverse(cov)_jj + 1 / A^2) (Huang and Wand 2013).
    """
    half_t = prior.half_t_scale
    scale, precision = stack_matrix(size, size), stack_matrix(size, size)
    for i in range(size):
        for j in range(i + 1):
            scale[i, j] = outer[i, j] + prior.scale[i, j]
    dof = count + prior.dof
    if half_t > 0.0:
        invert(cov, precision, size)
        for j in range(size):
            rate = HALF_T_DOF * precision[j, j] + 1.0 / (half_t * half_t)
            scale[j, j] += 2.0 * HALF_T_DOF * gamma(rng, 0.5 * (HALF_T_DOF + size)) / rate
        dof = count + HALF_T_DOF + size - 1
    draw_inverse_wishart(rng, scale, dof, size)
    return keep_if_invertible(cov, scale, size)


@inline
def read_factor(position: Writes[Vector], at: int, cov: Matrix, size: int) -> None:
    """Write the lower Cholesky factor's entries into a position, from ``at`` on."""
    chol = stack_matrix(size, size)
    cholesky(cov, chol, size)
    for i in range(size):
        for j in range(i + 1):
            position[at] = chol[i, j]
            at += 1


@inline
def set_from_factor(
    cov: Writes[Matrix], prior: CovariancePrior, position: Vector, at: int, size: int
) -> float:
    """Do the reverse. Returns the log prior, Jacobian included."""
    jacobian, leading = 0.0, 1.0
    chol, precision = stack_matrix(size, size), stack_matrix(size, size)
    for i in range(size):
        for j in range(i + 1):
            chol[i, j] = position[at]
            at += 1
    square(chol, cov, size)
    for i in range(size):
        # Looser than the conjugate draw's bounds, so that a collapse still shows itself there.
        least = 0.01 * max(WORST_CONDITIONING * cov[i, i], SMALLEST_VARIANCE)
        if chol[i, i] <= 0.0 or chol[i, i] * chol[i, i] < least:
            return -math.inf
        leading *= chol[i, i]
        jacobian += math.log(leading)
    log_det = invert_chol(chol, precision, size)
    return jacobian + log_covariance_prior(prior, precision, log_det, size)


class CovarianceFactor(Record):
    """A covariance whose Cholesky factor is among the coordinates of the elliptical move."""

    cov: Matrix
    prior: CovariancePrior
    first_coordinate: int


@kernel
def read_covariance(own: CovarianceFactor, ellipse: Writes[Ellipse]) -> None:
    read_factor(ellipse.position, own.first_coordinate, own.cov, len(own.cov))


@kernel
def covariance_logp(own: Writes[CovarianceFactor], ellipse: Ellipse) -> float:
    return set_from_factor(own.cov, own.prior, ellipse.position, own.first_coordinate, len(own.cov))
