"""Update the grid's ``added_mean``: the part of the responses' means that has no coefficients.

A node is a candidate value x of one point's true covariates. Here a *block* is eight nodes, and
``grid.basis[block, j]`` holds their covariate j, for j < p. At each node, in standard units,

    added_mean = (the responses' shift by any shared errors) + f(x; inputs).

The first term is written by `shift_nodes`. The second is present only if the curve is a function f
of the user's. Its *inputs* are all that it takes beside the covariates: parameters and data. On a
large grid, polynomials may stand in for it (interpolant.py).

f is traced into a `Program`, a list of instructions that read and write numbered registers.
``registers[a, k]`` is register a for the k-th block of a batch. The first ``n_steady`` instructions
do not depend on the covariates. ``outputs[r]`` is the register that ends up with response r's mean.
``run_part(program, first, last, count)`` runs range(first, last) of the instructions on ``count``
blocks.
"""

import math
from collections.abc import Mapping

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.formula import INSTRUCTION_WORDS
from pymc_lrgs.jit.lanes import WIDTH, larger, repeat, smaller, total, where
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, Vector, Writes, into_blocks, lane_array
from pymc_lrgs.jit.program import Program, new_program, run_part
from pymc_lrgs.jit.records import Action, Actions, Record
from pymc_lrgs.likelihood.algebra import NEVER
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.records.points import Points
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.relations.forms.function import FunctionRelation
from pymc_lrgs.parts.relations.forms.function_formula import FunctionFormula
from pymc_lrgs.parts.relations.kernels.curve.grid import (
    Grid,
    count_covariates,
    count_points,
    curve_marginals,
    in_lanes,
    join_blocks,
)
from pymc_lrgs.parts.relations.kernels.curve.interpolant import (
    Interpolant,
    cell_for,
    fit_cells,
    interpolate,
    new_interpolant,
)
from pymc_lrgs.parts.relations.kernels.curve.shared_errors import (
    coordinates_of,
    new_shifts,
    shift_nodes,
)

# The blocks that go through the program together. With far fewer, decoding the instructions would
# take most of the time. With far more, the registers would not fit in the processor's cache.
_BATCH = 16
# A mean so far from any measurement that its node has no weight, but whose square is still finite.
_FAR = 1e100
_BLOCKS_AT_ONCE = 4096  # in NumPy, which holds every step of a formula for all of them


class Function(Record):
    program: Program  # its first registers take the p covariates, the fixed terms and the inputs
    fixed_terms: LaneMatrix  # (block, term): the parts of f that depend only on x as it was given
    inputs: Vector  # all of them, flattened and joined
    adds_to_shifts: int  # whether shared errors have already written to ``added_mean``
    can_reuse: int  # whether the means depend on the inputs alone: no nodes move, nothing shifts
    interpolant: Interpolant
    # Fits the interpolant to the present inputs, if there are any cells.
    fit_interpolant: Actions
    waiting: Integers  # space for the blocks that are not interpolated
    last_inputs: Vector  # the inputs of the last evaluation, or NaN if they were impossible


@inline
def _is_up_to_date(function: Function) -> bool:
    """Say whether the means may be reused, because every input equals its last value.

    A function with no inputs has no record of a last evaluation, and so is always evaluated.
    """
    if not function.can_reuse or len(function.inputs) == 0:
        return False
    n_same = 0
    for a in range(len(function.inputs)):
        if function.inputs[a] == function.last_inputs[a]:
            n_same += 1
    return n_same == len(function.inputs)


@inline
def _store_means(grid: Writes[Grid], function: Function, b: int, k: int) -> None:
    """Copy f to block b of the grid, from block k of the batch. Mark where it is undefined."""
    program = function.program
    log_defined = repeat(0.0)
    for r in range(len(program.outputs)):
        mean = program.registers[program.outputs[r], k]
        is_defined = mean == mean  # NaN is not equal to itself
        log_defined = where(is_defined, log_defined, NEVER)
        mean = where(is_defined, larger(smaller(mean, _FAR), -_FAR), 0.0)
        if function.adds_to_shifts:
            mean = grid.added_mean[b, r] + mean
        grid.added_mean[b, r] = mean
    grid.log_defined[b] = log_defined


