"""Write one node of a PyTensor graph in terms of vectors.

Each input of the node is an array of numbers if it is *known*, and else an array of entries, as
vectors.py defines them. Every number is a double, and true and false are 1 and 0. A node that has
no rule raises `Untraceable`, and is left to PyTensor.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import AND, OR, Add, IntDiv, Invert, Mod
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_lrgs.graph.interpreter.vectors import ENTRY, Vectors, as_entries
from pymc_lrgs.graph.tracing import (
    COPYING,
    REARRANGING,
    Untraceable,
    arrays_to_join,
    performed,
    scalar_function,
)
from pymc_lrgs.matrices import Array

_INCREMENTING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


def _log_softmax(x: Array, axis: int | None) -> Array:
    below_peak = x - x.max(axis, keepdims=True)
    return below_peak - pt.log(pt.exp(below_peak).sum(axis, keepdims=True))


def _softmax_gradient(gradient: Array, softmax: Array, axis: int | None) -> Array:
    return softmax * (gradient - (gradient * softmax).sum(axis, keepdims=True))


# PyTensor puts these in a mixture's graph. Its later versions wrap such a graph in each.
_SOFTMAX_FAMILY: dict[str, Callable[..., Array]] = {
    "LogSoftmax": _log_softmax,
    "Softmax": lambda x, axis: pt.exp(_log_softmax(x, axis)),
    "SoftmaxGrad": _softmax_gradient,
}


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
    name = type(op).__name__
    # PyTensor wraps some of its own functions in subclasses of this. A plain one holds a user's
    # graph, which is not made numerically stable until PyTensor compiles it.
    if isinstance(op, OpFromGraph) and type(op) is not OpFromGraph:
        return _outputs_of_graph(op.inner_inputs, op.inner_outputs, values, vectors)
    if name in _SOFTMAX_FAMILY:
        inputs = [variable.type() for variable in node.inputs]
        return _outputs_of_graph(inputs, [_SOFTMAX_FAMILY[name](*inputs, op.axis)], values, vectors)
    if isinstance(op, Elemwise | CAReduce):
        if all(map(is_known, values)):
            return performed(node, values)
        return [_arithmetic(node, values, vectors)]
    if name in COPYING:
        return values
    if name in REARRANGING:
        _require_known(values[1:])
        return performed(node, values)
    if isinstance(op, CheckAndRaise):
        _require_known(values[1:])
        if not all(values[1:]):
            raise Untraceable("a check that fails")
        return values[:1]
    if name == "ARange":
        _require_known(values)
        return performed(node, values)
    if name == "Alloc":
        _require_known(values[1:])
        return [np.broadcast_to(values[0], [int(size) for size in values[1:]])]
    if name == "MakeVector":
        return [np.array([as_entries(value) for value in values], ENTRY)]
    if name == "Join":
        arrays, axis = arrays_to_join(op, values)
        return [np.concatenate([as_entries(array) for array in arrays], axis)]
    if name == "CumOp" and op.mode == "add" and op.axis is not None:
        return [_cumulative_sum(as_entries(values[0]), op.axis, vectors)]
    if name in _INCREMENTING:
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


def _arithmetic(node: Apply, values: list[Any], vectors: Vectors) -> np.ndarray:
    """Apply a function entry by entry, or take a sum, a maximum or the like along some axes."""
    op = node.op
    function = scalar_function(op.scalar_op)
    # On booleans, PyTensor's addition is logical. On integers, its logic is bitwise.
    gives_boolean = node.outputs[0].type.dtype == "bool"
    differs = Add if gives_boolean else AND | OR | Invert
    if isinstance(op.scalar_op, differs) or "complex" in node.outputs[0].type.dtype:
        raise Untraceable(f"{op} on numbers that are not real")
    if isinstance(op.scalar_op, Mod | IntDiv):
        raise Untraceable(f"{op}, which rounding can change by a whole step")
    if isinstance(op, Elemwise):
        return vectors.elementwise(function, values)

    (entries,) = values
    axes = range(entries.ndim) if op.axis is None else [axis % entries.ndim for axis in op.axis]
    if isinstance(op.scalar_op, Add):
        return vectors.sum(entries, axes)
    if gives_boolean and node.inputs[0].type.dtype != "bool":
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
    index = indices_from_subtensor(indices, op.idx_list) if hasattr(op, "idx_list") else indices
    old = as_entries(old)
    vectors.count_entries(old.size)
    targets = np.arange(old.size).reshape(old.shape)[tuple(index)]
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
