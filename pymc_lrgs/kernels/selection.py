"""Each point's chance of being selected, given its limit and its measured ``given`` covariates z.

    P(selected | z) = sum_g w_g N_g(z) Phi(margin_g(z)) / sum_g w_g N_g(z)

In group g, the response less the limit is normal given z, and the margin is its mean over its
standard deviation. If z is every covariate and is exact, the margin is the same in each component,
and the population drops out.

Points that agree in all of this share a threshold. Its rows are the limit, a count, the q values
of z, q flags for those that were measured, and the lower triangle of the errors of z and the
response, with the cut's width added to the last.
"""

import math

from .gaussian import error_row, group_weight, scatter_variance
from .jit import inline, kernel
from .lanes import Lanes, repeat, smaller, sqrt, total, where
from .pointers import LaneVector
from .special import exp, log, normal_cdf
from .state import State

_LIMIT, _COUNT, _VALUES = range(3)


@inline
def _at_exact_covariates(s: State, threshold: LaneVector) -> tuple[Lanes, Lanes]:
    """The response's mean, and its variance apart from the scatter."""
    line, p = s.coefficients[s.selected], s.p
    mean = repeat(line[0])
    for j in range(p):
        mean += line[1 + j] * (threshold[_VALUES + j] + s.offset[j])
    return mean, threshold[error_row(_VALUES + 2 * p, p, p)]


@inline
def _in_component(s: State, threshold: LaneVector, k: int) -> tuple[Lanes, Lanes, Lanes]:
    """The same in one component, and the score of z there."""
    p, q, line, cov = s.p, s.n_given, s.coefficients[s.selected], s.covs[k]
    system, residual, errors = s.system, s.residual, _VALUES + 2 * s.n_given
    level, variance = line[0], 0.0
    for i in range(p):
        level += line[1 + i] * (s.means[k, i] + s.offset[i])
        for j in range(p):
            variance += line[1 + i] * cov[i, j] * line[1 + j]
    residual[q], system[q, q] = -level, variance + threshold[error_row(errors, q, q)]
    for a in range(q):
        i, shared = s.given[a], 0.0
        for j in range(p):
            shared += line[1 + j] * cov[i, j]
        residual[a] = threshold[_VALUES + a] - s.means[k, i]
        system[q, a] = shared + threshold[error_row(errors, q, a)]
        for b in range(a + 1):
            system[a, b] = cov[i, s.given[b]] + threshold[error_row(errors, a, b)]
    score, determinant = repeat(0.0), repeat(1.0)
    for a in range(q):
        seen = threshold[_VALUES + q + a]
        pivot = where(seen, system[a, a], 1.0)
        inverse = seen / pivot
        score += residual[a] * inverse * residual[a]
        determinant *= pivot
        for i in range(a + 1, q + 1):
            gain = system[i, a] * inverse
            residual[i] -= gain * residual[a]
            for j in range(a + 1, i + 1):
                system[i, j] -= gain * system[j, a]
    if q and s.n_components > 1:
        score += log(determinant)
    return -residual[q], system[q, q], score


@inline
def _chance(s: State, b: int, n_components: int) -> Lanes:
    weighted = s.n_given > 0 and n_components > 1
    best, chance, weights = repeat(math.inf), repeat(0.0), repeat(0.0)
    for k in range(n_components if weighted else 0):
        best = smaller(s.given_score[k, b], best)
    for k in range(n_components):
        density = exp(0.5 * (best - s.given_score[k, b])) if weighted else repeat(1.0)
        for g in range(k * s.n_widths, (k + 1) * s.n_widths):
            weights += group_weight(s, g) * density
            chance += group_weight(s, g) * density * s.chance[g, b]
    return chance / weights


@kernel
def log_selection(s: State, first: int, last: int) -> float:
    """Sum of the log chances. Only groups first to last have changed since the last call."""
    n_components, n_widths = s.n_components if s.population_selected else 1, s.n_widths
    result, lost = repeat(0.0), repeat(0.0)
    for b in range(s.n_threshold_blocks):
        threshold = s.thresholds[b]
        for k in range(first // n_widths, min(last // n_widths, n_components)):
            if s.population_selected:
                mean, variance, s.given_score[k, b] = _in_component(s, threshold, k)
            else:
                mean, variance = _at_exact_covariates(s, threshold)
            margin = s.selected_side * (mean - threshold[_LIMIT])
            for g in range(k * n_widths, (k + 1) * n_widths):
                spread = sqrt(variance + scatter_variance(s, g, s.selected))
                s.chance[g, b] = normal_cdf(margin / spread)
        chance = _chance(s, b, n_components)
        result += threshold[_COUNT] * log(chance)
        lost += threshold[_COUNT] * (1.0 - (chance > 1e-250))
    return math.inf if total(lost) > 0.0 else total(result)