@inline
def _is_possible(grid: Grid) -> bool:
    """Say whether every point has a node at which f is defined."""
    for i in range(count_points(grid)):
        b = grid.first_block[i]
        while total(grid.log_defined[b] == 0.0) == 0.0:
            b += 1
            if b == grid.first_block[i + 1]:
                return False
    return True


@inline
def _interpolate_means(grid: Writes[Grid], function: Writes[Function]) -> int:
    """Set f in every block that a cell serves. List the others, and return how many they are."""
    n_waiting = 0
    for b in range(len(grid.basis)):
        x = grid.basis[b, 0]
        cell = cell_for(function.interpolant, x)
        if cell < 0:
            function.waiting[n_waiting] = b
            n_waiting += 1
            continue
        for r in range(len(function.program.outputs)):
            mean = interpolate(function.interpolant, cell, r, x)
            if function.adds_to_shifts:
                mean += grid.added_mean[b, r]
            grid.added_mean[b, r] = mean
        grid.log_defined[b] = 0.0
    return n_waiting


@inline
def _compute_means(grid: Writes[Grid], function: Writes[Function], n_waiting: int) -> None:
    """Run the program on the blocks that are waiting."""
    program = function.program
    registers = program.registers
    p = count_covariates(grid)
    n_fixed = len(function.fixed_terms[0])
    n_instructions = len(program.instructions) // INSTRUCTION_WORDS

    # The instructions that do not depend on the covariates are run only once.
    for a in range(len(function.inputs)):
        for k in range(_BATCH):
            registers[p + n_fixed + a, k] = repeat(function.inputs[a])
    run_part(program, 0, program.n_steady, _BATCH)

    for first in range(0, n_waiting, _BATCH):
        count = min(_BATCH, n_waiting - first)
        for k in range(count):
            b = function.waiting[first + k]
            for j in range(p):
                registers[j, k] = grid.basis[b, j]
            for t in range(n_fixed):
                registers[p + t, k] = function.fixed_terms[b, t]
        run_part(program, program.n_steady, n_instructions, count)
        for k in range(count):
            _store_means(grid, function, function.waiting[first + k], k)


@kernel
def evaluate_function(grid: Writes[Grid], function: Writes[Function]) -> float:
    """Write f at every node into ``added_mean``, or add it if the shifts are already there.

    f is clipped to +-_FAR. A node at which it is NaN gets no weight. The result is a term of a log
    density: minus infinity if that leaves some point with no node, and otherwise zero.
    """
    if _is_up_to_date(function):
        return 0.0
    for step in range(len(function.fit_interpolant)):
        function.fit_interpolant[step]()
    n_waiting = _interpolate_means(grid, function)
    _compute_means(grid, function, n_waiting)

    is_possible = _is_possible(grid)
    for a in range(len(function.inputs)):
        function.last_inputs[a] = function.inputs[a] if is_possible else math.nan
    return 0.0 if is_possible else -math.inf


