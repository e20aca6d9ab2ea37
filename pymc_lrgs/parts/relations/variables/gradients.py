"""Keep the gradient of a user's function finite where the function is undefined.

A node of the quadrature at which the function is NaN gets no weight. But the gradient of the
likelihood would then hold 0 * NaN, which is NaN. So each operation that is defined only on part of
the line is given a harmless argument wherever its own lies outside, and the NaN is put back last:

    where(isnan(f(x)), NaN, f(x) with those arguments replaced).

The value is the same. The gradient of ``where`` picks a branch without multiplying, so it is zero
at such a node.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort

from pymc_lrgs.matrices import Array

# By the name of PyTensor's class, a first argument at which the operation is defined. Any would
# do, but a round one might make a later step divide by zero.
_HARMLESS = {
    **dict.fromkeys(["ArcCos", "ArcSin", "ArcTanh", "Pow", "Sqrt"], np.euler_gamma),
    **dict.fromkeys(["Log", "Log10", "Log1p", "Log2"], np.euler_gamma),
    "ArcCosh": 1 + np.euler_gamma,
    "Log1mexp": -np.euler_gamma,
}


def _operation(node: Apply) -> str:
    return type(getattr(node.op, "scalar_op", None)).__name__


def _may_be_undefined(node: Apply) -> bool:
    if _operation(node) not in _HARMLESS or node.inputs[0].dtype != "float64":
        return False
    if _operation(node) != "Pow":
        return True
    base, exponent = node.inputs
    is_positive = isinstance(base, Constant) and (base.data > 0).all()
    is_whole = isinstance(exponent, Constant) and (exponent.data % 1 == 0).all()
    return not (is_positive or is_whole)


def _is_nan(value: Array) -> Array:
    """PyTensor would else pass a gradient of zero back through the test, to meet the NaN."""
    return pt.isnan(disconnected_grad(value))


def _inside_domain(node: Apply, inputs: list[Array]) -> Array:
    """Give the first of these inputs, replaced wherever the node's operation would give NaN."""
    argument = inputs[0]
    # The slope of a root is infinite at zero, where sqrt(maximum(x, 0)) has whole ranges of x.
    argument = pt.switch(pt.eq(argument, 0), 0.0, argument)
    return pt.switch(_is_nan(node.op(*inputs)), _HARMLESS[_operation(node)], argument)


def with_finite_gradient(mean: Array) -> Array:
    """Give a graph with the same values, whose gradient is zero where they are NaN."""
    replaced: dict[Array, Array] = {}
    for node in toposort([mean]):
        # A comparison must still see the NaN, and it has no gradient.
        if "float" not in getattr(node.outputs[0].type, "dtype", ""):
            continue
        inputs = [replaced.get(variable, variable) for variable in node.inputs]
        if _may_be_undefined(node):
            inputs[0] = _inside_domain(node, inputs)
        if inputs != node.inputs:
            replaced.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
    return pt.switch(_is_nan(mean), np.nan, replaced[mean]) if mean in replaced else mean
