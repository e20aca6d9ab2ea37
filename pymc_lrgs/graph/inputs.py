"""Keep the data out of compiled code.

PyTensor writes constants into the code that it compiles, and caches that code by them. As shared
variables they are inputs instead, so a second table of the same kind compiles nothing.
"""

import hashlib
from collections.abc import Sequence
from weakref import WeakValueDictionary

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.variable import TensorConstant

from .algebra import Tensor

# Equal arrays share one variable, so that PyTensor still merges what is computed from them.
_inputs: WeakValueDictionary[str, Tensor] = WeakValueDictionary()


def as_input(value: np.ndarray, n: int = 0) -> Tensor:
    """A variable whose type does not hold n, the number of points."""
    value = np.array(value, order="C")
    shape = tuple(None if size == n > 1 else size for size in value.shape)
    digest = hashlib.sha256(f"{value.dtype}{value.shape}{shape}".encode() + value.tobytes())
    name = f"lrgs_{digest.hexdigest()[:16]}"
    return _inputs.setdefault(name, pytensor.shared(value, name, shape=shape, borrow=True))


def _is_data(variable: Tensor, n: int) -> bool:
    """PyTensor narrows a literal such as 0.5, so anything in double precision may be data."""
    if not isinstance(variable, TensorConstant):
        return False
    return variable.dtype == "float64" or (n > 1 and n in variable.data.shape)


def without_constants(graph: Tensor, given: Sequence[Tensor] = (), n: int = 0) -> Tensor:
    """Make inputs of the data in a graph, down to the variables that it was built from."""
    graph = pt.as_tensor(graph)
    new = {v: as_input(v.data, n) for v in ancestors([graph], given) if _is_data(v, n)}
    # PyTensor's own replacements would copy the given variables, or keep n in the types.
    for node in toposort([graph], blockers=given):
        if any(each in new for each in node.inputs):
            rebuilt = node.op.make_node(*(new.get(each, each) for each in node.inputs))
            new.update(zip(node.outputs, rebuilt.outputs, strict=True))
    return new.get(graph, graph)
