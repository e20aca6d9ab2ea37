"""Rewrite the points, for given values of the errors' parameters, as points that have none.

A point's *stated* values v and error covariance M are those of its row, before any parameter is
applied. The parameters are

    S    diag(``error_scale``), a factor on each variable's errors
    X    diag(``x_scatter``), a further normal scatter of each covariate
    a_k  the amplitude of mode k of the relative shared errors, with the prior N(0, 1).

At each point, mode k has a fractional error share_kj and an additive error shift_kj on variable j.
The modes multiply the true value of variable j by g_j = exp(sum over k of a_k share_kj). With
G = diag(g), the point is then like an ordinary one that has

    values = G^-1 v - sum over k of a_k shift_k,    covariance = G^-1 (S M S + X^2) G^-1,

and its density is that point's times the Jacobian, 1 / g_j for each value that has a density.

Under ``log=``, the scale also changes the shape of a variable's likelihood, which is a sum of
normals. The changes in each normal's log weight, centre and log width are then interpolated in a
table, and such a variable is called *tabulated*. Its value is v + (change in centre), and its entry
of S is exp(change in log width). It has g = 1, since under ``log=`` a relative error is a shift.

A point's block has these *fields*: d values, the lower triangle of their covariance, and then the
point's index, at ``index_field``. Any limits are kept again from ``limit_field`` on, and move with
the values. A point with several rows holds one *chosen* row at a time, which a `RowChoice` draws.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, lane, repeat, total
from pymc_lrgs.jit.linalg import stack_lane_vector, stack_vector
from pymc_lrgs.jit.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Matrices,
    Vector,
    Writes,
    flat,
    lane_array,
    write_row,
)
from pymc_lrgs.jit.records import Actions, Record
from pymc_lrgs.jit.special import exp
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.points import Points, entry, lay_out_points, set_entry, triangle_field
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.errors.forms.scaled_normal import LOG_FACTORS
from pymc_lrgs.parts.errors.kernels.row_choice import RowChoice

# The three changes that are tabulated for each normal.
_LOG_WEIGHT = 0
_CENTRE = 1
_LOG_WIDTH = 2
_N_CHANGES = 3
# The table's grid, which is even in log(scale).
_GRID_START = float(LOG_FACTORS[0])
_GRID_STEP = float(LOG_FACTORS[1] - LOG_FACTORS[0])
_LAST_POSITION = len(LOG_FACTORS) - 2 - 1e-12  # in steps, and just short of the last node but one


class Rescaling(Record):
    """The errors' parameters, and all that is needed to apply them, in standard units."""

    points: Points  # which are rewritten
    sort: Actions  # copies the points into the blocks that are sorted by label
    stated: LaneMatrix  # each point's chosen row, as `lay_out_stated` gives it

    # The parameters.
    scale: Vector  # (d,)
    x_scatter: Vector  # (d,): zero for a response
    amplitudes: Vector  # (mode,)

    # What the points were last rescaled with.
    centres: LaneMatrix  # (block, d): the rescaled values, before any shift
    inverse_factor: LaneMatrix  # (block, d): 1 / g
    applied_amplitudes: Vector  # (mode,)

    # Constants.
    is_tabulated: Integers  # (d,): whether the variable's scale acts through ``changes``
    changes: Matrices  # (normal, the three changes, grid point), from a scale of 1
    shares: LaneMatrix  # entry [k, b * d + j] is for mode k, block b and variable j
    shifts: LaneMatrix  # likewise
    summed_shares: Vector  # (mode,): over the measurements that have a density


class StatedRows(Record):
    """The rows of a `RowChoice`, before any rescaling."""

    blocks: LaneMatrix  # as `lay_out_stated` gives them
    point_index: Integers  # (row,): with the last repeated to fill a block


@inline
def _cubic_weight(steps: float) -> float:
    """Return Keys's (1981) weight of a node that is this many steps away, which is at most 2."""
    a = 2.0 - steps
    b = max(1.0 - steps, 0.0)
    return 0.5 * a * a * (a - 1.0) + b * b * (1.0 - 2.0 * b)


@inline
def _interpolate_changes(
    changes: Writes[LaneVector], rescaling: Rescaling, normals: Lanes, scale: float
) -> None:
    """Find the three changes of each lane's normal: cubic in log(scale), flat off the grid."""
    position = (math.log(scale) - _GRID_START) / _GRID_STEP
    position = min(max(position, 1.0), _LAST_POSITION)
    first_node = int(position) - 1
    weights = stack_vector(4)
    for k in range(4):
        weights[k] = _cubic_weight(abs(position - first_node - k))
    for i in range(WIDTH):
        for c in range(_N_CHANGES):
            on_grid = rescaling.changes[int(lane(normals, i)), c]
            change = 0.0
            for k in range(4):
                change += weights[k] * on_grid[first_node + k]
            flat(changes)[c * WIDTH + i] = change


