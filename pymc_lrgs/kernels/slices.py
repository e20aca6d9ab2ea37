"""Slice moves (Neal 2003) along one direction at a time, with the true values integrated out.

Selection leaves no conjugate draw for the population, and the outliers' scale never has one.
A component's width has one, but it crawls when the errors are wider than the component.
"""

import math

from ..priors import OUTLIER_LEAST_SCALE, OUTLIER_LOG_EXCESS, OUTLIER_LOG_SPREAD, OUTLIER_ODDS
from .covariance import WORST_CONDITIONING, log_covariance_prior
from .ellipse import MOST_SHRINKS
from .jit import inline, kernel
from .likelihood import log_likelihood
from .linalg import cholesky, copy, invert_root
from .population import members
from .random import uniform
from .regression import count_outliers
from .state import (
    COVS,
    MEANS,
    ON_POPULATION,
    OUTLIER_FRACTION,
    OUTLIER_SCALE,
    SINGLE,
    WEIGHTS,
    State,
)


@kernel
def _shift_mean(s: State, k: int, j: int, value: float) -> float:
    s.means[k, j] = value
    if s.population == SINGLE:
        return -0.5 * s.top_precision * value * value
    cholesky(s.spread, s.matrices[0], s.p)
    invert_root(s, s.matrices[0], s.matrices[2], s.p)
    form = 0.0
    for a in range(s.p):
        for b in range(s.p):
            form += (
                (s.means[k, a] - s.centre[a]) * s.matrices[2, a, b] * (s.means[k, b] - s.centre[b])
            )
    return -0.5 * form


@kernel
def _deform_cov(s: State, k: int, i: int, j: int, step: float) -> float:
    """Stretch covariate i by exp(step) if j is i; otherwise add step times covariate j to it."""
    p, cov, saved, precision = s.p, s.covs[k], s.saved_covs[0], s.matrices[2]
    amount = math.exp(step) - 1.0 if i == j else step
    copy(saved, cov, p)
    for a in range(p):
        cov[i, a] = cov[a, i] = saved[i, a] + amount * saved[j, a]
    cov[i, i] += amount * (saved[i, j] + amount * saved[j, j])
    if not cholesky(cov, s.matrices[0], p) > 0.01 * WORST_CONDITIONING:
        return -math.inf
    log_det = invert_root(s, s.matrices[0], precision, p)
    log_density = (p + 1) * step if i == j else 0.0
    if s.population == SINGLE:
        return log_density + log_covariance_prior(s, ON_POPULATION, precision, log_det)
    for a in range(p):
        log_density -= 0.5 * s.floor * precision[a, a]
        for b in range(p):
            log_density -= 0.5 * s.scale[a, b] * precision[a, b]
    return log_density - (p + 0.5) * log_det


@kernel
def _tilt_weights(s: State, k: int, step: float) -> float:
    factor, log_density = math.exp(step), 0.0
    norm = 1.0 + (factor - 1.0) * s.saved_weights[k]
    for a in range(s.n_components):
        s.weights[a] = s.saved_weights[a] * (factor if a == k else 1.0) / norm
        log_density += (s.weight_prior[a] + members(s, a)) * math.log(s.weights[a])
    return log_density


@inline
def log_outlier_scale_prior(s: State) -> float:
    """Logistic, in the logarithm of the scale's excess over its least value."""
    log_excess = math.log(s.outlier_scale - OUTLIER_LEAST_SCALE)
    distance = abs(log_excess - OUTLIER_LOG_EXCESS) / OUTLIER_LOG_SPREAD
    return -distance - 2.0 * math.log(1.0 + math.exp(-distance))


@kernel
def _place(s: State, block: int, k: int, i: int, j: int, value: float) -> float:
    """Move along a direction. Returns the log prior there, Jacobian and labels included."""
    if block == MEANS:
        return _shift_mean(s, k, i, value)
    if block == COVS:
        return _deform_cov(s, k, i, j, value)
    if block == WEIGHTS:
        return _tilt_weights(s, k, value)
    if block == OUTLIER_SCALE:
        s.outlier_scale = OUTLIER_LEAST_SCALE + math.exp(value)
        return log_outlier_scale_prior(s)
    s.outlier_fraction = 1.0 / (1.0 + math.exp(-value))
    log_core = -math.log(1.0 + math.exp(value))
    return (1 + count_outliers(s)) * value + (1.0 + OUTLIER_ODDS + s.n) * log_core


@kernel
def _slice(s: State, block: int, k: int, i: int, j: int) -> None:
    # A bracket's width may depend on anything that the move itself leaves unchanged.
    start, width = 0.0, 3.0
    first, last = k * s.n_widths, (k + 1) * s.n_widths
    if block == MEANS:
        start = s.means[k, i]
        width = 8.0 * math.sqrt(s.covs[k, i, i] / (1.0 + 0.25 * members(s, k)))
    elif block == COVS:
        copy(s.covs[k], s.saved_covs[0], s.p)
        width = min(4.0, 16.0 / math.sqrt(1.0 + members(s, k)))
        if i != j:
            cov = s.covs[k]
            width *= math.sqrt((cov[i, i] - cov[i, j] * cov[i, j] / cov[j, j]) / cov[j, j])
    elif block == WEIGHTS:
        last = first
        for a in range(s.n_components):
            s.saved_weights[a] = s.weights[a]
    elif block == OUTLIER_SCALE:
        start, last = math.log(s.outlier_scale - OUTLIER_LEAST_SCALE), s.n_components * 2
    else:
        start, last = math.log(s.outlier_fraction / (1.0 - s.outlier_fraction)), first
    low = start - width * uniform(s)
    high, value, level = low + width, start, 0.0
    for shrink in range(MOST_SHRINKS + 1):
        height = _place(s, block, k, i, j, value) + log_likelihood(s, first, last)
        if shrink == 0:
            level = height + math.log(uniform(s))
        elif height > level:
            return
        else:
            low, high = (value, high) if value < start else (low, value)
        value = low + (high - low) * uniform(s) if shrink < MOST_SHRINKS - 1 else start


@kernel
def move_along_directions(s: State) -> None:
    selection = s.population_selected
    if s.n_threshold_blocks:
        log_likelihood(s, 0, s.n_components * s.n_widths)  # fills every group's chances
    # The labels limit how fast widths mix, so one component a sweep is enough.
    stretched = int((1.0 - uniform(s)) * s.n_components) if s.stretch_components else -1
    for k in range(s.n_components):
        for i in range(s.p):
            if selection and s.column[MEANS] >= 0:
                _slice(s, MEANS, k, i, i)
            if s.column[COVS] >= 0:
                for j in range(i + 1):
                    if selection or (i == j and k == stretched):
                        _slice(s, COVS, k, i, j)
        if selection and s.column[WEIGHTS] >= 0:
            _slice(s, WEIGHTS, k, 0, 0)
    if s.n_threshold_blocks and s.column[OUTLIER_FRACTION] >= 0:
        _slice(s, OUTLIER_FRACTION, 0, 0, 0)
    if s.column[OUTLIER_SCALE] >= 0:
        _slice(s, OUTLIER_SCALE, 0, 0, 0)
