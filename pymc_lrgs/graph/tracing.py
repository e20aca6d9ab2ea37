"""Write a small PyTensor graph out in single numbers, for a `Formula`.

A `Term` is a number that is not known until the formula is run. The graph is made numerically
stable, and is then evaluated node by node in NumPy. Each variable becomes an array: of numbers if
it is *known*, and otherwise of objects, among which are terms. Operations that only rearrange an
array then need no rule of their own. Those for functions of numbers are in scalar_functions.py.

For example, let v be given as the terms [v0, v1]. The graph of (2 * v).sum() then gives one term,
add(multiply(v0, 2), multiply(v1, 2)). An operation that has no rule raises `Untraceable`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.subtensor import indices_from_subtensor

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
from pymc_lrgs.graph.scalar_functions import reducing_function, scalar_function, where
from pymc_lrgs.graph.stabilising import stabilised
from pymc_lrgs.jit.formula import Term
from pymc_lrgs.matrices import Array

# Every entry costs a call in Python, so a large graph is left to PyTensor. Both are conventions.
_MOST_IN_ONE_ARRAY = 5000
_MOST_IN_ONE_GRAPH = 100_000


def _log_softmax(x: Array, axis: int | None) -> Array:
    below_peak = x - x.max(axis, keepdims=True)
    return below_peak - pt.log(pt.exp(below_peak).sum(axis, keepdims=True))


def _softmax_gradient(gradient: Array, softmax: Array, axis: int | None) -> Array:
    return softmax * (gradient - (gradient * softmax).sum(axis, keepdims=True))


# PyTensor puts these in a mixture's graph. Its later versions wrap such a graph in each.
SOFTMAX_FAMILY: dict[str, Callable[..., Array]] = {
    "LogSoftmax": _log_softmax,
    "Softmax": lambda x, axis: pt.exp(_log_softmax(x, axis)),
    "SoftmaxGrad": _softmax_gradient,
}


def trace(outputs: Sequence[Array], given: Mapping[Array, Any]) -> list[np.ndarray]:
    """Give each output as an array of objects, as PyTensor would compute it.

    ``given`` has an array for each input.
    """
    return trace_as_written(stabilised(outputs, kept=given), given)


def trace_as_written(outputs: Sequence[Array], given: Mapping[Array, Any]) -> list[np.ndarray]:
    """Do as `trace` does, for a graph that is stable already or whose values are not needed."""
    arrays = dict(given)

    def array_of(variable: Array) -> Any:
        if isinstance(variable, Constant):
            return variable.data
        if variable not in arrays:
            raise Untraceable(f"a dependence on {variable}")
        return arrays[variable]

    n_entries = 0
    with np.errstate(all="ignore"):
        for node in toposort(outputs, blockers=list(given)):
            results = _outputs_of(node, [array_of(variable) for variable in node.inputs])
            for variable, result in zip(node.outputs, results, strict=True):
                arrays[variable] = _as_numbers_if_known(result, variable)
                n_entries += np.size(arrays[variable])
            if n_entries > _MOST_IN_ONE_GRAPH:
                raise Untraceable(f"over {_MOST_IN_ONE_GRAPH:,} numbers")
    return [_as_objects(array_of(output)) for output in outputs]


def entries_of(arrays: Sequence[np.ndarray]) -> list[Any]:
    """List the entries of all the arrays, end to end."""
    return [entry for array in arrays for entry in array.flat]


def _is_known(value: Any) -> bool:
    return not (isinstance(value, np.ndarray) and value.dtype == object)


def _all_known(values: Sequence[Any]) -> bool:
    return all(_is_known(value) for value in values)


def _as_objects(value: Any) -> np.ndarray:
    return np.asarray(value, float).astype(object) if _is_known(value) else value


def _as_numbers_if_known(value: Any, variable: Array) -> Any:
    """Give an array of the variable's dtype, unless it holds a term."""
    if not hasattr(variable.type, "dtype"):  # a slice, for example
        return value
    array = np.asarray(value)
    if array.dtype == object and any(isinstance(entry, Term) for entry in array.flat):
        return array
    return array.astype(variable.type.dtype, copy=False)