@inline
def _rescale_block(
    block: Writes[LaneVector],
    centres: Writes[LaneVector],
    stated: LaneVector,
    inverse_factor: LaneVector,
    rescaling: Rescaling,
) -> Lanes:
    """Write G^-1 (S M S + X^2) G^-1 into the block, and G^-1 v into ``centres``.

    Returns the change in the rows' log weights, which is zero unless a scale is tabulated.
    """
    d = rescaling.points.d
    scale = stack_lane_vector(d)
    changes = stack_lane_vector(_N_CHANGES)
    log_weight_change = repeat(0.0)
    for j in range(d):
        centres[j] = stated[j] * inverse_factor[j]
        scale[j] = rescaling.scale[j]
        if rescaling.is_tabulated[j]:
            normals = stated[rescaling.points.index_field + j]
            _interpolate_changes(changes, rescaling, normals, rescaling.scale[j])
            log_weight_change += changes[_LOG_WEIGHT]
            centres[j] = stated[j] + changes[_CENTRE]
            scale[j] = exp(changes[_LOG_WIDTH])
        for k in range(j + 1):
            cov = stated[triangle_field(d, j, k)] * scale[j] * scale[k]
            if j == k:
                cov += rescaling.x_scatter[j] * rescaling.x_scatter[j]
            block[triangle_field(d, j, k)] = cov * inverse_factor[j] * inverse_factor[k]
    return log_weight_change


@kernel
def rescale_points(rescaling: Writes[Rescaling]) -> float:
    """Bring the points up to date with the parameters, and return the target's factor f:

        log f = (sum of the changes in log weight) - (sum of log g) - sum over k of a_k^2 / 2.

    The second term is the log Jacobian, and the third is the amplitudes' log prior.
    """
    points = rescaling.points
    d = points.d
    n_modes = len(rescaling.amplitudes)
    centres = stack_lane_vector(d)
    added_shift = stack_lane_vector(d)
    log_weight_change = repeat(0.0)
    for b in range(points.n_blocks):
        for j in range(d):
            log_factor = repeat(0.0)
            added_shift[j] = 0.0
            for k in range(n_modes):
                amplitude = rescaling.amplitudes[k]
                log_factor += amplitude * rescaling.shares[k, b * d + j]
                step = amplitude - rescaling.applied_amplitudes[k]
                added_shift[j] += step * rescaling.shifts[k, b * d + j]
            if n_modes > 0:
                rescaling.inverse_factor[b, j] = exp(-log_factor)
        block = points.blocks[b]
        log_weight_change += _rescale_block(
            block, centres, rescaling.stated[b], rescaling.inverse_factor[b], rescaling
        )
        # Add only the change, so that other updates' shifts and the limits' depths are kept.
        for j in range(d):
            change = centres[j] - rescaling.centres[b, j] - added_shift[j]
            rescaling.centres[b, j] = centres[j]
            block[j] += change
            if points.has_limits:
                block[points.limit_field + j] += change

    log_density = total(log_weight_change)
    for k in range(n_modes):
        amplitude = rescaling.amplitudes[k]
        rescaling.applied_amplitudes[k] = amplitude
        log_density -= amplitude * (rescaling.summed_shares[k] + 0.5 * amplitude)
    for a in range(len(rescaling.sort)):
        rescaling.sort[a]()
    return log_density


@kernel
def rescale_rows(rows: Writes[RowChoice], stated: StatedRows, rescaling: Rescaling) -> None:
    """Do for all the rows what `rescale_points` has done for the chosen ones."""
    d = rescaling.points.d
    log_weight_field = rescaling.points.index_field + d
    centres = stack_lane_vector(d)
    inverse_factor = stack_lane_vector(d)
    for b in range(len(rows.log_weight)):
        first_row = b * WIDTH
        for i in range(WIDTH):
            point = stated.point_index[first_row + i]
            for j in range(d):
                flat(inverse_factor)[j * WIDTH + i] = entry(rescaling.inverse_factor, point, j)
        stated_block = stated.blocks[b]
        change = _rescale_block(rows.blocks[b], centres, stated_block, inverse_factor, rescaling)
        rows.log_weight[b] = stated_block[log_weight_field] + change
        n_real_lanes = min(WIDTH, len(rows.centres) - first_row)
        for i in range(n_real_lanes):
            for j in range(d):
                rows.centres[first_row + i, j] = lane(centres[j], i)


