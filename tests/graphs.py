"""Evaluate a model's graph at parameters that are given by name, and compile nothing."""

from functools import lru_cache, reduce

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scalar import Add, Exp, Log, Mul, Second
from pytensor.tensor.math import Sum
from pytensor.tensor.random.op import RandomVariable
from scipy import special

# PyTensor's own Python code takes these one element at a time, if they have over two operands.
_FOLDED = {Add: np.add, Mul: np.multiply}


@lru_cache(64)
def _plan(outputs, known):
    """Give the roots of a graph, and its operations in order."""
    return [*graph_inputs(outputs, blockers=known)], [*toposort(outputs, blockers=known)]


def _does(node, kind):
    return node is not None and isinstance(getattr(node.op, "scalar_op", node.op), kind)


def _is_log_sum_exp(node):
    """PyMC 5 leaves these to a rewrite, without which they underflow."""
    inner = node.inputs[0].owner if _does(node, Log) else None
    return inner is not None and isinstance(inner.op, Sum) and _does(inner.inputs[0].owner, Exp)


def run(outputs, known):
    """Do each operation in NumPy. Even PyTensor's Python linker would compile inner graphs to C."""
    values = {variable: np.asarray(value, variable.dtype) for variable, value in known.items()}
    roots, nodes = _plan(tuple(outputs), frozenset(known))
    for root in roots:
        if root not in values:
            values[root] = root.get_value() if isinstance(root, SharedVariable) else root.data
    for node in nodes:
        op, inputs = node.op, [values[variable] for variable in node.inputs]
        if isinstance(op, RandomVariable):
            raise KeyError(f"{node.outputs[-1]} was given no value.")
        fold = _FOLDED.get(type(getattr(op, "scalar_op", None)))
        if isinstance(op, OpFromGraph):
            found = run(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        elif _is_log_sum_exp(node):
            total = node.inputs[0].owner
            found = [special.logsumexp(values[total.inputs[0].owner.inputs[0]], total.op.axis)]
        elif fold and len(inputs) > 2:
            found = [np.asarray(reduce(fold, inputs), node.outputs[0].dtype)]
        elif isinstance(getattr(op, "scalar_op", None), Second):
            # This one too it would take an element at a time, and gradients are full of it.
            found = [np.broadcast_arrays(*inputs)[1]]
        else:
            op.perform(node, inputs, cells := [[None] for _ in node.outputs])
            found = [cell[0] for cell in cells]
        values.update(zip(node.outputs, found, strict=True))
    return [values[variable] for variable in outputs]


def evaluate(model, outputs, parameters):
    """Give the values of some expressions of the model's variables."""
    return run(outputs, {model[name]: value for name, value in parameters.items()})


def log_density(model, term="measured"):
    """Make a function from the parameters to this term's log density, point by point."""
    variable = model[term]
    value = model.rvs_to_values[variable] if variable in model.observed_RVs else variable
    logp = pm.logp(variable, value, warn_rvs=False)
    return lambda parameters: evaluate(model, [logp], parameters)[0]
