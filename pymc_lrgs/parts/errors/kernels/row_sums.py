"""Let the line's elliptical moves sum over each point's rows.

A row that is much narrower than its point's whole likelihood ties the line to where it is. So given
the rows, the line takes short steps. These moves use instead

    L = product over points i of  sum over its rows r of  w_r p(v_r | label_i, M_r),

in the notation of ``row_choice``. They leave the chosen rows stale. That is valid since nothing
later in the sweep conditions on the rows, and the next sweep begins by drawing them all (a
partially collapsed Gibbs sampler; van Dyk and Park 2008).

The labels' draw sorts the points into blocks of eight. Each such block gets a stack of *layers*:
layer k is a block of the k-th rows of its points. A point that has fewer rows repeats its first,
with no weight.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, lane, larger, repeat, sqrt, total, where
from pymc_lrgs.jit.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Matrix,
    Vector,
    Writes,
    flat,
    lane_array,
    out_of_blocks,
)
from pymc_lrgs.jit.records import Record
from pymc_lrgs.jit.special import exp, log
from pymc_lrgs.mcmc.density.gaussian import density, stack_joint
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.records.points import lay_out_points
from pymc_lrgs.mcmc.records.state import State
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.errors.counts import are_counts
from pymc_lrgs.parts.errors.kernels.row_choice import RowChoiceUpdates

_NO_WEIGHT = -1e300  # a log weight. Unlike minus infinity, it can be subtracted from itself
_NO_POINT = -2.0  # an index that no lane has, not even padding
_MOST_NUMBERS = 3e7  # in all the layers, or 240 MB. A larger table keeps the moves given its rows
_NANOSECONDS_PER_ENTRY = 6  # of a row's covariance, over all the evaluations of one sweep


class Layers(Record):
    """All rows, and their layers, in standard units."""

    rows: Matrix  # (row, field): laid out like a point
    row_log_weight: Vector  # (row,)
    first_row: Integers  # (n + 1,): where each point's rows begin, and then where the last end
    most_rows: int  # of one point. Layer k of block b is at b most_rows + k
    layers: LaneMatrix  # (layer, field)
    log_weight: LaneVector  # (layer,)
    n_layers: Integers  # (block,): how many are in use
    points: LaneVector  # (block,): the indices of the points for which its layers were filled
    exponent: LaneVector  # (most_rows,): scratch space
    determinant: LaneVector  # likewise


@inline
def _fill_layers(stack: Writes[Layers], state: State, b: int) -> None:
    """Copy the rows of block b's points into its layers. Padding takes those of point 0."""
    n_fields = state.points.n_fields
    stack.points[b] = state.allocations.blocks[b, state.points.index_field]
    n_layers = 1
    for i in range(WIDTH):
        point = max(int(lane(stack.points[b], i)), 0)
        n_layers = max(n_layers, stack.first_row[point + 1] - stack.first_row[point])
    stack.n_layers[b] = n_layers
    for i in range(WIDTH):
        point = max(int(lane(stack.points[b], i)), 0)
        first = stack.first_row[point]
        for k in range(n_layers):
            has_row = first + k < stack.first_row[point + 1]
            row = first + k if has_row else first
            layer = b * stack.most_rows + k
            log_weight = stack.row_log_weight[row] if has_row else _NO_WEIGHT
            flat(stack.log_weight)[layer * WIDTH + i] = log_weight
            for field in range(n_fields):
                flat(stack.layers[layer])[field * WIDTH + i] = stack.rows[row, field]


@kernel
def summed_over_rows(stack: Writes[Layers], state: State, first: int, last: int) -> float:
    """Return log L of the points whose labels are in range(first, last). They must be sorted."""
    allocations = state.allocations
    joint = stack_joint(state.points.d)
    log_likelihood = repeat(0.0)
    for label in range(first, last):
        for b in range(allocations.start[label], allocations.start[label + 1]):
            index = allocations.blocks[b, state.points.index_field]
            if total(abs(index - stack.points[b])) > 0.0:
                _fill_layers(stack, state, b)
            # Subtracting the largest exponent keeps the sum from underflowing.
            peak = repeat(-math.inf)
            for k in range(stack.n_layers[b]):
                layer = b * stack.most_rows + k
                deviance, determinant = density(joint, state, stack.layers[layer], label)
                stack.exponent[k] = stack.log_weight[layer] - 0.5 * deviance
                stack.determinant[k] = determinant
                peak = larger(stack.exponent[k], peak)
            row_sum = repeat(0.0)
            for k in range(stack.n_layers[b]):
                row_sum += exp(stack.exponent[k] - peak) / sqrt(stack.determinant[k])
            log_likelihood += where(index >= 0.0, log(row_sum) + peak, 0.0)
    return total(log_likelihood)


def suits_row_sums(state: ChainState) -> bool:
    """Say whether the sums are both valid and worth their cost.

    They are worth it for counts, whose rows are narrow: at 70% zeros they give six times the rate
    of effective draws. They need rows that are constant, which random effects and the depths of
    further limits are not. A scatter of several components may have a sum of its own in the moves.
    """
    table = state.problem.spec.table
    if not are_counts(table).any() or table.further_limits.any():
        return False
    effects = state.regression.spec.effects
    if effects.groupings or effects.shared is not None or state.line.n_scatter_components > 1:
        return False
    most_rows = np.diff(state.problem.likelihood.rows.first).max()
    return most_rows * state.points.blocks.size <= _MOST_NUMBERS


class RowSumUpdates(RowChoiceUpdates):
    """Draws every point's row in each sweep, and has the line's moves sum over them."""

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        self.record.n_batches = 1
        state.target.points_in_line_moves = self

    def bind(self, record: State) -> LogLikelihood:
        """Lay out the rows, and give `summed_over_rows` of these points and parameters."""
        problem = self.state.problem
        rows = problem.likelihood.rows
        layout = lay_out_points(rows.table, problem.scaling, problem.flat, problem.spec.table)
        most_rows = int(np.diff(rows.first).max())
        n_blocks = len(record.allocations.blocks)
        points = lane_array(n_blocks)
        points[:] = _NO_POINT
        stack = Layers(
            rows=np.ascontiguousarray(out_of_blocks(layout.blocks, layout.n)),
            row_log_weight=np.array(rows.log_weight),
            first_row=np.array(rows.first),
            most_rows=most_rows,
            layers=lane_array(n_blocks * most_rows, layout.n_fields),
            log_weight=lane_array(n_blocks * most_rows),
            n_layers=np.zeros(n_blocks, np.int64),
            points=points,
            exponent=lane_array(most_rows),
            determinant=lane_array(most_rows),
        )
        return summed_over_rows.bind(stack, record)

    def cost(self) -> float:
        """Estimate the nanoseconds that the draw and the sums add to a sweep."""
        return super().cost() + len(self.rows) * self.state.points.d**2 * _NANOSECONDS_PER_ENTRY
