"""The two priors on a covariance matrix, inverse-Wishart and half-t, and its conjugate draw."""

import math

from ..priors import HALF_T_DOF
from .jit import kernel
from .linalg import cholesky, copy, draw_inverse_wishart, invert
from .pointers import Matrix
from .random import gamma
from .state import ON_SCATTER, State

# Matrices nearer to singular than this cannot be inverted in floating point.
WORST_CONDITIONING = 1e-12
SMALLEST_VARIANCE = 1e-26


@kernel
def log_covariance_prior(s: State, prior: int, precision: Matrix, log_det: float) -> float:
    size = s.m if prior == ON_SCATTER else s.p
    half_t = s.half_t_scale[prior]
    if half_t > 0.0:
        log_density = -0.5 * (HALF_T_DOF + 2 * size) * log_det
        for j in range(size):
            rate = HALF_T_DOF * precision[j, j] + 1.0 / (half_t * half_t)
            log_density -= 0.5 * (HALF_T_DOF + size) * math.log(rate)
        return log_density
    scale = s.scatter_prior_scale if prior == ON_SCATTER else s.no_scale
    log_density = -0.5 * (s.prior_dof[prior] + size + 1) * log_det
    for i in range(size):
        for j in range(size):
            log_density -= 0.5 * scale[i, j] * precision[i, j]
    return log_density


@kernel
def keep_if_invertible(s: State, draw: Matrix, cov: Matrix, size: int) -> bool:
    """Move to the draw unless it is numerically singular, which trims the prior very slightly."""
    root = s.matrices[0]
    usable = cholesky(draw, root, size) > WORST_CONDITIONING
    for j in range(size):
        usable = usable and root[j, j] * root[j, j] > SMALLEST_VARIANCE
    if usable:
        copy(draw, cov, size)
    return usable


@kernel
def draw_covariance(s: State, prior: int, outer: Matrix, count: float, cov: Matrix) -> bool:
    """Update ``cov`` from ``count`` deviations whose outer products sum to ``outer``.

    Overwrites ``outer``. Returns False if the draw is singular.
    """
    size = s.m if prior == ON_SCATTER else s.p
    half_t = s.half_t_scale[prior]
    if half_t > 0.0:
        # Huang and Wand (2013): inverse-Wishart given one auxiliary for each variable.
        precision = s.matrices[3]
        invert(s, cov, precision, size)
        for j in range(size):
            rate = HALF_T_DOF * precision[j, j] + 1.0 / (half_t * half_t)
            outer[j, j] += 2.0 * HALF_T_DOF * gamma(s, 0.5 * (HALF_T_DOF + size)) / rate
        dof = count + HALF_T_DOF + size - 1
    else:
        scale = s.scatter_prior_scale if prior == ON_SCATTER else s.no_scale
        for i in range(size):
            for j in range(size):
                outer[i, j] += scale[i, j]
        dof = count + s.prior_dof[prior]
    draw_inverse_wishart(s, outer, dof, size)
    return keep_if_invertible(s, outer, cov, size)
