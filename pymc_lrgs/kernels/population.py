"""Conjugate draws of the mixture's components and of the priors they share (Kelly 2007)."""

from .covariance import draw_covariance, keep_if_invertible
from .jit import inline, kernel
from .linalg import copy, draw_inverse_wishart, draw_normal, invert
from .pointers import Matrix, Vector, flat
from .random import gamma, uniform
from .state import (
    CENTRE,
    COVS,
    MEANS,
    MIXTURE,
    ON_POPULATION,
    POPULATION_COLLAPSED,
    SCALE,
    SINGLE,
    SPREAD,
    TOO_FEW_CLUSTERS,
    WEIGHTS,
    State,
)


@inline
def members(s: State, k: int) -> int:
    return s.group_size[k] if s.n_widths == 1 else s.group_size[2 * k] + s.group_size[2 * k + 1]


@kernel
def _draw_mean(s: State, mean: Vector, cov: Matrix, count: int, excess: Vector, top: bool) -> None:
    """Update a mean from ``count`` draws of N(mean, cov), whose deviations sum to ``excess``.

    Its prior is the topmost one, or else N(centre, spread).
    """
    p, precision, prior, change = s.p, s.matrices[2], s.matrices[3], s.vectors[0]
    invert(s, cov, precision, p)
    if not top:
        invert(s, s.spread, prior, p)
    for i in range(p):
        pull = 0.0
        for j in range(p):
            if top:
                prior[i, j] = s.top_precision if i == j else 0.0
            pull += precision[i, j] * excess[j]
            pull += prior[i, j] * ((0.0 if top else s.centre[j]) - mean[j])
            precision[i, j] = count * precision[i, j] + prior[i, j]
        change[i] = pull
    draw_normal(s, precision, change, p)
    for i in range(p):
        mean[i] += change[i]


@kernel
def _draw_shared_cov(s: State, outer: Matrix, count: int, floor: float, cov: Matrix) -> None:
    """Update a covariance whose prior is inverse-Wishart with the shared scale."""
    for i in range(s.p):
        outer[i, i] += floor
        for j in range(i + 1):
            outer[i, j] += s.scale[i, j]
    draw_inverse_wishart(s, outer, float(count + s.p), s.p)
    # A nearly empty component is now and then singular by chance, which is no collapse.
    if not keep_if_invertible(s, outer, cov, s.p) and count > s.p and s.floor == 0.0:
        for j in range(s.p):
            if s.scale[j, j] < 1e-12:
                s.failure = POPULATION_COLLAPSED


@kernel
def draw_components(s: State) -> None:
    single, outer = s.population == SINGLE, s.matrices[2]
    weight_sum = 0.0
    for k in range(s.n_components):
        count = members(s, k)
        if s.column[COVS] >= 0:
            copy(s.member_outer[k], outer, s.p)
            if not single:
                _draw_shared_cov(s, outer, count, s.floor, s.covs[k])
            elif not draw_covariance(s, ON_POPULATION, outer, float(count), s.covs[k]):
                s.failure = POPULATION_COLLAPSED if s.top_precision == 0.0 else s.failure
        if s.column[MEANS] >= 0:
            _draw_mean(s, s.means[k], s.covs[k], count, s.member_sum[k], single)
        if s.column[WEIGHTS] >= 0:
            s.weights[k] = gamma(s, s.weight_prior[k] + count)
        weight_sum += s.weights[k]
    for k in range(s.n_components):
        s.weights[k] /= weight_sum


@kernel
def _draw_scale(s: State) -> None:
    p, rate, precision = s.p, s.matrices[2], s.matrices[3]
    for i in range(p):
        for j in range(p):
            rate[i, j] = s.scale_rate if i == j else 0.0
    children = s.n_components + s.spread_linked
    for k in range(children):
        invert(s, s.covs[k] if k < s.n_components else s.spread, precision, p)
        for i in range(p):
            for j in range(p):
                rate[i, j] += precision[i, j]
    draw_inverse_wishart(s, rate, (children + 1) * p + 1.0, p)
    invert(s, rate, rate, p)
    keep_if_invertible(s, rate, s.scale, p)


@kernel
def draw_hierarchy(s: State) -> None:
    """Centre, spread and scale. The first two are the Dirichlet process's base distribution."""
    p, outer, excess = s.p, s.matrices[2], s.vectors[1]
    count = s.n_components * s.means_linked
    for i in range(p):
        excess[i] = 0.0
        for j in range(i + 1):
            outer[i, j] = 0.0
        for k in range(count):
            deviation = s.means[k, i] - s.centre[i]
            excess[i] += deviation
            for j in range(i + 1):
                outer[i, j] += deviation * (s.means[k, j] - s.centre[j])
    if s.column[SPREAD] >= 0:
        if s.population == MIXTURE:
            _draw_shared_cov(s, outer, count, 0.0, s.spread)
        elif s.top_precision == 0.0 and count <= p:
            s.failure = TOO_FEW_CLUSTERS
        else:
            draw_covariance(s, ON_POPULATION, outer, float(count), s.spread)
    if s.column[CENTRE] >= 0:
        _draw_mean(s, s.centre, s.spread, count, excess, True)
    if s.column[SCALE] >= 0:
        _draw_scale(s)


@kernel
def _swap(a: Vector, b: Vector, size: int) -> None:
    for i in range(size):
        a[i], b[i] = b[i], a[i]


@kernel
def shuffle_components(s: State) -> None:
    """Labels mean nothing, and chains that agree on that pass R-hat."""
    for k in range(1, s.n_components):
        other = k - int((1.0 - uniform(s)) * (k + 1))
        s.weights[k], s.weights[other] = s.weights[other], s.weights[k]
        _swap(s.means[k], s.means[other], s.p)
        _swap(flat(s.covs[k]), flat(s.covs[other]), s.p * s.p)
