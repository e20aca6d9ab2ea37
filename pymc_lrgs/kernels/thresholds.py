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

import numpy as np

from ..simd.jit import inline, kernel
from ..simd.lanes import WIDTH, Lanes, repeat, smaller, sqrt, total, where
from ..simd.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Writes,
    lane_array,
    stack_lane_matrix,
    stack_lane_vector,
    write_row,
)
from ..simd.records import Fixed, Record
from ..simd.special import exp, log, log_add, log_normal_cdf, normal_cdf
from .condense import condense
from .gaussian import eliminate
from .line import Components, Line, group_weight, scatter_mean, scatter_variance
from .parts import Parts
from .points import error_row

LIMIT, COUNT, VALUES = range(3)


class Thresholds(Record):
    blocks: LaneMatrix
    response: int
    side: float
    p: Fixed
    q: Fixed
    given: Integers
    by_component: Fixed  # the chance depends on the population
    # Kept from call to call, so that a move of one component recomputes only its own.
    margin: LaneMatrix  # by group and block
    chance: LaneMatrix
    score: LaneMatrix  # -2 log N(z), by component and block


@inline
def _at_exact_covariates(cut: Thresholds, line: Line, threshold: LaneVector) -> tuple[Lanes, Lanes]:
    """The response's mean, and its variance apart from the scatter."""
    own, p = line.coefficients[cut.response], cut.p
    mean = repeat(own[0])
    for j in range(p):
        mean += own[1 + j] * (threshold[VALUES + j] + line.offset[j])
    return mean, threshold[error_row(VALUES + 2 * p, p, p)]


@inline
def _in_component(
    system: Writes[LaneMatrix],
    residual: Writes[LaneVector],
    cut: Thresholds,
    line: Line,
    components: Components,
    threshold: LaneVector,
    k: int,
) -> tuple[Lanes, Lanes, Lanes]:
    """The same in one component, and the score of z there."""
    p, q, own, cov = (
        cut.p,
        cut.q,
        line.coefficients[cut.response],
        components.covs[k],
    )
    errors, level, variance = VALUES + 2 * q, own[0], 0.0
    for i in range(p):
        level += own[1 + i] * (components.means[k, i] + line.offset[i])
        for j in range(p):
            variance += own[1 + i] * cov[i, j] * own[1 + j]
    residual[q], system[q, q] = -level, variance + threshold[error_row(errors, q, q)]
    for a in range(q):
        i, shared = cut.given[a], 0.0
        for j in range(p):
            shared += own[1 + j] * cov[i, j]
        residual[a] = threshold[VALUES + a] - components.means[k, i]
        system[q, a] = shared + threshold[error_row(errors, q, a)]
        for b in range(a + 1):
            system[a, b] = cov[i, cut.given[b]] + threshold[error_row(errors, a, b)]
    score, determinant = repeat(0.0), repeat(1.0)
    for a in range(q):
        seen = threshold[VALUES + q + a]
        pivot = where(seen, system[a, a], 1.0)
        inverse = seen / pivot
        score += residual[a] * inverse * residual[a]
        determinant *= pivot
        eliminate(system, residual, a, q + 1, inverse, residual[a])
    if q > 0 and components.count > 1:
        score += log(determinant)
    return -residual[q], system[q, q], score


@inline
def _chance(cut: Thresholds, line: Line, components: Components, b: int, count: int) -> Lanes:
    weighted = cut.q > 0 and count > 1
    best, chance, weights = repeat(math.inf), repeat(0.0), repeat(0.0)
    for k in range(count if weighted else 0):
        best = smaller(cut.score[k, b], best)
    for k in range(count):
        density = exp(0.5 * (best - cut.score[k, b])) if weighted else repeat(1.0)
        for g in range(k * line.n_widths, (k + 1) * line.n_widths):
            weight = group_weight(line, components, g) * density
            weights += weight
            chance += weight * cut.chance[g, b]
    return chance / weights if weighted or not cut.by_component else chance


