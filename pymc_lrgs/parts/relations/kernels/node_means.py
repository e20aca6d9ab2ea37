"""What a function of the user's, and shared errors, add to the responses' means at the nodes."""

import math
from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH, larger, repeat, smaller, total, where
from pymc_lrgs.jit.linalg import clear, stack_vector
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, Matrices, Matrix, Vector, Writes
from pymc_lrgs.jit.program import Program, new_program, run_part
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.points import entry
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.kernels.values import EffectValues
from pymc_lrgs.parts.relations.forms.function import FunctionRelation
from pymc_lrgs.parts.relations.kernels.quadrature import Grid, raise_terms

_BATCH = 16  # blocks that go through a program together. Its registers then stay in the cache
_FAR = 1e100  # a mean that leaves its node no weight
_MOST_PROJECTED = 64


class Function(Record):
    """The program takes the covariates and then the ``inputs``, and gives the responses' means."""

    program: Program
    inputs: Vector
    adds: int  # whether the shared errors have already written their part
    stays: int  # whether the means change only with the inputs
    evaluated: Vector  # the inputs at which it was last defined everywhere, or NaN


@kernel
def evaluate_function(grid: Writes[Grid], own: Writes[Function]) -> float:
    """Return minus infinity if the function is undefined at a node, and otherwise zero."""
    program, registers, p = own.program, own.program.registers, len(grid.precisions[0])
    is_current = own.stays == 1 and len(own.inputs) > 0
    for a in range(len(own.inputs)):
        is_current = is_current and own.inputs[a] == own.evaluated[a]
    if is_current:
        return 0.0
    for a in range(len(own.inputs)):
        for k in range(_BATCH):
            registers[p + a, k] = repeat(own.inputs[a])
    run_part(program, 0, program.n_steady, _BATCH)
    undefined = repeat(0.0)
    for first in range(0, len(grid.terms), _BATCH):
        count = min(_BATCH, len(grid.terms) - first)
        for j in range(p):
            for k in range(count):
                registers[j, k] = grid.terms[first + k, j]
        run_part(program, program.n_steady, len(program.instructions) // 5, count)
        for r in range(len(program.outputs)):
            for k in range(count):
                mean = registers[program.outputs[r], k]
                undefined += 1.0 - (mean == mean)
                mean = where(mean == mean, larger(smaller(mean, _FAR), -_FAR), _FAR)
                grid.added[first + k, r] = grid.added[first + k, r] + mean if own.adds else mean
    for a in range(len(own.inputs)):
        own.evaluated[a] = math.nan if total(undefined) else own.inputs[a]
    return -math.inf if total(undefined) else 0.0


class Shifts(Record):
    modes: Matrices  # by point, variable and mode, in standard units
    amplitudes: Vector
    sizes: Vector
    size_of: Integers  # each mode's place in ``sizes``
    places: LaneMatrix  # the nodes' covariates with no shift. Empty if those are never shifted


@kernel
def shift_nodes(grid: Writes[Grid], own: Shifts) -> None:
    """Add the responses' shifts to their means. The nodes follow the covariates' shifts."""
    p, d, count = len(grid.precisions[0]), len(own.modes[0]), len(own.amplitudes)
    amplitudes, shift = stack_vector(count), stack_vector(d)
    for a in range(count):
        amplitudes[a] = own.amplitudes[a] * own.sizes[own.size_of[a]]
    for i in range(len(own.modes)):
        clear(shift)
        for j in range(0 if len(own.places) else p, d):
            for a in range(count):
                shift[j] += own.modes[i, j, a] * amplitudes[a]
        for b in range(grid.first[i], grid.first[i + 1]):
            for r in range(d - p):
                grid.added[b, r] = repeat(shift[p + r])
            if len(own.places):
                for j in range(p):
                    grid.terms[b, j] = own.places[b, j] - shift[j]
                raise_terms(grid, b)


class Projection(Record):
    """The line that best fits what is added at some nodes. Random effects follow that line."""

    nodes: Integers
    weights: Matrix  # by coefficient and node
    coefficients: Matrix


@kernel
def project(own: Writes[Projection], grid: Grid) -> None:
    for r in range(len(own.coefficients)):
        for a in range(len(own.weights)):
            own.coefficients[r, a] = 0.0
            for k in range(len(own.nodes)):
                own.coefficients[r, a] += own.weights[a, k] * entry(grid.added, own.nodes[k], r)


class NodeMeans:
    """Keeps the grid's ``added`` up to date with the function's inputs and the amplitudes."""

    def __init__(self, problem: Problem, grid: Grid, between: EffectValues) -> None:
        self._problem, self._grid = problem, grid
        self.values: Values = {}  # as for a `Updates`
        self.inputs: Values = {}  # views of the function's inputs, in the user's units
        self.updates: list[Action] = []
        self.moves_nodes = False
        if problem.spec.effects.shared:
            self.updates.append(shift_nodes.bind(grid, self._shifts(between)))
        if isinstance(relation := problem.relation, FunctionRelation):
            self.updates.append(evaluate_function.bind(grid, self._function(relation)))

    def _shifts(self, between: EffectValues) -> Shifts:
        spec, p = self._problem.spec, self._problem.spec.table.p
        assert spec.effects.shared is not None
        shared = spec.effects.shared.as_dense(spec.effects.groupings)
        modes = np.moveaxis(shared.shifts / self._problem.scaling.scale, 0, -1)
        self.moves_nodes = bool(modes[:, :p].any())
        self.values = {name: between.views[name] for name in ("shared_error", "shared_size")}
        return Shifts(
            modes=np.ascontiguousarray(modes),
            amplitudes=between.views["shared_error"],
            sizes=between.sizes,
            size_of=shared.size_of.astype(np.int64) % len(between.sizes),
            places=self._grid.terms[: None if self.moves_nodes else 0, :p].copy(),
        )

    def _function(self, relation: FunctionRelation) -> Function:
        assert relation.formula is not None
        numbers, first = np.zeros(sum(math.prod(shape) for _, shape in relation.inputs)), 0
        for name, shape in relation.inputs:
            self.inputs[name] = numbers[first : (first := first + math.prod(shape))].reshape(shape)
        program = new_program(relation.formula, _BATCH)
        adds = bool(self._problem.spec.effects.shared)
        stays, never = not adds and relation.resolution is not None, np.nan * numbers
        return Function(program=program, inputs=numbers, adds=adds, stays=stays, evaluated=never)

    def projection(self, coefficients: np.ndarray) -> Action:
        """Return the update that writes the best line to these (m, 1 + p or more) coefficients."""
        grid, (n, p) = self._grid, (self._problem.spec.table.n, self._problem.spec.table.p)
        points = np.unique(np.linspace(0, n - 1, _MOST_PROJECTED).astype(int))
        spans = [slice(grid.first[i], grid.first[i + 1]) for i in points]
        nodes = np.array([WIDTH * each.start + grid.log_step[each].argmax() for each in spans])
        x = grid.terms[nodes // WIDTH, :p, nodes % WIDTH].clip(-5, 5)
        weights = np.linalg.pinv(np.column_stack([np.ones(len(x)), x]))
        own = Projection(nodes=nodes, weights=weights.copy(), coefficients=coefficients)
        return project.bind(own, grid)

    def load(self, given: Mapping[str, np.ndarray]) -> None:
        for name, view in self.inputs.items():
            view[...] = given[name]
