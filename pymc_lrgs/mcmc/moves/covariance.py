"""Update a covariance matrix C of order k (``size``), by a conjugate draw or through its factor.

C has one of two priors, both in standard units:

    inverse-Wishart, with scale matrix S and ``dof`` degrees of freedom;
    half-t (Huang and Wand 2013), under which each standard deviation is half-t with scale A and
    nu = HALF_T_DOF degrees of freedom.

L is the lower Cholesky factor of C, so that C = L L'. `cholesky` writes L, and returns the least
L_jj^2 / C_jj. `square` writes L L'. `invert_chol` writes C^-1, and returns log |C|. A factorisation
reads only the lower triangle of its matrix. A setting that a prior lacks is read as zero.

A *position* is the vector that an elliptical move samples. C *collapses* if it becomes singular,
which an improper prior allows.
"""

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

# The least L_jj^2 / C_jj. An inverse of such a matrix keeps about four of its sixteen digits.
WORST_CONDITIONING = 1e-12
# The least L_jj^2. A deviation of 1e-13 is near the rounding error of a value of order one.
SMALLEST_VARIANCE = 1e-26
# A move of L may go this much nearer to singular than a conjugate draw may. So a matrix that is
# collapsing still makes the conjugate draw fail, which is how the collapse is noticed.
_FACTOR_LEEWAY = 0.01


class CovariancePrior(Record):
    half_t_scale: float  # A, or zero for an inverse-Wishart prior
    scale: Matrix  # S
    dof: float
    proper: int  # whether it keeps the matrix from collapsing
    is_free: int  # whether the matrix is sampled


def covariance_prior(problem: Problem, name: str, size: int) -> CovariancePrior:
    """Read the prior of the covariance matrix that has this name."""
    half_t_scale = problem.setting(name, "half_t_scale")
    scale = np.array(problem.setting(name, "scale", np.zeros((size, size))))
    return CovariancePrior(
        half_t_scale=half_t_scale,
        scale=scale,
        dof=problem.setting(name, "dof"),
        proper=bool(half_t_scale or scale.any()),
        is_free=name in problem.free,
    )


@inline
def log_covariance_prior(
    prior: CovariancePrior, precision: Matrix, log_det: float, size: int
) -> float:
    """Return log p(C) up to a constant, from C^-1 (``precision``) and log |C|.

    half-t:           p(C) ~ |C|^(-(nu + 2k) / 2) prod_j (nu (C^-1)_jj + 1 / A^2)^(-(nu + k) / 2)
    inverse-Wishart:  p(C) ~ |C|^(-(dof + k + 1) / 2) exp(-tr(S C^-1) / 2)
    """
    half_t_scale = prior.half_t_scale
    if half_t_scale > 0.0:
        log_density = -0.5 * (HALF_T_DOF + 2 * size) * log_det
        for j in range(size):
            rate = HALF_T_DOF * precision[j, j] + 1.0 / (half_t_scale * half_t_scale)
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
    """Draw C given ``count`` normal deviations, whose outer products sum to ``outer``.

        C ~ InverseWishart(outer + S, count + dof)

    The half-t prior is a mixture of inverse-Wisharts, with dof = nu + k - 1 and
    S = 2 nu diag(1 / a). Its auxiliary variables are drawn first (Huang and Wand 2013):

        1 / a_j ~ Gamma(shape (nu + k) / 2, rate nu (C^-1)_jj + 1 / A^2)

    Returns False, and leaves C as it was, if the draw is numerically singular.
    """
    half_t_scale = prior.half_t_scale
    scale = stack_matrix(size, size)
    precision = stack_matrix(size, size)
    for i in range(size):
        for j in range(i + 1):
            scale[i, j] = outer[i, j] + prior.scale[i, j]
    dof = count + prior.dof
    if half_t_scale > 0.0:
        invert(cov, precision, size)
        for j in range(size):
            rate = HALF_T_DOF * precision[j, j] + 1.0 / (half_t_scale * half_t_scale)
            scale[j, j] += 2.0 * HALF_T_DOF * gamma(rng, 0.5 * (HALF_T_DOF + size)) / rate
        dof = count + HALF_T_DOF + size - 1
    draw_inverse_wishart(rng, scale, dof, size)  # overwrites the scale with the draw
    return keep_if_invertible(cov, scale, size)


@inline
def read_factor(position: Writes[Vector], at: int, cov: Matrix, size: int) -> None:
    """Write the entries of L into a position, row by row, from index ``at`` on."""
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
    """Set C = L L' from what `read_factor` wrote, and return log p(L) up to a constant.

    p(L) = p(C) |dC / dL|,   |dC / dL| = 2^k prod_i L_ii^(k - i),   for i = 0, ..., k - 1

    The density is in the entries of L themselves, with no logarithm of the diagonal. It is zero if
    any L_ii is not positive, or if C is nearly singular.
    """
    chol = stack_matrix(size, size)
    precision = stack_matrix(size, size)
    for i in range(size):
        for j in range(i + 1):
            chol[i, j] = position[at]
            at += 1
    square(chol, cov, size)
    log_jacobian = 0.0
    leading_product = 1.0  # L_00 ... L_ii. Each L_ii is in k - i of these products
    for i in range(size):
        least_variance = _FACTOR_LEEWAY * max(WORST_CONDITIONING * cov[i, i], SMALLEST_VARIANCE)
        if chol[i, i] <= 0.0 or chol[i, i] * chol[i, i] < least_variance:
            return -math.inf
        leading_product *= chol[i, i]
        log_jacobian += math.log(leading_product)
    log_det = invert_chol(chol, precision, size)
    return log_jacobian + log_covariance_prior(prior, precision, log_det, size)


class CovarianceFactor(Record):
    """A covariance whose Cholesky factor is among the coordinates of the elliptical move."""

    cov: Matrix
    prior: CovariancePrior
    first_coordinate: int


@kernel
def read_covariance(factor: CovarianceFactor, ellipse: Writes[Ellipse]) -> None:
    """Write L into the ellipse's position."""
    read_factor(ellipse.position, factor.first_coordinate, factor.cov, len(factor.cov))


@kernel
def covariance_logp(factor: Writes[CovarianceFactor], ellipse: Ellipse) -> float:
    """Set C from the ellipse's position, and return log p(L)."""
    size = len(factor.cov)
    return set_from_factor(
        factor.cov, factor.prior, ellipse.position, factor.first_coordinate, size
    )