@kernel
def update_chances(
    cut: Writes[Thresholds], line: Line, components: Components, first: int, last: int
) -> None:
    """Of groups first to last."""
    system, residual = stack_lane_matrix(cut.q + 1, cut.q + 1), stack_lane_vector(cut.q + 1)
    count, n_widths = components.count if cut.by_component else 1, line.n_widths
    for k in range(first // n_widths, min(last // n_widths, count)):
        for g in range(k * n_widths, (k + 1) * n_widths):
            scatter = scatter_variance(line, g, cut.response)
            # Two short loops let the processor overlap the blocks' long chains of arithmetic.
            for b in range(len(cut.blocks)):
                threshold = cut.blocks[b]
                if cut.by_component:
                    found = _in_component(system, residual, cut, line, components, threshold, k)
                    mean, variance, cut.score[k, b] = found
                else:
                    mean, variance = _at_exact_covariates(cut, line, threshold)
                mean += scatter_mean(line, g, cut.response)
                cut.margin[g, b] = cut.side * (mean - threshold[LIMIT]) / sqrt(variance + scatter)
            for b in range(len(cut.blocks)):
                cut.chance[g, b] = normal_cdf(cut.margin[g, b])


@kernel
def _log_tiny_chance(
    cut: Thresholds, line: Line, components: Components, b: int, count: int
) -> Lanes:
    """The slow way, for a limit so far above the line that its chance underflows."""
    chance, weights = repeat(-math.inf), repeat(-math.inf)
    for g in range(count * line.n_widths):
        weight = repeat(math.log(group_weight(line, components, g)))
        if cut.q > 0 and count > 1:
            weight -= 0.5 * cut.score[g // line.n_widths, b]
        chance = log_add(chance, weight + log_normal_cdf(cut.margin[g, b]))
        weights = log_add(weights, weight)
    return chance - weights


@kernel
def sum_log_chances(cut: Thresholds, line: Line, components: Components) -> float:
    count, result = components.count if cut.by_component else 1, repeat(0.0)
    for b in range(len(cut.blocks)):
        chance = _chance(cut, line, components, b, count)
        if total(chance > 1e-200) == WIDTH:
            result += cut.blocks[b, COUNT] * log(chance)
        else:
            result += cut.blocks[b, COUNT] * _log_tiny_chance(cut, line, components, b, count)
    return total(result)


@kernel
def log_selection(
    cut: Writes[Thresholds], line: Line, components: Components, first: int, last: int
) -> float:
    """Only groups first to last have changed since the last call."""
    update_chances(cut, line, components, first, last)
    return sum_log_chances(cut, line, components)


def lay_out_thresholds(parts: Parts) -> Thresholds:
    sample, cut, units = parts.problem.sample, parts.problem.sample.cut, parts.problem.units
    assert cut is not None
    given, j = list(cut.given), sample.p + cut.response
    both = [*given, j]
    errors = sample.cov[:, both][:, :, both] / np.outer(units.scale[both], units.scale[both])
    errors[:, -1, -1] += (cut.width / units.scale[j]) ** 2
    z = np.nan_to_num((sample.values[:, given] - units.center[given]) / units.scale[given])
    limit = (cut.limit - units.center[j]) / units.scale[j]
    table = [limit, z, ~sample.missing[:, given], errors[:, *np.tril_indices(len(both))]]
    distinct, counts = np.unique(np.column_stack(table), axis=0, return_counts=True)
    if not given:
        distinct, counts = condense(distinct, counts)
    rows, n_blocks = [distinct[:, 0], counts, *distinct[:, 1:].T], -(-len(counts) // WIDTH)
    blocks = lane_array(n_blocks, len(rows))
    for row, values in enumerate(rows):
        # Padding repeats a real threshold, with a count of zero.
        blocks[-1, row] = values[-1] * (row != COUNT)
        write_row(blocks, row, values)
    return Thresholds(
        blocks=blocks,
        response=cut.response,
        side=cut.side,
        p=sample.p,
        q=len(given),
        given=np.array(given, np.int64),
        by_component=parts.population_selected,
        margin=lane_array(parts.components.count * parts.line.n_widths, n_blocks),
        chance=lane_array(parts.components.count * parts.line.n_widths, n_blocks),
        score=lane_array(parts.components.count, n_blocks),
    )
