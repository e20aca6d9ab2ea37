"""The rewrite that replaces the nodes of a graph with an interpreter, as PyTensor compiles it.

It acts only on a graph that has a `Marker`, which the likelihood and the transforms put there. It
runs after PyTensor has taken any gradient, and has made the graph numerically stable. It counts as
a *fusion* of nodes, so JAX, which does its own, gets the graph as it is.

A node stays with PyTensor if it has no rule, or if the shape of an input is not known. Such a node
may lie between interpreted ones, which must then be run in *stages*. Each stage computes all that
it needs from the graph's inputs and from the nodes that stay, so stages pass nothing to each other.

Either every stage is replaced or none is. The kernel rounds differently from PyTensor, and a value
must be the same to the last bit wherever it is used: the gradient of max(x) tests x == max(x).
"""

from collections import defaultdict
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import config
from pytensor.compile import optdb
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.tensor.type import DenseTensorType

from pymc_lrgs.graph.interpreter.rules import is_known, outputs_of
from pymc_lrgs.graph.interpreter.schedule import schedule
from pymc_lrgs.graph.interpreter.vectors import TooLarge, Vectors, as_entries
from pymc_lrgs.graph.operations import Untraceable
from pymc_lrgs.graph.stabilising import later_rewrites
from pymc_lrgs.matrices import Array

# The interpreter brings a few nodes for each input and output, so fewer are not worth replacing.
_FEWEST_NODES = 20
# PyTensor stabilises a graph at position 1.5, and specialises it for its own backends at 2.
_POSITION = 1.6


class Marker(TypeCastingOp):
    """The identity. The two versions of PyTensor differ in how they call its last two methods."""

    def make_node(self, value: Array) -> Apply:
        return Apply(self, [value], [value.type()])

    def infer_shape(self, *arguments: Any) -> Any:
        input_shapes = arguments[-1]
        return input_shapes

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> Any:
        return gradients

    L_op = pullback


@_vectorize_node.register(Marker)
def _mark_batch(op: Marker, node: Apply, batch: Array) -> Apply:
    return op.make_node(batch)


def marked(value: Array) -> Array:
    """Give the same value, and have any compiled function that computes it interpreted."""
    return Marker()(pt.as_tensor(value))


class _Translation:
    """As much of a graph as can be written in vectors."""

    def __init__(self, graph: FunctionGraph) -> None:
        self.vectors = Vectors()
        self.arrays: dict[Array, Any] = {}  # of the translated nodes' inputs and outputs
        self.inputs: dict[int, Array] = {}  # the variables that PyTensor supplies, by their vector
        self.nodes: set[Apply] = set()  # those that are translated
        # The variables that PyTensor needs in return, by stage.
        self.outputs: dict[int, list[Array]] = defaultdict(list)

        stage_of: dict[Array, int] = defaultdict(int)
        for node in graph.toposort():
            translated = self._translate(node)
            stages = [0]
            for variable in node.inputs:
                must_wait = variable.owner in self.nodes and not translated
                stages.append(stage_of[variable] + 1 if must_wait else stage_of[variable])
            stage_of.update(dict.fromkeys(node.outputs, max(stages)))

        for variable in self.arrays:
            clients = [client for client, _ in graph.clients.get(variable, [])]
            if variable.owner in self.nodes and not self.nodes.issuperset(clients):
                self.outputs[stage_of[variable]].append(variable)

    def _array_of(self, variable: Array) -> Any:
        if isinstance(variable, Constant):
            return variable.data
        if variable not in self.arrays:
            kind = variable.type
            is_real = isinstance(kind, DenseTensorType) and kind.dtype in ("float64", "bool")
            if not is_real or None in kind.shape or 0 in kind.shape:
                raise Untraceable(f"an input of the type {kind}")
            vector, self.arrays[variable] = self.vectors.new_input(kind.shape)
            self.inputs[vector] = variable
        return self.arrays[variable]

    def _translate(self, node: Apply) -> bool:
        """Write a node in vectors, and say whether that could be done."""
        try:
            values = [self._array_of(variable) for variable in node.inputs]
            outputs = outputs_of(node, values, self.vectors)
        except (Untraceable, ValueError, IndexError, AssertionError):
            # The last three mean a bad shape or index, which PyTensor will report in its own way.
            return False
        self.arrays.update(zip(node.outputs, outputs, strict=True))
        self.nodes.add(node)
        return True

    def replacements(self, variables: list[Array]) -> list[Array]:
        """Give graphs that compute the variables of one stage, by at most one interpreter."""
        # Importing this loads PyTensor's Numba backend, which a Gibbs fit may never need.
        from pymc_lrgs.graph.interpreter.operation import interpreted

        arrays = [self.arrays[variable] for variable in variables]
        unknown = [as_entries(array).ravel() for array in arrays if not is_known(array)]
        if unknown:
            output = self.vectors.gathered(np.concatenate(unknown))
            program = schedule(self.vectors.definitions, output)
            inputs = [self.inputs[vector].astype("float64").ravel() for vector in program.inputs]
            numbers = interpreted(program, pt.concatenate(inputs))

        replacements = []
        start = 0
        for variable, array in zip(variables, arrays, strict=True):
            if is_known(array):
                new = pt.constant(np.array(array))
            else:
                new = numbers[start : start + array.size].reshape(array.shape)
                start += array.size
            new = new.astype(variable.type.dtype)
            is_tensor = isinstance(variable.type, DenseTensorType)
            replacements.append(new if is_tensor else pt.scalar_from_tensor(new))
        return replacements


class _Interpreting(GraphRewriter):
    def apply(self, graph: FunctionGraph) -> None:
        markers = [node for node in graph.toposort() if isinstance(node.op, Marker)]
        for node in markers:
            graph.replace(node.outputs[0], node.inputs[0], reason="lrgs_interpreter")
        if not markers or config.DISABLE_JIT:
            return
        later_rewrites().rewrite(graph)  # they could not look into the interpreter afterwards
        try:
            with np.errstate(all="ignore"):
                translation = _Translation(graph)
        except TooLarge:
            return
        if len(translation.nodes) < _FEWEST_NODES:
            return

        # The last stage goes first, since it may leave an earlier one's outputs unused.
        for _, outputs in sorted(translation.outputs.items(), reverse=True):
            used = [variable for variable in outputs if graph.clients.get(variable)]
            for old, new in zip(used, translation.replacements(used), strict=True):
                graph.replace(old, new, reason="lrgs_interpreter")


optdb.register("lrgs_interpreter", _Interpreting(), "fast_run", "fusion", position=_POSITION)
