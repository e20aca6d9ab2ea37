"""Write one node of a PyTensor graph in terms of vectors.

Each input of the node is an array of numbers if it is *known*, and else an array of entries, as
vectors.py defines them. Every number is a double, and true and false are 1 and 0. A node that has
no rule raises `Untraceable`, and is left to PyTensor.
"""

import operator
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import Add
from pytensor.tensor.basic import ARange
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_lrgs.graph.interpreter.vectors import ENTRY, Vectors, as_entries
from pymc_lrgs.graph.operations import (
    CHECKING,
    COPYING,
    INCREMENTING,
    REARRANGING,
    Untraceable,
    name_of,
    require_plain_sums,
    require_real,
)
from pymc_lrgs.graph.scalar_functions import reducing_function, scalar_function
from pymc_lrgs.graph.tracing import SOFTMAX_FAMILY, arrays_to_join, index_of, performed
from pymc_lrgs.matrices import Array


def is_known(value: Any) -> bool:
    return getattr(value, "dtype", None) != ENTRY


def _require_known(values: list[Any]) -> None:
    if not all(map(is_known, values)):
        raise Untraceable("a shape, an index or a condition that is not known")


def outputs_of(node: Apply, values: list[Any], vectors: Vectors) -> list[Any]:
    """Apply a node to the arrays of its inputs, and give an array for each output."""
    outputs = _apply_rule(node, values, vectors)
    return [
        _as_numbers_if_known(output, variable.type.dtype)
        for output, variable in zip(outputs, node.outputs, strict=True)
    ]


def _as_numbers_if_known(output: Any, dtype: str) -> np.ndarray:
    array = np.asarray(output)
    if is_known(array):
        return array.astype(dtype, copy=False)
    return array if array["vector"].any() else array["number"].astype(dtype)


def _apply_rule(node: Apply, values: list[Any], vectors: Vectors) -> list[Any]:
    op = node.op
    require_real(node)
    # PyTensor wraps some of its own functions in subclasses of this. A plain one holds a user's
    # graph, which is not made numerically stable until PyTensor compiles it.
    if isinstance(op, OpFromGraph) and type(op) is not OpFromGraph:
        return _outputs_of_graph(op.inner_inputs, op.inner_outputs, values, vectors)
    if isinstance(op, Elemwise | CAReduce | ARange) and all(map(is_known, values)):
        return performed(node, values)

    name = name_of(op)
    if name in SOFTMAX_FAMILY:
        inputs = [variable.type() for variable in node.inputs]
        return _outputs_of_graph(inputs, [SOFTMAX_FAMILY[name](*inputs, op.axis)], values, vectors)
    if name == "Elemwise":
        return [vectors.elementwise(scalar_function(node), values)]
    if name == "CAReduce":
        return [_reduced(node, values[0], vectors)]
    if name in COPYING:
        return values
    if name in REARRANGING:
        _require_known(values[1:])
        return performed(node, values)
    if name in CHECKING:
        _require_known(values[1:])
        if not all(values[1:]):
            raise Untraceable("a check that fails")
        return values[:1]
    if name == "Alloc":
        _require_known(values[1:])
        return [np.broadcast_to(values[0], [int(size) for size in values[1:]])]
    if name == "MakeVector":
        return [np.array([as_entries(value) for value in values], ENTRY)]
    if name == "Join":
        arrays, axis = arrays_to_join(op, values)
        return [np.concatenate([as_entries(array) for array in arrays], axis)]
    if name == "CumOp" and op.mode == "add" and op.axis is not None:
        require_plain_sums(node)
        return [_cumulative_sum(as_entries(values[0]), op.axis, vectors)]
    if name in INCREMENTING:
        if not op.set_instead_of_inc:
            require_plain_sums(node)
        return [_incremented(op, values, vectors)]
    raise Untraceable(f"the operation {op}")


def _outputs_of_graph(
    inputs: list[Array], outputs: list[Array], values: list[Any], vectors: Vectors
) -> list[Any]:
    arrays = dict(zip(inputs, values, strict=True))

    def array_of(variable: Any) -> Any:
        return variable.data if isinstance(variable, Constant) else arrays[variable]

    for node in toposort(outputs):
        results = outputs_of(node, [array_of(variable) for variable in node.inputs], vectors)
        arrays.update(zip(node.outputs, results, strict=True))
    return [array_of(variable) for variable in outputs]


def _reduced(node: Apply, entries: np.ndarray, vectors: Vectors) -> np.ndarray:
    """Take a sum, a maximum or the like along some axes."""
    op = node.op
    function = reducing_function(node)
    axes = range(entries.ndim) if op.axis is None else [axis % entries.ndim for axis in op.axis]
    if isinstance(op.scalar_op, Add):
        return vectors.sum(entries, axes)
    if node.outputs[0].type.dtype == "bool" and node.inputs[0].type.dtype != "bool":
        raise Untraceable(f"{op} of numbers")
    return vectors.reduce(function, entries, axes)


def _cumulative_sum(entries: np.ndarray, axis: int, vectors: Vectors) -> np.ndarray:
    """After the pass with a given shift, each entry is the sum of the last 2 * shift up to it."""
    entries = np.moveaxis(entries, axis, 0)
    for k in range((len(entries) - 1).bit_length()):
        shift = 2**k
        sums = vectors.elementwise(operator.add, [entries[shift:], entries[:-shift]])
        entries = np.concatenate([entries[:shift], sums])
    return np.moveaxis(entries, 0, axis)


def _incremented(op: Any, values: list[Any], vectors: Vectors) -> np.ndarray:
    """Give a copy of ``old`` with old[index] = new, or with old[index] += new.

    An index may name one entry many times, and each then adds to it. So the additions are stacked
    in layers under ``old``, of which layer k has each entry's kth addition or else zero.
    """
    old, new, *indices = values
    _require_known(indices)
    old = as_entries(old)
    vectors.count_entries(old.size)
    targets = np.arange(old.size).reshape(old.shape)[index_of(op, indices)]
    new = np.broadcast_to(as_entries(new), targets.shape).ravel()
    targets = targets.ravel()
    if op.set_instead_of_inc:
        result = old.flatten()
        result[targets] = new
        return result.reshape(old.shape)

    order = np.argsort(targets, kind="stable")
    targets = targets[order]
    layer = 1 + np.arange(len(targets)) - np.searchsorted(targets, targets)
    n_layers = 1 + layer.max(initial=0)
    if n_layers > 2 and getattr(op, "ignore_duplicates", False):
        raise Untraceable("an increment that ignores repeated indices")
    vectors.count_entries(n_layers * old.size)
    layers = np.zeros((n_layers, old.size), ENTRY)
    layers[0] = old.ravel()
    layers[layer, targets] = new[order]
    return vectors.sum(layers.reshape(n_layers, *old.shape), axes=[0])
