"""Write a small PyTensor graph out in single numbers, for a `Formula`.

A `Term` is a number that is not known until the formula is run. The graph is evaluated node by
node in NumPy, and each variable becomes an array. It is an array of numbers if it is *known*, and
otherwise of objects, among which are terms. Operations that only rearrange an array then need no
rule of their own. The rules for functions of single numbers are in scalar_functions.py.

For example, let v be given as the terms [v0, v1]. The graph of (2 * v).sum() then gives one term,
add(multiply(v0, 2), multiply(v1, 2)). An operation that has no rule raises `Untraceable`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_lrgs.graph.scalar_functions import SCALAR_FUNCTIONS, is_true, truncate, where
from pymc_lrgs.jit.formula import Number, Term
from pymc_lrgs.matrices import Array

# Every entry costs a call in Python, so a large graph is left to PyTensor. Both are conventions.
_MOST_IN_ONE_ARRAY = 5000
_MOST_IN_ONE_GRAPH = 100_000

# These move their first input's entries about, or give its shape, as their other inputs say.
REARRANGING = {
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
    "DimShuffle",
    "ExtractDiag",
    "Reshape",
    "Shape",
    "Shape_i",
    "SpecifyShape",
    "Split",
    "Subtensor",
}
COPYING = {"ViewOp", "Marker", "DeepCopyOp", "TensorFromScalar", "ScalarFromTensor"}


class Untraceable(Exception):
    """Its message names what a formula cannot hold."""


def trace(outputs: Sequence[Array], given: Mapping[Array, Any]) -> list[np.ndarray]:
    """Give each output as an array of objects. ``given`` has an array for each input."""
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
    name = type(op).__name__
    if isinstance(op, RNGConsumerOp):  # it draws random numbers
        raise Untraceable("a random variable")
    if isinstance(op, Elemwise | ScalarOp):
        return [_elementwise(getattr(op, "scalar_op", op), node, values)]
    if isinstance(op, CAReduce):
        return [_reduced(op, np.asarray(values[0]))]
    if isinstance(op, OpFromGraph):  # a whole graph, wrapped as one operation
        return trace(op.inner_outputs, dict(zip(op.inner_inputs, values, strict=True)))
    if isinstance(op, CheckParameterValue):  # PyMC's guard, such as sigma > 0
        return [_checked(log_density=values[0], conditions=values[1:])]
    if name in COPYING:
        return values
    must_be_known = values[1:] if name in REARRANGING else values
    if _all_known(must_be_known):
        return performed(node, values)
    return [_combined(node, values)]


def scalar_function(op: ScalarOp) -> Callable[..., Number]:
    """Find the function of numbers and terms that does what this operation does."""
    name = type(op).__name__.removeprefix("Scalar")
    if name == "Cast":
        dtype = op.o_type.dtype
        if "float" in dtype:
            return SCALAR_FUNCTIONS["Identity"]
        return is_true if dtype == "bool" else truncate
    if name not in SCALAR_FUNCTIONS:
        raise Untraceable(f"the function {op}")
    return SCALAR_FUNCTIONS[name]


def _elementwise(op: ScalarOp, node: Apply, values: list[Any]) -> Any:
    """Apply a function of single numbers to each entry of the broadcast arrays."""
    size = np.broadcast(*values).size
    if size > _MOST_IN_ONE_ARRAY:
        raise Untraceable(f"an array of {size:,} numbers")
    if _all_known(values) and type(op).__name__ not in SCALAR_FUNCTIONS:
        # PyTensor's own Python code serves for known numbers.
        return np.vectorize(op.impl, [node.outputs[0].type.dtype])(*values)
    function = np.frompyfunc(scalar_function(op), nin=len(values), nout=1)
    return function(*map(_as_objects, values))


def _reduced(op: CAReduce, value: np.ndarray) -> Any:
    """Take a sum, a product, a maximum or the like, along the operation's axes."""
    axes = range(value.ndim) if op.axis is None else op.axis
    function = np.frompyfunc(scalar_function(op.scalar_op), nin=2, nout=1)
    for axis in sorted(axes, reverse=True):
        reduced = function.reduce(_as_objects(value), axis, initial=float(op.scalar_op.identity))
        value = np.asarray(reduced, object)
    return value


def _checked(log_density: Any, conditions: list[Any]) -> Any:
    """Give the log density where all the conditions on its parameters hold, and else -inf."""
    all_hold = math.prod(_as_objects(condition).item() for condition in conditions)
    check = np.frompyfunc(lambda entry: where(all_hold, entry, -math.inf), nin=1, nout=1)
    return check(_as_objects(log_density))


def performed(node: Apply, values: list[Any]) -> list[Any]:
    """Run PyTensor's own Python code for the node."""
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
    IncSubtensor(A, new, *indices)  a copy of A with A[indices] = new, for known indices
    """
    op = getattr(node.op, "core_op", node.op)  # unwraps an operation that is applied to a stack
    name = type(op).__name__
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
    if name.endswith("IncSubtensor") and op.set_instead_of_inc:
        new_entries, *indices = others
        if _all_known(indices):
            return _with_entries_replaced(node, first, new_entries, indices)
    raise Untraceable(f"the operation {op}")
