"""The kernel that runs a list of instructions on vectors, which may differ in length.

It works in one array of *blocks* of eight numbers. A vector fills whole blocks, and is padded by
repeating its last entry. So a single number fills all the lanes of one block.

An instruction is six integers, (code, length, out, a, b, c), of which the last four are the first
blocks of vectors. A code below COPY_CONSTANTS is one of the formulas' `OPERATIONS`, and acts entry
by entry: out = operation(a, b, c). The others, in which ``length`` counts numbers, are

    COPY_CONSTANTS   out = the constants
    COPY_INPUTS      out = the inputs, with no padding
    COPY_OUTPUTS     the outputs = a
    REPEAT           out[i] = the single number a
    TOTAL            out = the sum of a, a single number
    GATHER           out[i] = the number at the position words[a + i] of the whole array

``words`` holds the instructions end to end, and after them the lists of positions.

The caller supplies all of the memory, so several threads may run one program at once.
"""

from functools import cache
from typing import Any

from llvmlite import binding
from numba.core import types

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.formula import OPERATIONS
from pymc_lrgs.jit.lanes import WIDTH, repeat, total
from pymc_lrgs.jit.pointers import Integers, LaneVector, Vector, Writes, array_viewer, flat
from pymc_lrgs.jit.program import fill
from pymc_lrgs.jit.records import Callback

COPY_CONSTANTS = len(OPERATIONS)
COPY_INPUTS = COPY_CONSTANTS + 1
COPY_OUTPUTS = COPY_CONSTANTS + 2
REPEAT = COPY_CONSTANTS + 3
TOTAL = COPY_CONSTANTS + 4
GATHER = COPY_CONSTANTS + 5
INSTRUCTION_WORDS = 6
_WORD_BYTES = 8
_BLOCK_BYTES = _WORD_BYTES * WIDTH
_SYMBOL = "pymc_lrgs_run_vector_program"

_integers_at = array_viewer(Integers)
_floats_at = array_viewer(Vector)
_blocks_at = array_viewer(LaneVector)


@inline
def _copy(out: Writes[Vector], source: Vector, length: int) -> None:
    for i in range(length):
        out[i] = source[i]


@inline
def _sum(blocks: LaneVector, length: int) -> float:
    """Add up a vector, without its padding."""
    n_whole = length // WIDTH
    by_lane = repeat(0.0)
    for k in range(n_whole):
        by_lane = by_lane + blocks[k]
    result = total(by_lane)
    numbers = flat(blocks)
    for i in range(n_whole * WIDTH, length):
        result += numbers[i]
    return result


@kernel
def run_vector_program(
    n_instructions: int,
    n_blocks: int,
    words_at: int,
    constants_at: int,
    inputs_at: int,
    outputs_at: int,
    memory_at: int,
) -> None:
    """The last five are the addresses of arrays. The memory has n_blocks + 1 blocks."""
    words = _integers_at(words_at, INSTRUCTION_WORDS * n_instructions)
    # The spare block allows a start at which no block straddles two cache lines.
    start = memory_at + -memory_at % _BLOCK_BYTES
    memory = _floats_at(start, WIDTH * n_blocks)
    for at in range(0, INSTRUCTION_WORDS * n_instructions, INSTRUCTION_WORDS):
        code = words[at]
        length = words[at + 1]
        count = (length + WIDTH - 1) // WIDTH
        out = _blocks_at(start + _BLOCK_BYTES * words[at + 2], count)
        a = _blocks_at(start + _BLOCK_BYTES * words[at + 3], count)
        if code < COPY_CONSTANTS:
            b = _blocks_at(start + _BLOCK_BYTES * words[at + 4], count)
            c = _blocks_at(start + _BLOCK_BYTES * words[at + 5], count)
            fill(code, out, a, b, c, count)
        elif code == REPEAT:
            number = a[0]
            for k in range(count):
                out[k] = number
        elif code == TOTAL:
            out[0] = repeat(_sum(a, length))
        elif code == GATHER:
            positions = _integers_at(words_at + _WORD_BYTES * words[at + 3], WIDTH * count)
            numbers = flat(out)
            for i in range(WIDTH * count):
                numbers[i] = memory[positions[i]]
        elif code == COPY_CONSTANTS:
            _copy(flat(out), _floats_at(constants_at, length), length)
        elif code == COPY_INPUTS:
            _copy(flat(out), _floats_at(inputs_at, length), length)
        else:
            _copy(_floats_at(outputs_at, length), flat(a), length)


@cache
def for_python() -> Callback:
    """Give the kernel as a function that Python can call."""
    return run_vector_program.bind()


def for_numba() -> Any:
    """Give the kernel as a function that ``numba.njit`` code can call, with arrays' ``ctypes``.

    Its first argument is 0: the address of the bound arguments, of which there are none. The
    caller refers to it by name and not by address, so Numba can cache the caller.
    """
    binding.add_symbol(_SYMBOL, for_python().entry)
    numbers = [types.int64] * 3
    arrays = [types.voidptr] * 5
    return types.ExternalFunction(_SYMBOL, types.float64(*numbers, *arrays))
