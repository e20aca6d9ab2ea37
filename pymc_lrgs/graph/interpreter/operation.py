"""The PyTensor operation that runs a `Schedule`, from Python or from code that Numba compiled."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_lrgs.graph.interpreter.schedule import Schedule
from pymc_lrgs.jit import vector_program
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.matrices import Array

# PyTensor keeps the compiled `run` on disk under this number. Raise it when that function changes.
_CACHE_VERSION = 1
# PyMC turns off the check of a function's arguments, and the kernel would read past their end.
_WRONG_SIZE = "A value does not have the shape of its variable in the model."


class Interpret(Op):
    """Takes a schedule's words and constants, and a vector of inputs. Gives a vector of outputs."""

    __props__ = ("n_instructions", "n_blocks", "n_inputs", "n_outputs")

    def __init__(self, n_instructions: int, n_blocks: int, n_inputs: int, n_outputs: int) -> None:
        self.n_instructions = n_instructions
        self.n_blocks = n_blocks
        self.n_inputs = n_inputs
        self.n_outputs = n_outputs

    def make_node(self, *inputs: Array) -> Apply:
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=(self.n_outputs,))])

    def perform(self, node: Apply, inputs: list[np.ndarray], storage: list[list[Any]]) -> None:
        if len(inputs[-1]) != self.n_inputs:
            raise ValueError(_WRONG_SIZE)
        outputs = np.empty(self.n_outputs)
        memory = np.empty(WIDTH * (self.n_blocks + 1))
        arrays = [*map(np.ascontiguousarray, inputs), outputs, memory]
        addresses = [array.ctypes.data for array in arrays]
        vector_program.for_python()(self.n_instructions, self.n_blocks, *addresses)
        storage[0][0] = outputs


@register_funcify_default_op_cache_key(Interpret)
def _perform_in_numba(op: Interpret, **_: Any) -> tuple[Any, int]:
    kernel = vector_program.for_numba()
    n_instructions = op.n_instructions
    n_blocks = op.n_blocks
    n_inputs = op.n_inputs
    n_outputs = op.n_outputs

    @numba_njit
    def run(words: Any, constants: Any, inputs: Any) -> np.ndarray:
        if len(inputs) != n_inputs:
            raise ValueError(_WRONG_SIZE)
        outputs = np.empty(n_outputs)
        memory = np.empty(WIDTH * (n_blocks + 1))
        kernel(
            0,
            n_instructions,
            n_blocks,
            words.ctypes,
            constants.ctypes,
            np.ascontiguousarray(inputs).ctypes,
            outputs.ctypes,
            memory.ctypes,
        )
        return outputs

    return run, _CACHE_VERSION


def interpreted(schedule: Schedule, inputs: Array) -> Array:
    """Give the graph of a schedule's outputs, from that of its inputs. Both are vectors."""
    op = Interpret(
        schedule.n_instructions, schedule.n_blocks, schedule.n_inputs, schedule.n_outputs
    )
    return op(pt.constant(schedule.words), pt.constant(schedule.constants), inputs)
