"""The likelihood, with the true values and first limits integrated out."""

import math

from .gaussian import density, group_weight, line_density, line_of
from .jit import kernel
from .lanes import exponent, larger, mantissa, repeat, total, where
from .selection import log_selection
from .special import LOG_2, exp, log
from .state import PROCESS, State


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
        result -= log_selection(s, first, last)
    return result


@kernel
def log_likelihood_over_groups(s: State) -> float:
    """With the groups summed over too, except for the clusters of a Dirichlet process."""
    n_groups, result = s.n_components * s.n_widths, repeat(0.0)
    for own in range(n_groups):
        first = own - own % s.n_widths if s.population == PROCESS else 0
        last = first + s.n_widths if s.population == PROCESS else n_groups
        for b in range(s.group_start[own], s.group_start[own + 1]):
            point = repeat(-math.inf)
            for g in range(first, last):
                score, determinant = density(s, s.grouped[b], g)
                term = math.log(group_weight(s, g)) - 0.5 * (score + log(determinant))
                point = larger(point, term) + log(1.0 + exp(-abs(point - term)))
            result += where(s.grouped[b, s.index_row] >= 0.0, point, 0.0)
    return total(result) - (log_selection(s, 0, n_groups) if s.n_threshold_blocks else 0.0)