def _outputs_of(node: Apply, values: list[Any]) -> list[Any]:
    """Apply one node's operation to the arrays of its inputs, and give an array for each output.

    PyTensor's own Python code is run if every input is known. It is also run for an operation that
    only rearranges its first input, if the other inputs (such as indices) are known.
    """
    op = node.op
    if isinstance(op, RNGConsumerOp):  # it draws random numbers
        raise Untraceable("a random variable")
    require_real(node)
    if isinstance(op, OpFromGraph):  # a whole graph, wrapped as one operation
        return _outputs_of_wrapped(op, values)
    if _all_known(values) and type(op).__name__ not in CHECKING:
        return performed(node, values)

    name = name_of(op)
    if name == "Elemwise" or isinstance(op, ScalarOp):
        return [_elementwise(node, values)]
    if name == "CAReduce":
        return [_reduced(node, values[0])]
    if name in SOFTMAX_FAMILY:
        inputs = [variable.type() for variable in node.inputs]
        output = SOFTMAX_FAMILY[name](*inputs, op.axis)
        return trace_as_written([output], dict(zip(inputs, values, strict=True)))
    if name in CHECKING:
        return [_checked(node, values[0], conditions=values[1:])]
    if name in COPYING:
        return values
    if name in REARRANGING and _all_known(values[1:]):
        return performed(node, values)
    return [_combined(node, values)]


def _outputs_of_wrapped(op: OpFromGraph, values: list[Any]) -> list[Any]:
    """PyTensor's own functions are subclasses, and are stable as written. A user's may not be."""
    if type(op) is not OpFromGraph:
        return trace_as_written(op.inner_outputs, dict(zip(op.inner_inputs, values, strict=True)))
    # Later versions of PyTensor freeze the graph, which can then not be copied.
    graph = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
    return trace(graph.outputs, dict(zip(graph.inputs, values, strict=True)))


def _elementwise(node: Apply, values: list[Any]) -> Any:
    """Apply a function of single numbers to each entry of the broadcast arrays."""
    size = math.prod(np.broadcast_shapes(*map(np.shape, values)))
    if size > _MOST_IN_ONE_ARRAY:
        raise Untraceable(f"an array of {size:,} numbers")
    function = scalar_function(node)
    arrays = np.broadcast_arrays(*map(_as_objects, values))
    entries = [function(*arguments) for arguments in zip(*(a.flat for a in arrays), strict=True)]
    return np.array(entries, object).reshape(arrays[0].shape)


def _reduced(node: Apply, value: np.ndarray) -> Any:
    """Take a sum, a product, a maximum or the like, along the operation's axes."""
    op = node.op
    axes = range(value.ndim) if op.axis is None else [axis % value.ndim for axis in op.axis]
    function = np.frompyfunc(reducing_function(node), nin=2, nout=1)
    for axis in sorted(axes, reverse=True):
        reduced = function.reduce(value, axis, initial=float(op.scalar_op.identity))
        value = np.asarray(reduced, object)
    return value


def _checked(node: Apply, value: Any, conditions: list[Any]) -> Any:
    """Give the value where all the conditions hold.

    Elsewhere a log density is -inf, if PyMC's guard on its parameters failed. For any other check
    PyTensor would raise an error. A formula cannot, and gives NaN.
    """
    otherwise = -math.inf if getattr(node.op, "can_be_replaced_by_ninf", False) else math.nan
    all_hold = math.prod(_as_objects(condition).item() for condition in conditions)
    if not isinstance(all_hold, Term) and all_hold:
        return value
    if "float" not in node.outputs[0].type.dtype:
        raise Untraceable(f"{node.op} on whole numbers")
    check = np.frompyfunc(lambda entry: where(all_hold, entry, otherwise), nin=1, nout=1)
    return check(_as_objects(value))


def performed(node: Apply, values: list[Any]) -> list[Any]:
    """Run PyTensor's own Python code for the node."""
    # This settles the type to compute in. Without it, NumPy's reciprocal of the integer 4 is 0.
    node.op.prepare_node(node, None, None, "py")
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    # ``perform`` writes each output into a list of one item.
    node.op.perform(node, values, storage)
    return [output for (output,) in storage]