@kernel
def adopt_chosen_rows(rescaling: Writes[Rescaling], rows: RowChoice, stated: StatedRows) -> None:
    """After rows have been drawn, make those the ones that `rescale_points` starts from."""
    points = rescaling.points
    for a in range(len(rows.point_index)):
        i = rows.point_index[a]
        chosen = rows.chosen_row[a]
        for field in range(points.index_field + points.d):
            set_entry(rescaling.stated, i, field, entry(stated.blocks, chosen, field))
        for j in range(points.d):
            set_entry(rescaling.centres, i, j, rows.centres[chosen, j])


def lay_out_stated(problem: Problem, row_index: np.ndarray) -> np.ndarray:
    """Lay out these rows in blocks, one to a lane. The fields of a block are:

    before ``index_field``   v, with no centre subtracted, and then the lower triangle of M
    the next d             for each tabulated variable, the index of its normal in ``changes``
    the last               the row's log weight
    """
    rows = problem.likelihood.rows
    uncentred = replace(problem.scaling, center=np.zeros_like(problem.scaling.center))
    layout = lay_out_points(rows.table.of_points(row_index), uncentred, problem.flat)
    first_normal_field = layout.index_field
    log_weight_field = first_normal_field + layout.d

    blocks = lane_array(layout.n_blocks, log_weight_field + 1)
    blocks[:, :first_normal_field] = layout.blocks[: layout.n_blocks, :first_normal_field]
    first_normal = 1  # normal 0 is the padding's
    for j, (changes, normal_of_row) in rows.by_scale.items():
        write_row(blocks, first_normal_field + j, first_normal + normal_of_row[row_index])
        first_normal += changes.shape[-1]
    write_row(blocks, log_weight_field, rows.log_weight[row_index])
    return blocks


def _table_of_changes(problem: Problem) -> np.ndarray:
    """Put all variables' normals end to end, after one for padding that never changes.

    ``by_scale[j]`` is variable j's (change, grid point, normal) table, and the normal of each row.
    The result is (normal, change, grid point), with the centres in standard units.
    """
    tables = [np.zeros((1, _N_CHANGES, len(LOG_FACTORS)))]
    for j, (changes, _) in problem.likelihood.rows.by_scale.items():
        unit = np.ones((_N_CHANGES, 1))
        unit[_CENTRE] = problem.scaling.scale[j]
        tables.append(changes.transpose(2, 0, 1) / unit)
    return np.ascontiguousarray(np.concatenate(tables))


def _modes_in_blocks(modes: np.ndarray, n_blocks: int) -> np.ndarray:
    """Turn (mode, n, d) into (mode, block * d + variable, lane), padded with zeros."""
    n_modes, n, d = modes.shape
    padded = np.pad(modes, ((0, 0), (0, n_blocks * WIDTH - n), (0, 0)))
    by_block = padded.reshape(n_modes, n_blocks, WIDTH, d).swapaxes(2, 3)
    blocks = lane_array(n_modes, n_blocks * d)
    blocks[...] = by_block.reshape(blocks.shape)
    return blocks


def new_rescaling(state: ChainState) -> tuple[Rescaling, np.ndarray]:
    """Make the record, with parameters that change nothing and each point at its first row.

    Also returns the one array that holds ``scale``, ``x_scatter`` and ``amplitudes``, in turn.
    """
    problem = state.problem
    rows = problem.likelihood.rows
    points = state.points
    d = points.d

    shared = problem.spec.effects.shared
    if shared is not None and shared.shares is not None:
        shares = shared.shares[shared.n_additive :]
        shifts = shared.shifts[shared.n_additive :] / problem.scaling.scale
    else:
        shares = np.zeros((0, points.n, d))
        shifts = np.zeros((0, points.n, d))
    n_modes = len(shares)
    # Limits and missing values have no density, and nor do covariates under a flat population.
    has_density = problem.spec.table.detected & (np.arange(d) >= points.first_scored)

    stated = lay_out_stated(problem, rows.first[:-1])
    centres = lane_array(points.n_blocks, d)
    centres[...] = stated[:, :d]
    inverse_factor = lane_array(points.n_blocks, d)
    inverse_factor[...] = 1.0

    parameters = np.concatenate([np.ones(d), np.zeros(d), np.zeros(n_modes)])
    rescaling = Rescaling(
        points=points,
        sort=state.sort(),
        stated=stated,
        scale=parameters[:d],
        x_scatter=parameters[d : 2 * d],
        amplitudes=parameters[2 * d :],
        centres=centres,
        inverse_factor=inverse_factor,
        applied_amplitudes=np.zeros(n_modes),
        is_tabulated=np.isin(range(d), list(rows.by_scale)).astype(np.int64),
        changes=_table_of_changes(problem),
        shares=_modes_in_blocks(shares, points.n_blocks),
        shifts=_modes_in_blocks(shifts, points.n_blocks),
        summed_shares=(shares * has_density).sum(axis=(1, 2)),
    )
    return rescaling, parameters
