"""Evaluate a model's graph at parameters that are given by name, and compile nothing."""

from functools import lru_cache, reduce

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scalar import Add, Exp, Log, Mul, Second, Sub, TrueDiv
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.op import RandomVariable
from scipy import special

_UFUNCS = {Add: np.add, Mul: np.multiply, Sub: np.subtract, TrueDiv: np.divide}


def _does(node, kind):
    return node is not None and isinstance(getattr(node.op, "scalar_op", node.op), kind)


def _is_log_sum_exp(node):
    """PyMC 5 leaves these to a rewrite, without which they underflow."""
    inner = node.inputs[0].owner if _does(node, Log) else None
    return inner is not None and isinstance(inner.op, Sum) and _does(inner.inputs[0].owner, Exp)


def _in_numpy(node):
    """Give an operation's inputs, and a function from their values to its outputs'.

    PyTensor's own Python code spends most of its time in checks, so the commonest bypass it.
    """
    op = node.op
    dtype = getattr(node.outputs[0], "dtype", None)
    if isinstance(op, RandomVariable):
        raise KeyError(f"{node.outputs[-1]} was given no value.")
    if isinstance(op, OpFromGraph):
        inner = op.inner_outputs, op.inner_inputs
        return node.inputs, lambda *a: run(inner[0], dict(zip(inner[1], a, strict=True)))
    if _is_log_sum_exp(node):
        total = node.inputs[0].owner
        return total.inputs[0].owner.inputs, lambda a: [special.logsumexp(a, total.op.axis)]
    if (
        ufunc := _UFUNCS.get(type(getattr(op, "scalar_op", None)))
        if isinstance(op, Elemwise)
        else None
    ):
        return node.inputs, lambda *a: [np.asarray(reduce(ufunc, a), dtype)]
    if isinstance(op, Elemwise) and _does(node, Second):
        return node.inputs, lambda *a: [np.broadcast_arrays(*a)[1]]

    def perform(*inputs):
        op.perform(node, inputs, cells := [[None] for _ in node.outputs])
        return [cell[0] for cell in cells]

    return node.inputs, perform


@lru_cache(256)
def _plan(outputs, known):
    """Work out whatever is constant. Give that, and the other operations in order."""
    roots = [root for root in graph_inputs(outputs, blockers=known) if root not in known]
    values = {root: root.data for root in roots if not isinstance(root, SharedVariable)}
    steps = []
    for node in toposort(outputs, blockers=known):
        inputs, function = _in_numpy(node)
        if all(each in values for each in inputs):
            values.update(zip(node.outputs, function(*map(values.get, inputs)), strict=True))
        else:
            steps.append((inputs, function, node.outputs))
    return values, [root for root in roots if root not in values], steps


def run(outputs, known):
    """Do each operation in NumPy. Even PyTensor's Python linker would compile inner graphs to C."""
    constants, shared, steps = _plan(tuple(outputs), frozenset(known))
    values = constants | {variable: variable.get_value() for variable in shared}
    values |= {variable: np.asarray(value, variable.dtype) for variable, value in known.items()}
    for inputs, function, results in steps:
        values.update(zip(results, function(*[values[each] for each in inputs]), strict=True))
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