def _matrix_product(left: Any, right: Any) -> Any:
    """Give left @ right, unless it is too large: each multiplication becomes a term."""
    n_columns = np.shape(right)[-1] if np.ndim(right) > 1 else 1
    n_multiplications = np.size(left) * n_columns
    if n_multiplications > _MOST_IN_ONE_GRAPH:
        raise Untraceable(f"a matrix product of {n_multiplications:,} terms")
    return np.matmul(_as_objects(left), _as_objects(right))


def _with_entries_replaced(node: Apply, old: Any, new: Any, indices: list[Any]) -> Any:
    """Give a copy of ``old`` with old[indices] = new.

    PyTensor's code expects numbers, so it is run on the entries' positions in a list of them all.
    """
    old = _as_objects(old)
    new = _as_objects(new)
    entries = np.concatenate([old.ravel(), new.ravel()])
    old_positions = np.arange(old.size).reshape(old.shape)
    new_positions = np.arange(old.size, entries.size).reshape(new.shape)
    (positions,) = performed(node, [old_positions, new_positions, *indices])
    return entries[positions]


def index_of(op: Any, indices: list[Any]) -> tuple[Any, ...]:
    """Give the NumPy index that an increment's last inputs stand for."""
    if hasattr(op, "idx_list"):
        return tuple(indices_from_subtensor(indices, op.idx_list))
    return tuple(indices)


def _with_entries_added(op: Any, old: Any, new: Any, indices: list[Any]) -> Any:
    """Give a copy of ``old`` with old[indices] += new. An entry may be named many times."""
    result = _as_objects(old).copy()
    if getattr(op, "ignore_duplicates", False):
        result[index_of(op, indices)] += _as_objects(new)
    else:
        np.add.at(result, index_of(op, indices), _as_objects(new))
    return result


def arrays_to_join(op: Any, values: list[Any]) -> tuple[list[Any], int]:
    """Give the arrays of a Join, and its axis, which some versions of PyTensor make an input."""
    if np.ndim(values[0]) == 0:
        return values[1:], int(values[0])
    return values, op.axis


def _combined(node: Apply, values: list[Any]) -> Any:
    """Apply an operation that combines whole arrays, of which some are not known.

    MakeVector(a, b, ...)           [a, b, ...]
    Join(axis, A, B, ...)           the arrays, concatenated
    Dot(A, B)                       A @ B
    SolveTriangular(T, b)           T^-1 b, for a known T. Each b has ``b_ndim`` axes
    CumOp(A)                        cumulative sums
    Alloc(A, *shape)                A, broadcast to a known shape
    IncSubtensor(A, new, *indices)  a copy of A with A[indices] = new, or += new, for known indices
    """
    op = getattr(node.op, "core_op", node.op)  # unwraps an operation that is applied to a stack
    name = name_of(op)
    if op is not node.op and name not in ("Dot", "SolveTriangular"):
        raise Untraceable(f"the operation {node.op}")
    if name in ("Dot", "CumOp"):
        require_plain_sums(node)
    first, *others = values
    if name == "MakeVector":
        return np.stack([_as_objects(value) for value in values])
    if name == "Join":
        arrays, axis = arrays_to_join(op, values)
        return np.concatenate([_as_objects(array) for array in arrays], axis)
    if name == "Dot":
        return _matrix_product(first, others[0])
    if name == "SolveTriangular" and _is_known(first):
        triangle = np.tril(first) if op.lower else np.triu(first)
        if op.unit_diagonal:
            triangle = np.where(np.eye(triangle.shape[-1], dtype=bool), 1.0, triangle)
        inverse = _as_objects(np.linalg.inv(triangle))
        right_side = others[0]
        if op.b_ndim == 2:
            return inverse @ right_side
        return (inverse @ right_side[..., None])[..., 0]
    if name == "CumOp" and op.mode == "add":
        return np.cumsum(first, op.axis)
    if name == "Alloc" and _all_known(others):
        return np.broadcast_to(first, [int(size) for size in others])
    if name in INCREMENTING and _all_known(others[1:]):
        new_entries, *indices = others
        if op.set_instead_of_inc:
            return _with_entries_replaced(node, first, new_entries, indices)
        require_plain_sums(node)
        return _with_entries_added(op, first, new_entries, indices)
    raise Untraceable(f"the operation {op}")