def _fixed_terms(state: ChainState, formula: FunctionFormula) -> np.ndarray:
    """Compute the (block, term, lane) fixed terms, from the nodes' covariates in fit units."""
    by_marginal = []
    for marginal in curve_marginals(state):
        x = marginal.nodes.x
        pieces = np.array_split(x, 1 + len(x) // _BLOCKS_AT_ONCE)
        by_marginal.append(np.concatenate([formula.fixed_terms(piece) for piece in pieces]))
    return in_lanes(join_blocks(state, by_marginal))


class NodeMeans:
    """The updates of ``added_mean``, and the variables on which it depends.

    The caller runs ``updates``, in order, whenever ``values``, ``inputs`` or the nodes have
    changed.
    """

    def __init__(self, state: ChainState, grid: Grid, rows: Points) -> None:
        """``rows`` has the fields into which groups write their shifts."""
        problem = state.regression
        # Views of the shared errors' standard normal amplitudes, and of any fitted factors on them.
        self.values: Values = {}
        self.inputs: Values = {}  # views of the function's inputs, in the user's units
        self.updates: list[Action] = []
        self.moves_nodes = False  # whether the updates change the nodes' covariates too
        self.coordinates = Coordinates()  # those of ``values`` that the curve's move samples
        self._function: Function | None = None
        self._formula: FunctionFormula | None = None
        if not problem.is_compiled:
            return  # PyTensor evaluates the nodes' likelihoods, so no kernel needs the means
        shifts = new_shifts(state, grid, rows)
        if shifts:
            # The last of the sizes is a constant 1, and no variable.
            self.values = {"shared_error": shifts.amplitudes, "shared_size": shifts.sizes[:-1]}
            self.moves_nodes = len(shifts.unshifted) > 0
            self.coordinates = coordinates_of(shifts, problem)
            self.updates.append(shift_nodes.bind(grid, shifts))
        if isinstance(problem.relation, FunctionRelation):
            self._formula = problem.relation.formula
            self._function = self._new_function(state, problem.relation, shifts is not None)
            if problem.spec.table.p == 1 and problem.relation.resolution is not None:
                self._add_interpolant(grid, problem.scaling)
            self.updates.append(evaluate_function.bind(grid, self._function))

    def _new_function(
        self, state: ChainState, relation: FunctionRelation, has_shifts: bool
    ) -> Function:
        """Make the function's record, and the views of its inputs."""
        assert relation.formula is not None
        inputs = np.zeros(sum(math.prod(shape) for _, shape in relation.inputs))
        start = 0
        for name, shape in relation.inputs:
            end = start + math.prod(shape)
            self.inputs[name] = inputs[start:end].reshape(shape)
            start = end
        has_fixed_nodes = relation.resolution is not None  # else each sweep redraws them
        fixed_terms = _fixed_terms(state, relation.formula)
        return Function(
            program=new_program(relation.formula.means, _BATCH),
            fixed_terms=fixed_terms,
            interpolant=Interpolant(),
            waiting=np.zeros(len(fixed_terms), np.int64),
            inputs=inputs,
            adds_to_shifts=has_shifts,
            can_reuse=has_fixed_nodes and not has_shifts,
            last_inputs=np.full_like(inputs, np.nan),
        )

    def _add_interpolant(self, grid: Grid, scaling: Standardization) -> None:
        """Let polynomials stand in for a function of one covariate, if that saves time."""
        assert self._function is not None
        assert self._formula is not None
        laid = new_interpolant(grid.basis[:, 0], self._formula.means)
        if laid is None:
            return
        interpolant, x = laid
        given_x = scaling.x_center + scaling.x_scale * x[..., None]
        fixed_terms = in_lanes(self._formula.fixed_terms(given_x))
        values, evaluate = self._on_small_grid(grid, in_lanes(x[..., None]), fixed_terms)
        self._function.interpolant = interpolant
        self._function.fit_interpolant = [evaluate, fit_cells.bind(interpolant, values)]

    def at_nodes(self, grid: Grid, block: np.ndarray, lane: np.ndarray) -> tuple[Grid, Action]:
        """Give a grid of just these nodes, and the action that writes f into its ``added_mean``.

        They stay where they now are, whatever shifts the whole grid's nodes.
        """
        assert self._function is not None

        def in_blocks(blocks: np.ndarray) -> np.ndarray:
            chosen = lane_array(math.ceil(len(block) / WIDTH), blocks.shape[1])
            into_blocks(blocks[block, :, lane], chosen)
            return chosen

        return self._on_small_grid(
            grid, in_blocks(grid.basis), in_blocks(self._function.fixed_terms)
        )

    def _on_small_grid(
        self, grid: Grid, basis: np.ndarray, fixed_terms: np.ndarray
    ) -> tuple[Grid, Action]:
        """Give a grid with this basis and no points, and the action that evaluates f on it."""
        assert self._function is not None
        assert self._formula is not None
        small = Grid(
            basis=basis,
            added_mean=lane_array(len(basis), grid.added_mean.shape[1]),
            log_defined=lane_array(len(basis)),
            precisions=grid.precisions,
        )
        function = Function(
            program=new_program(self._formula.means, _BATCH),
            fixed_terms=fixed_terms,
            inputs=self._function.inputs,
            interpolant=Interpolant(),
            waiting=np.zeros(len(basis), np.int64),
            last_inputs=self._function.last_inputs.copy(),
        )
        return small, evaluate_function.bind(small, function)

    def load(self, given: Mapping[str, np.ndarray]) -> None:
        """Copy the function's inputs from ``given``, the model's variables by name."""
        for name, view in self.inputs.items():
            view[...] = given[name]
