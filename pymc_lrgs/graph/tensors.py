"""Questions about PyTensor variables."""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.scalar import Identity
from pytensor.tensor.random.type import RandomType

from pymc_lrgs.matrices import Array

# Copies are nested a few deep at most. The limit only makes sure that `unwrap` ends.
_MOST_COPIES = 100


def op_of(variable: object) -> Any:
    """Give the operation that made a variable, or None for anything else."""
    node = getattr(variable, "owner", None)
    return getattr(node, "op", None)


def unwrap(variable: Array) -> Array:
    """Give the variable behind the copies that naming and cloning make."""
    for _ in range(_MOST_COPIES):
        op = op_of(variable)
        is_copy = isinstance(op, ViewOp) or isinstance(getattr(op, "scalar_op", None), Identity)
        if not is_copy:
            break
        variable = variable.owner.inputs[0]
    return variable


def is_known(variable: Array) -> bool:
    """Say whether the variable depends only on constants and ``pm.Data``, and so is not random.

    ``pm.Data`` is a shared variable. So is the generator behind a random variable, which is told
    apart by its `RandomType`.
    """
    return all(
        isinstance(leaf, Constant | SharedVariable) and not isinstance(leaf.type, RandomType)
        for leaf in graph_inputs([variable])
    )


def is_constant(variable: Array) -> bool:
    """Say whether it depends on constants alone, so that its value can never change."""
    return all(isinstance(leaf, Constant) for leaf in graph_inputs([variable]))


def value_of(variable: Array) -> np.ndarray:
    """Evaluate a variable for which `is_known` holds."""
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
    """Find a variable's shape without drawing anything that is random."""
    if None not in variable.type.shape:
        return variable.type.shape
    sizes = constant_fold(tuple(variable.shape), raise_not_constant=False)
    return tuple(int(value_of(pt.as_tensor(size))) for size in sizes)
