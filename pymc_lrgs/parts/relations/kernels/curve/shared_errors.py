"""Apply shared errors to the nodes of a curve's quadrature, in standard units.

Shared errors add this to the measurement of variable j of point i:

    shift_ij = sum over modes a of  modes[i, j, a] amplitude_a size_a.

``modes`` holds the known directions. The amplitude is standard normal. The *size* is a fitted
factor for a shared error whose magnitude is unknown, and is otherwise 1.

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
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.effects.kernels.values import effect_values
from pymc_lrgs.parts.relations.kernels.curve.grid import Grid, count_covariates, set_higher_powers


class Shifts(Record):
    modes: Matrices  # (point, variable, mode), in standard units
    amplitudes: Vector  # (mode,)
    sizes: Vector  # the fitted sizes, and then a 1 for the modes that have none
    size_index: Integers  # (mode,): the index of the mode's size in ``sizes``
    unshifted: LaneMatrix  # (block, p): the nodes with no shift. Empty if no covariate has one


def new_shifts(state: ChainState, grid: Grid) -> Shifts:
    """Make the record. Its amplitudes and sizes are views of the chain's variables."""
    problem = state.regression
    effects = problem.spec.effects
    p = problem.spec.table.p
    assert effects.shared is not None
    shared = effects.shared.as_dense(effects.groupings)  # with an array of shifts for every mode
    # ``shared.shifts`` is (mode, point, variable), in fit units. ``shared.size_of`` is each mode's
    # index among the fitted sizes, or -1 if it has none.
    modes = np.moveaxis(shared.shifts / problem.scaling.scale, 0, -1)
    n_shifted_blocks = len(grid.basis) if modes[:, :p].any() else 0
    values = effect_values(state)
    return Shifts(
        modes=np.ascontiguousarray(modes),
        amplitudes=values.views["shared_error"],
        sizes=values.sizes,
        size_index=shared.size_of.astype(np.int64) % len(values.sizes),  # -1 becomes the last
        unshifted=grid.basis[:n_shifted_blocks, :p].copy(),
    )


@kernel
def shift_nodes(grid: Writes[Grid], shifts: Shifts) -> None:
    """Overwrite the grid's ``added_mean`` with the responses' shifts, and move the nodes.

    Point i has the blocks in range(first_block[i], first_block[i + 1]). A block's first p basis
    functions are its nodes' covariates, and the rest are powers of those.
    """
    p = count_covariates(grid)
    d = len(shifts.modes[0])
    n_modes = len(shifts.amplitudes)
    moves_nodes = len(shifts.unshifted) > 0
    first_shifted = 0 if moves_nodes else p
    sized_amplitudes = stack_vector(n_modes)
    shift = stack_vector(d)
    for a in range(n_modes):
        sized_amplitudes[a] = shifts.amplitudes[a] * shifts.sizes[shifts.size_index[a]]
    for i in range(len(shifts.modes)):
        clear(shift)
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
