"""Conjugate draws of the scatter and the coefficients (Mantz 2016, sections 3.1.3 and 3.1.4)."""

from ..priors import OUTLIER_ODDS
from .covariance import draw_covariance
from .jit import kernel
from .linalg import draw_normal, invert
from .pointers import flat
from .random import beta
from .state import ON_SCATTER, SCATTER_COLLAPSED, State


@kernel
def draw_scatter(s: State) -> None:
    outer, skip = s.matrices[2], 1 + s.p
    for i in range(s.m):
        for j in range(i + 1):
            outer[i, j] = s.moments[skip + i, skip + j]
    usable = draw_covariance(s, ON_SCATTER, outer, float(s.n), s.scatter)
    improper = s.half_t_scale[ON_SCATTER] == 0.0 and s.scatter_prior_scale[0, 0] == 0.0
    if improper and not usable:
        s.failure = SCATTER_COLLAPSED


@kernel
def draw_coefficients(s: State) -> None:
    """Draws their change, because the statistics are those of the current residuals."""
    width, free, count = 1 + s.p, s.free_coefficients, s.n_free_coefficients
    coefficients, moments = flat(s.coefficients), s.moments
    scatter_precision, precision, change = s.matrices[2], s.wide_matrix, s.vectors[0]
    invert(s, s.scatter, scatter_precision, s.m)
    for a in range(count):
        r, i = free[a] // width, free[a] % width
        prior = s.coefficient_precision[free[a]]
        pull = 0.0
        for t in range(s.m):
            pull += scatter_precision[r, t] * moments[width + t, i]
        for b in range(s.m * width):
            pull += prior[b] * (s.coefficient_mean[b] - coefficients[b])
        change[a] = pull
        for b in range(a + 1):
            t, j = free[b] // width, free[b] % width
            design = moments[max(i, j), min(i, j)]
            precision[a, b] = scatter_precision[r, t] * design + prior[free[b]]
    draw_normal(s, precision, change, count)
    for a in range(count):
        coefficients[free[a]] += change[a]


@kernel
def count_outliers(s: State) -> int:
    count = 0
    for k in range(s.n_components):
        count += s.group_size[2 * k + 1]
    return count


@kernel
def draw_outlier_fraction(s: State) -> None:
    count = count_outliers(s)
    s.outlier_fraction = beta(s, 1.0 + count, OUTLIER_ODDS + s.n - count)
