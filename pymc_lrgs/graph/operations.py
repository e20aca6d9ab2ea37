"""Which of PyTensor's operations the tracer and the interpreter may take for what they seem.

Both choose a rule by the name of an operation's class. That is safe only if the class is PyTensor's
own, and if the rule allows for every attribute that it has. So an operation that a later version
gives a new attribute is left to PyTensor, until its rule has been checked.
"""

from typing import Any

from pytensor.graph.basic import Apply
from pytensor.tensor.elemwise import CAReduce

_PACKAGES = ("pytensor.", "pymc.", "pymc_lrgs.")
_OF_INCREMENT = {"idx_list", "set_instead_of_inc", "ignore_duplicates"}
_OF_CHECK = {"msg", "exc_type", "can_be_replaced_by_ninf"}
# By class, the attributes that its rule allows for. Any class that is not here may have none.
_ATTRIBUTES = {
    "AdvancedIncSubtensor": _OF_INCREMENT,
    "AdvancedIncSubtensor1": _OF_INCREMENT,
    "Assert": _OF_CHECK,
    "Blockwise": {"core_op", "signature"},
    "CAReduce": {"scalar_op", "axis", "dtype", "acc_dtype", "upcast_discrete_output", "initial"},
    "Cast": {"o_type"},
    "CheckAndRaise": _OF_CHECK,
    "CheckParameterValue": _OF_CHECK,
    "CumOp": {"axis", "mode"},
    "Elemwise": {"scalar_op"},
    "IncSubtensor": _OF_INCREMENT,
    "Join": {"axis"},
    "LogSoftmax": {"axis"},
    "MakeVector": {"dtype"},
    "Softmax": {"axis"},
    "SoftmaxGrad": {"axis"},
    "SolveTriangular": {"lower", "unit_diagonal", "b_ndim"},
}
# These say how an operation may use memory or take its gradient, and never change its result.
_HARMLESS = {
    "destroyhandler_tolerate_aliased",
    "inplace",
    "inplace_pattern",
    "no_zeros_in_input",
    "overwrite_b",
}

# These move their first input's entries about, or give its shape, as their other inputs say.
# PyTensor's own code does that, so they may have any attributes.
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
COPYING = {
    "Barrier",
    "DeepCopyOp",
    "DisconnectedGrad",
    "Marker",
    "ScalarFromTensor",
    "TensorFromScalar",
    "ViewOp",
}
INCREMENTING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
CHECKING = {"Assert", "CheckAndRaise", "CheckParameterValue"}


class Untraceable(Exception):
    """Its message names what a formula cannot hold."""


def name_of(op: Any) -> str:
    """Give the name by which an operation's rule is chosen, or raise `Untraceable`."""
    name = "CAReduce" if isinstance(op, CAReduce) else type(op).__name__
    attributes = set(getattr(op, "__props__", None) or ()) - _HARMLESS
    are_known = name in REARRANGING or attributes <= _ATTRIBUTES.get(name, set())
    if not (are_known and type(op).__module__.startswith(_PACKAGES)):
        raise Untraceable(f"the operation {op}")
    return name


def require_real(node: Apply) -> None:
    """Refuse a node that takes or gives complex numbers."""
    for variable in (*node.inputs, *node.outputs):
        if "complex" in getattr(variable.type, "dtype", ""):
            raise Untraceable(f"complex numbers in {node.op}")


def require_plain_sums(node: Apply) -> None:
    """Refuse a node whose sums are not those of real numbers.

    A sum of booleans is logical, one of short integers wraps around, and one that gives integers
    first rounds its terms.
    """
    dtype = node.outputs[0].type.dtype
    of_floats = "float" in node.inputs[0].type.dtype
    if "float" not in dtype and (of_floats or dtype != "int64"):
        raise Untraceable(f"{node.op} in numbers of the type {dtype}")
