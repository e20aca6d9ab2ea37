"""The coordinates of the elliptical slice move, and the prior's density in them.

They are the free coefficients, the scatter's lower Cholesky factor, and the mean and log spread
of each noisy covariate. Changing the last two shifts and stretches the whole population, priors
included, which frees the slope from its tie to the population's width.
"""

import math

from .covariance import SMALLEST_VARIANCE, WORST_CONDITIONING, log_covariance_prior
from .jit import inline, kernel
from .linalg import cholesky, copy, invert, invert_root, square
from .pointers import Vector, flat
from .population import members
from .state import MIXTURE, ON_POPULATION, ON_SCATTER, PROCESS, SCATTER, SINGLE, State

_MEAN, _LOG_SPREAD, _STRETCH, _FLOOR = range(4)


@inline
def _n_covs(s: State) -> int:
    return 1 if s.population == PROCESS else 2 + s.n_components


@kernel
def read_coordinates(s: State, out: Vector) -> None:
    at = s.n_free_coefficients
    for a in range(at):
        out[a] = flat(s.coefficients)[s.free_coefficients[a]]
    if s.column[SCATTER] >= 0:
        cholesky(s.scatter, s.scatter_root, s.m)
        for i in range(s.m):
            for j in range(i + 1):
                out[at] = s.scatter_root[i, j]
                at += 1
    for a in range(s.n_moving_covariates):
        j = s.moving_covariates[a]
        # Weighted by members, since an empty component can be anywhere.
        mean, variance = 0.0, 0.0
        for k in range(s.n_components):
            mean += members(s, k) * s.means[k, j] / s.n
        for k in range(s.n_components):
            deviation = s.means[k, j] - mean
            variance += members(s, k) * (deviation * deviation + s.covs[k, j, j]) / s.n
        if s.population == PROCESS and s.n_components == 1:
            variance = s.spread[j, j]
        out[at] = s.frame[_MEAN, j] = mean
        out[at + 1] = s.frame[_LOG_SPREAD, j] = 0.5 * math.log(variance)
        at += 2


@kernel
def hold_population(s: State) -> None:
    """Save the population that ``write_coordinates`` shifts and stretches."""
    p, precision = s.p, s.matrices[2]
    for i in range((1 + s.n_components) * p):
        flat(s.saved_means)[i] = flat(s.all_means)[i]
    for k in range(_n_covs(s)):
        copy(s.all_covs[k], s.saved_covs[k], p)
    for j in range(p):
        s.frame[_STRETCH, j], s.frame[_FLOOR, j] = 1.0, 0.0
    if s.population == MIXTURE:
        for k in range(s.n_components):
            invert(s, s.covs[k], precision, p)
            for j in range(p):
                s.frame[_FLOOR, j] += s.floor * precision[j, j]


@kernel
def _write_population(s: State, values: Vector, at: int) -> float:
    """Priors below the topmost move with the population, and cancel their own Jacobians."""
    p, frame, log_density = s.p, s.frame, 0.0
    top_mean = s.means[0] if s.population == SINGLE else s.centre
    for a in range(s.n_moving_covariates):
        j = s.moving_covariates[a]
        log_stretch = values[at + 2 * a + 1] - frame[_LOG_SPREAD, j]
        stretch = frame[_STRETCH, j] = math.exp(log_stretch)
        for k in range(1 + s.n_components):
            s.all_means[k, j] = values[at + 2 * a] + stretch * (
                s.saved_means[k, j] - frame[_MEAN, j]
            )
        log_density += (p + 1) * log_stretch - 0.5 * s.top_precision * top_mean[j] * top_mean[j]
        log_density -= 0.5 * frame[_FLOOR, j] / (stretch * stretch)
    for k in range(_n_covs(s)):
        for i in range(p):
            for j in range(p):
                s.all_covs[k, i, j] = s.saved_covs[k, i, j] * (
                    frame[_STRETCH, i] * frame[_STRETCH, j]
                )
    if s.population == MIXTURE:
        for j in range(p):
            log_density -= 0.5 * s.scale_rate * s.scale[j, j]
        return log_density
    log_det = invert(s, s.covs[0] if s.population == SINGLE else s.spread, s.matrices[2], p)
    return log_density + log_covariance_prior(s, ON_POPULATION, s.matrices[2], log_det)


@kernel
def _write_scatter(s: State, values: Vector, at: int) -> float:
    m, root, jacobian = s.m, s.scatter_root, 0.0
    for i in range(m):
        for j in range(i + 1):
            root[i, j] = values[at]
            at += 1
    square(root, s.scatter, m)
    leading = 1.0
    for i in range(m):
        # Looser than the conjugate draw's bounds, so that a collapse still shows itself there.
        least = 0.01 * max(WORST_CONDITIONING * s.scatter[i, i], SMALLEST_VARIANCE)
        if root[i, i] <= 0.0 or root[i, i] * root[i, i] < least:
            return -math.inf
        leading *= root[i, i]
        jacobian += math.log(leading)
    log_det = invert_root(s, root, s.matrices[2], m)
    return jacobian + log_covariance_prior(s, ON_SCATTER, s.matrices[2], log_det)


@kernel
def write_line(s: State, values: Vector) -> float:
    """``write_coordinates`` for the coefficients and the scatter alone."""
    coefficients, at, log_density = flat(s.coefficients), s.n_free_coefficients, 0.0
    for a in range(at):
        coefficients[s.free_coefficients[a]] = values[a]
    size = s.m * (1 + s.p)
    for a in range(size):
        pull = 0.0
        for b in range(size):
            pull += s.coefficient_precision[a, b] * (coefficients[b] - s.coefficient_mean[b])
        log_density -= 0.5 * pull * (coefficients[a] - s.coefficient_mean[a])
    if s.column[SCATTER] >= 0:
        log_density += _write_scatter(s, values, at)
    return log_density


@inline
def write_coordinates(s: State, values: Vector) -> float:
    """Move the state there. Returns the log prior, Jacobian included, up to a constant."""
    log_density = write_line(s, values)
    if s.n_moving_covariates and log_density > -math.inf:
        log_density += _write_population(s, values, s.n_coordinates - 2 * s.n_moving_covariates)
    return log_density
