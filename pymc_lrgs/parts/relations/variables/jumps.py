"""Keep PyTensor from rearranging the arithmetic that decides where a user's function jumps.

An exact covariate may sit right at a jump, where rounding matters. At z = 3, z / 10 <= 0.3 is true,
but PyTensor would rewrite it as 0.1 z <= 0.3, which is false.
"""

from typing import Any

from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_lrgs.graph.interpreter.rewrite import Marker
from pymc_lrgs.matrices import Array

# PyTensor's operations whose result jumps, apart from those that give a boolean or an integer.
_JUMPING = {"Ceil", "Floor", "IntDiv", "Mod", "RoundHalfToEven", "Sign", "Trunc"}


class Barrier(Marker):
    """The identity, which no rewrite can look through, even at a constant."""

    def do_constant_folding(self, graph: Any, node: Apply) -> bool:
        return False


def _gives_reals(node: Apply) -> bool:
    return isinstance(node.op, Elemwise) and "float" in node.outputs[0].dtype


def _jumps(node: Apply) -> bool:
    if not isinstance(node.op, Elemwise):
        return False
    return not _gives_reals(node) or type(node.op.scalar_op).__name__ in _JUMPING


def with_jumps_as_written(mean: Array, x: Array) -> Array:
    """Put barriers into the arithmetic behind each jump that depends on the covariates alone."""
    nodes = list(toposort([mean]))
    of_x = {x}  # the variables that depend on x, and on no parameter
    constants = set()
    for node in nodes:
        varying = [v for v in node.inputs if not isinstance(v, Constant) and v not in constants]
        if not varying:
            constants.update(node.outputs)
        elif of_x.issuperset(varying):
            of_x.update(node.outputs)
    jumps = [node for node in nodes if _jumps(node) and node.outputs[0] in of_x]
    behind_jumps = of_x.intersection(ancestors([v for node in jumps for v in node.inputs]))

    replaced: dict[Array, Array] = {}
    for node in nodes:
        inputs = [replaced.get(variable, variable) for variable in node.inputs]
        if node.outputs[0] in behind_jumps and _gives_reals(node):
            inputs = [Barrier()(variable) for variable in inputs]
        if inputs != node.inputs:
            replaced.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
    return replaced.get(mean, mean)
