"""Questions about PyTensor variables."""

import warnings

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.scalar import Identity
from pytensor.tensor.random.type import RandomType

from ..matrices import Array


def unwrap(variable: Array) -> Array:
    """See through the copies that naming and cloning make."""
    for _ in range(100):
        op = getattr(variable.owner, "op", None)
        if not (isinstance(op, ViewOp) or isinstance(getattr(op, "scalar_op", None), Identity)):
            break
        variable = variable.owner.inputs[0]
    return variable


def is_known(variable: Array) -> bool:
    """Whether it has a value now: it depends on constants and data alone."""
    return all(
        isinstance(root, Constant | SharedVariable) and not isinstance(root.type, RandomType)
        for root in graph_inputs([variable])
    )


def is_constant(variable: Array) -> bool:
    """Whether that value can never change."""
    return all(isinstance(root, Constant) for root in graph_inputs([variable]))


def value_of(variable: Array) -> np.ndarray:
    """Of one that is known."""
    variable = unwrap(variable)
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    if isinstance(variable, SharedVariable):
        return variable.get_value()
    # While PyMC builds a density, it wraps each observed variable in a node that warns if run.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ValuedVar")
        return variable.eval(mode="FAST_COMPILE")


def static_shape(variable: Array) -> tuple[int, ...]:
    """Found without drawing anything that is random."""
    if None not in variable.type.shape:
        return variable.type.shape
    sizes = constant_fold(tuple(variable.shape), raise_not_constant=False)
    return tuple(int(value_of(pt.as_tensor(size))) for size in sizes)


def broadcasts(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    pairs = zip(own[::-1], shape[::-1], strict=False)
    return len(own) <= len(shape) and all(size in (1, wanted) for size, wanted in pairs)
