"""Keep the grid's ``added_mean`` up to date: what the responses' means have beyond a polynomial.

At node x_k, that is the sum of

    the shift of the responses by any shared errors (see ``shared_errors``), and
    f(x_k; inputs), if the curve is a function of the user's.

f is a traced formula, which takes standard covariates and gives standard means. Its inputs are its
parameters and data.
"""

import math
from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.formula import INSTRUCTION_WORDS
from pymc_lrgs.jit.lanes import larger, repeat, smaller, total, where
from pymc_lrgs.jit.pointers import Vector, Writes
from pymc_lrgs.jit.program import Program, new_program, run_part
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.relations.forms.function import FunctionRelation
from pymc_lrgs.parts.relations.kernels.curve.grid import Grid, count_covariates
from pymc_lrgs.parts.relations.kernels.curve.shared_errors import new_shifts, shift_nodes

# The blocks that go through the program together. Its registers then stay in the processor's cache.
_BATCH = 16
# A mean that leaves its node no weight, and whose square is still finite.
_FAR = 1e100


class Function(Record):
    program: Program  # its first registers take the p covariates, and the next take the inputs
    inputs: Vector
    adds_to_shifts: int  # whether shared errors have already written to ``added_mean``
    can_reuse: int  # whether the means stay as they are until the inputs change
    last_inputs: Vector  # those of the last evaluation, or NaN if f was undefined at some node


@inline
def _is_up_to_date(function: Function) -> bool:
    if not function.can_reuse or len(function.inputs) == 0:
        return False
    n_same = 0
    for a in range(len(function.inputs)):
        if function.inputs[a] == function.last_inputs[a]:
            n_same += 1
    return n_same == len(function.inputs)


@kernel
def evaluate_function(grid: Writes[Grid], function: Writes[Function]) -> float:
    """Put f in the means. Return minus infinity if it is undefined at a node, and else zero."""
    if _is_up_to_date(function):
        return 0.0
    program = function.program
    registers = program.registers
    p = count_covariates(grid)
    n_blocks = len(grid.basis)
    n_instructions = len(program.instructions) // INSTRUCTION_WORDS

    # The instructions that do not depend on the covariates are run only once.
    for a in range(len(function.inputs)):
        for k in range(_BATCH):
            registers[p + a, k] = repeat(function.inputs[a])
    run_part(program, 0, program.n_steady, _BATCH)

    n_undefined = repeat(0.0)
    for first in range(0, n_blocks, _BATCH):
        count = min(_BATCH, n_blocks - first)
        for j in range(p):
            for k in range(count):
                registers[j, k] = grid.basis[first + k, j]
        run_part(program, program.n_steady, n_instructions, count)
        for r in range(len(program.outputs)):
            for k in range(count):
                mean = registers[program.outputs[r], k]
                is_defined = mean == mean  # NaN is not equal to itself
                n_undefined += 1.0 - is_defined
                mean = where(is_defined, larger(smaller(mean, _FAR), -_FAR), _FAR)
                if function.adds_to_shifts:
                    mean = grid.added_mean[first + k, r] + mean
                grid.added_mean[first + k, r] = mean

    is_undefined = total(n_undefined) > 0.0
    for a in range(len(function.inputs)):
        function.last_inputs[a] = math.nan if is_undefined else function.inputs[a]
    return -math.inf if is_undefined else 0.0


class NodeMeans:
    """The updates of ``added_mean``, and the variables on which it depends."""

    def __init__(self, state: ChainState, grid: Grid) -> None:
        problem = state.regression
        self.values: Values = {}  # views of the shared errors' amplitudes and sizes
        self.inputs: Values = {}  # views of the function's inputs, in the user's units
        self.updates: list[Action] = []
        self.moves_nodes = False  # whether the updates change the nodes' covariates too
        if not problem.is_compiled:
            return  # the graph has the means
        has_shifts = bool(problem.spec.effects.shared)
        if has_shifts:
            shifts = new_shifts(state, grid)
            self.values = {"shared_error": shifts.amplitudes, "shared_size": shifts.sizes[:-1]}
            self.moves_nodes = len(shifts.unshifted) > 0
            self.updates.append(shift_nodes.bind(grid, shifts))
        if isinstance(problem.relation, FunctionRelation):
            function = self._new_function(problem.relation, has_shifts)
            self.updates.append(evaluate_function.bind(grid, function))

    def _new_function(self, relation: FunctionRelation, has_shifts: bool) -> Function:
        """Make the function's record, and the views of its inputs."""
        assert relation.formula is not None
        inputs = np.zeros(sum(math.prod(shape) for _, shape in relation.inputs))
        start = 0
        for name, shape in relation.inputs:
            end = start + math.prod(shape)
            self.inputs[name] = inputs[start:end].reshape(shape)
            start = end
        has_fixed_nodes = relation.resolution is not None
        return Function(
            program=new_program(relation.formula, _BATCH),
            inputs=inputs,
            adds_to_shifts=has_shifts,
            can_reuse=has_fixed_nodes and not has_shifts,
            last_inputs=np.full_like(inputs, np.nan),
        )

    def load(self, given: Mapping[str, np.ndarray]) -> None:
        for name, view in self.inputs.items():
            view[...] = given[name]
