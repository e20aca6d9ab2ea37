"""The likelihood given the groups, with the true values and first limits integrated out."""

import math

from .gaussian import component_of, density, group_weight, inflation, line_density, line_of
from .jit import kernel
from .lanes import exponent, mantissa, repeat, sqrt, total, where
from .special import LOG_2, log, normal_cdf
from .state import State


@kernel
def _log_selection(s: State, first: int, last: int) -> float:
    """Sum of each point's log chance of selection. Only groups first to last have changed."""
    p, line, thresholds = s.p, s.coefficients[s.selected], s.thresholds
    for g in range(first, last):
        k = component_of(s, g)
        mean, variance = line[0], inflation(s, g) * s.scatter[s.selected, s.selected]
        for i in range(p):
            mean += line[1 + i] * (s.means[k, i] + s.offset[i])
            for j in range(p):
                variance += line[1 + i] * s.covs[k, i, j] * line[1 + j]
        for b in range(s.n_threshold_blocks):
            margin = s.selected_side * mean - thresholds[b, 0]
            s.chance[g, b] = normal_cdf(margin / sqrt(variance + thresholds[b, 1]))
    result, lost = repeat(0.0), repeat(0.0)
    for b in range(s.n_threshold_blocks):
        chance = repeat(0.0)
        for g in range(s.n_components * s.n_widths):
            chance += group_weight(s, g) * s.chance[g, b]
        result += thresholds[b, 2] * log(chance)
        lost += thresholds[b, 2] * (chance < 1e-250)
    return math.inf if total(lost) > 0.0 else total(result)


@kernel
def log_likelihood(s: State, first: int, last: int) -> float:
    """Of groups first to last, up to a constant, and divided by the whole sample's selection."""
    grouped, index_row = s.grouped, s.index_row
    # The determinants' product is kept as mantissa and exponent: one logarithm serves for all.
    scores, product, powers = repeat(0.0), repeat(1.0), repeat(0.0)
    for g in range(first, last):
        start, stop = s.group_start[g], s.group_start[g + 1]
        line = line_of(s, g) if s.plain_line else (0.0, 0.0, 0.0, 0.0, 0.0)
        for b in range(start, stop):
            if s.plain_line:
                score, determinant = line_density(grouped[b], line)
            else:
                score, determinant = density(s, grouped[b], g)
            if b == stop - 1:
                real = grouped[b, index_row] >= 0.0
                score, determinant = where(real, score, 0.0), where(real, determinant, 1.0)
            scores += score
            product *= determinant
            powers += exponent(product)
            product = mantissa(product)
    result = -0.5 * total(scores + log(product) + LOG_2 * powers)
    if s.n_threshold_blocks:
        result -= _log_selection(s, first, last)
    return result
