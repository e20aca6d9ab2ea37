"""Apply shared errors to the nodes of a curve's quadrature, in standard units.

Shared errors add this to the measurement of variable j of point i:

    shift_ij = sum over modes a of  modes[i, j, a] amplitude_a size_a.

``modes`` holds the known directions. The amplitude is standard normal. The *size* is a fitted
factor for a shared error whose magnitude is unknown, and is otherwise 1. An error by
group is not among those modes. It is an effect of its groups, which write their shifts into the
fields of the points' rows.

A response's shift is added to its mean at every node. For a covariate,

    measured x = true x + shift + error.

So the shift is subtracted from each node x_k, which is a value of the true x. The error at that
node is then unchanged, and its stored p(measured x | x_k) stays right.

In the `Grid`, a block holds eight nodes of one point. ``basis`` (block, basis function) holds the
covariates and their powers at the nodes, and ``added_mean`` (block, m) is added to the curve there.
"""

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import repeat
from pymc_lrgs.jit.linalg import clear, stack_vector
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, Matrices, Vector, Writes
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.moves.scalars import Scalars, positive_scalars
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.points import Points, entry
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.effects.kernels.values import effect_values
from pymc_lrgs.parts.relations.kernels.curve.grid import Grid, count_covariates, set_higher_powers


class Shifts(Record):
    modes: Matrices  # (point, variable, mode), in standard units
    amplitudes: Vector  # those of all modes, by group or not
    amplitude_index: Integers  # (mode,): the index of the mode's amplitude
    sizes: Vector  # the fitted sizes, and then a 1 for the modes that have none
    size_index: Integers  # (mode,): the index of the mode's size in ``sizes``
    unshifted: LaneMatrix  # (block, p): the nodes with no shift. Empty if no covariate has one
    rows: LaneMatrix  # (block of rows, field)
    shift_field: int  # where the groups' shifts of the covariates begin, or 0


def new_shifts(state: ChainState, grid: Grid, rows: Points) -> Shifts | None:
    """Make the record, unless nothing shifts the nodes or their means."""
    problem = state.regression
    shared = problem.spec.effects.shared
    if shared is None or not (len(shared.dense) or rows.shift_field):
        return None
    # ``shared.shifts`` is (mode, point, variable), in fit units. ``shared.size_of`` is each mode's
    # index among the fitted sizes, or -1 if it has none, which % turns into the last.
    p = problem.spec.table.p
    modes = np.moveaxis(shared.shifts / problem.scaling.scale, 0, -1)
    n_shifted_blocks = len(grid.basis) if modes[:, :p].any() or rows.shift_field else 0
    values = effect_values(state)
    return Shifts(
        modes=np.ascontiguousarray(modes),
        amplitudes=values.views["shared_error"],
        amplitude_index=shared.dense.astype(np.int64),
        sizes=values.sizes,
        size_index=shared.size_of[shared.dense].astype(np.int64) % len(values.sizes),
        unshifted=grid.basis[:n_shifted_blocks, :p].copy(),
        rows=rows.blocks,
        shift_field=rows.shift_field,
    )


def coordinates_of(shifts: Shifts, problem: Problem) -> Coordinates:
    """Give the modes' sampled amplitudes and sizes, which join the curve's elliptical move."""
    coordinates = Coordinates()
    is_free = "shared_error" in problem.free
    amplitudes = Scalars(
        values=shifts.amplitudes,
        free=shifts.amplitude_index if is_free else np.zeros(0, np.int64),
        log_prior=np.zeros((0, 2)),  # none is positive, so all have the normal prior
        precision=1.0,
    )
    coordinates.add_scalars(amplitudes)
    wanted = shifts.size_index.tolist()
    coordinates.add_scalars(positive_scalars(problem, "shared_size", shifts.sizes, wanted))
    return coordinates


@kernel
def shift_nodes(grid: Writes[Grid], shifts: Shifts) -> None:
    """Overwrite the grid's ``added_mean`` with the responses' shifts, and move the nodes.

    Point i has the blocks in range(first_block[i], first_block[i + 1]). A block's first p basis
    functions are its nodes' covariates, and the rest are powers of those.
    """
    p = count_covariates(grid)
    d = len(shifts.modes[0])
    n_modes = len(shifts.amplitude_index)
    moves_nodes = len(shifts.unshifted) > 0
    first_shifted = 0 if moves_nodes else p
    sized_amplitudes = stack_vector(n_modes)
    shift = stack_vector(d)

    for a in range(n_modes):
        amplitude = shifts.amplitudes[shifts.amplitude_index[a]]
        sized_amplitudes[a] = amplitude * shifts.sizes[shifts.size_index[a]]

    for i in range(len(shifts.modes)):
        clear(shift)
        for j in range(p if shifts.shift_field else 0):
            shift[j] = entry(shifts.rows, grid.row[grid.first_block[i]], shifts.shift_field + j)
        for j in range(first_shifted, d):
            for a in range(n_modes):
                shift[j] += shifts.modes[i, j, a] * sized_amplitudes[a]
        for b in range(grid.first_block[i], grid.first_block[i + 1]):
            for r in range(d - p):
                grid.added_mean[b, r] = repeat(shift[p + r])
            if moves_nodes:
                for j in range(p):
                    grid.basis[b, j] = shifts.unshifted[b, j] - shift[j]
                set_higher_powers(grid, b)
