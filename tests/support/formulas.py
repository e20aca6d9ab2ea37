"""Evaluate one graph in three ways: by PyTensor, by the tracer's formula and by the interpreter."""

import numpy as np
import pytensor
from pytensor.compile import Mode
from pytensor.graph import RewriteDatabaseQuery
from pytensor.link.vm import VMLinker

from pymc_lrgs.graph.interpreter.rewrite import marked
from pymc_lrgs.graph.tracing import entries_of, trace
from pymc_lrgs.jit.formula import Formula, new_inputs
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.program import new_program, run_part

# The passes of PyTensor's default mode that can change a value. PyMC adds the last.
_PASSES = ["merge", "useless", "canonicalize", "stabilize", "local_check_parameter_to_ninf_switch"]


def _in_python(inputs, outputs, last_pass):
    query = RewriteDatabaseQuery(include=["ShapeOpt", *_PASSES, last_pass])
    mode = Mode(VMLinker(use_cloop=False, c_thunks=False), query)
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def by_pytensor(inputs, outputs):
    """Give PyTensor's function, with its rewrites but with nothing compiled."""
    return _in_python(inputs, outputs, "specialize")


def by_interpreter(inputs, outputs):
    """Give the same function, with the interpreter in the place of all that it can take."""
    return _in_python(inputs, [marked(outputs[0]), *outputs[1:]], "lrgs_interpreter")


def formula_of(outputs, inputs, shapes):
    terms = {variable: new_inputs(*shape) for variable, shape in zip(inputs, shapes, strict=True)}
    return Formula(entries_of(terms.values()), entries_of(trace(outputs, terms)))


def in_kernel(formula, inputs):
    """Take (k, input) values to (k, output) ones."""
    n_blocks = -(-len(inputs) // WIDTH)
    program = new_program(formula, n_blocks)
    registers = program.registers.reshape(len(formula.start), -1)
    registers[: formula.n_inputs, : len(inputs)] = inputs.T
    run_part.bind(program)(0, len(formula.instructions), n_blocks)
    return registers[formula.outputs, : len(inputs)].T


def flattened(arrays):
    return np.concatenate([np.ravel(array) for array in arrays], dtype=float)
