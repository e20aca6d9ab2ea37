"""Weigh the terms of each point's likelihood, which both its score and its true values need.

    L_i = sum over its rows r of v_r (sum over labels l of w_l N(row r | l))

A *row* is one normal term of a point's errors, with the weight v. A *label* is a component of the
population together with one of the scatter, and has the prior probability w. The sampler's
``density`` gives N as a deviance and a determinant. `Candidates` is space for those at each label.
"""

import numpy as np

from pymc_lrgs.fitted.kernels.batch import Batch
from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import Lanes, repeat, smaller, total, where
from pymc_lrgs.jit.pointers import LaneVector, Writes, flat, lane_array
from pymc_lrgs.jit.records import Record
from pymc_lrgs.jit.special import exp
from pymc_lrgs.mcmc.density.labels import Candidates, set_densities
from pymc_lrgs.mcmc.records.line import component_of

# The kernels multiply variances together, where NumPy adds their logarithms. While deviances and
# determinants lie between these bounds, no such product has overflowed or underflowed. Nor can a
# ratio of determinants revive a label whose exponential was rounded up to exp(LEAST_EXPONENT).
_SMALLEST = 1e-150
_LARGEST = 1e150


class Weights(Record):
    """Space for the sums above."""

    candidates: Candidates  # not on the stack, since a Dirichlet process may have very many
    by_row: LaneVector  # each row's log term, or after `sum_rows` its term over exp(peak)
    peak: LaneVector  # by point: the largest of its rows' log terms
    row_sum: LaneVector  # by point: L_i over exp(peak)
    n_out_of_range: float  # the rows so far whose densities the kernels could not evaluate


def new_weights(batch: Batch) -> Weights:
    state = batch.state
    n_labels = state.components.count * state.line.n_scatter_components
    n_blocks = state.points.n_blocks  # of rows, of which there are at least as many as points
    return Weights(
        candidates=Candidates(
            log_prior=np.zeros(n_labels),
            deviance=lane_array(n_labels),
            determinant=lane_array(n_labels),
            probability=lane_array(n_labels),
        ),
        by_row=lane_array(n_blocks),
        peak=lane_array(n_blocks),
        row_sum=lane_array(n_blocks),
        # The kernels' exponential would turn a weight of NaN into zero.
        n_out_of_range=np.isnan(batch.numbers).sum(),
    )


@inline
def _reweigh_own_component(candidates: Writes[Candidates], batch: Batch, draw: int, b: int) -> None:
    """Put a factor f on the weight of a row's own component, by adding -2 log f to a deviance."""
    change = -2.0 * batch.own_log_factor[draw, b]
    for label in range(len(candidates.log_prior)):
        is_own = batch.own_component[draw, b] == component_of(batch.state.line, label)
        candidates.deviance[label] += where(is_own, change, 0.0)


@inline
def set_block_densities(weights: Writes[Weights], batch: Batch, draw: int, b: int) -> None:
    """Work out N at every label for block b, and count any rows at which it is out of range."""
    candidates = weights.candidates
    block = batch.points.blocks[b]
    set_densities(candidates, batch.state, block, 0)  # from label 0 on
    if len(batch.own_component):
        _reweigh_own_component(candidates, batch, draw, b)
    least = repeat(1.0)
    summed = repeat(0.0)  # is NaN if any of its terms is, and then fails the comparison below
    for label in range(len(candidates.log_prior)):
        least = smaller(candidates.determinant[label], least)
        summed += candidates.determinant[label] + candidates.deviance[label]
    is_in_range = where(least > _SMALLEST, summed < _LARGEST, 0.0)
    is_row = block[batch.points.index_field] >= 0.0  # spare lanes have the index -1
    weights.n_out_of_range += total(where(is_in_range, 0.0, is_row))


@inline
def row_log_weight(batch: Batch, draw: int, b: int) -> Lanes:
    """Return log v for block b. One array serves all draws, unless a parameter acts on it."""
    return batch.log_weight[min(draw, len(batch.log_weight) - 1), b]


@inline
def count_points(batch: Batch) -> int:
    return len(batch.first_row) - 1


@inline
def has_one_row_per_point(batch: Batch) -> bool:
    return count_points(batch) == batch.points.n


@kernel
def sum_rows(weights: Writes[Weights], batch: Batch) -> None:
    """Turn the log terms in ``by_row`` into terms. Set each point's ``peak`` and ``row_sum``."""
    by_row = flat(weights.by_row)
    first_row = batch.first_row
    for i in range(count_points(batch)):
        peak = by_row[first_row[i]]
        for row in range(first_row[i] + 1, first_row[i + 1]):
            peak = max(peak, by_row[row])
        for row in range(first_row[i], first_row[i + 1]):
            by_row[row] -= peak
        flat(weights.peak)[i] = peak
    for b in range(batch.points.n_blocks):
        weights.by_row[b] = exp(weights.by_row[b])
    for i in range(count_points(batch)):
        row_sum = 0.0
        for row in range(first_row[i], first_row[i + 1]):
            row_sum += by_row[row]
        flat(weights.row_sum)[i] = row_sum
