"""Turn vectors into the instructions that jit/vector_program.py describes.

The constants come first in memory, and then the inputs. Any other vector takes the place of one of
its size that is no longer needed, if there is one. That keeps the memory in the processor's cache.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pymc_lrgs.graph.interpreter.vectors import ENTRY, Vector
from pymc_lrgs.jit import vector_program as kernel
from pymc_lrgs.jit.formula import CODES
from pymc_lrgs.jit.lanes import WIDTH

_CODES = CODES | {"repeat": kernel.REPEAT, "total": kernel.TOTAL, "gather": kernel.GATHER}
_MOST_ARGUMENTS = 3


class Schedule(NamedTuple):
    """All that the kernel needs to compute one vector."""

    inputs: list[int]  # the input vectors that it takes, end to end
    words: np.ndarray
    constants: np.ndarray
    n_instructions: int
    n_blocks: int  # of memory
    n_inputs: int
    n_outputs: int


def _blocks(length: int) -> int:
    return (length + WIDTH - 1) // WIDTH


def _padded(values: np.ndarray) -> np.ndarray:
    """Fill the last block by repeating the last value."""
    return np.append(values, [values[-1]] * (-len(values) % WIDTH)).astype(values.dtype)


def _last_uses(vectors: list[Vector], output: int) -> dict[int, int | None]:
    """Find the vectors that the output needs, in order. Give each with the last that uses it."""
    last_use: dict[int, int | None] = {output: None}
    for index in range(output, 0, -1):
        if index in last_use:
            for argument in vectors[index].arguments:
                last_use.setdefault(argument, index)
    return dict(sorted(last_use.items()))


class _Memory:
    """Hands out places in memory, which are counted in blocks."""

    def __init__(self) -> None:
        self.n_blocks = 0
        self._vacant: dict[int, list[int]] = defaultdict(list)  # by their number of blocks

    def take(self, length: int) -> int:
        vacant = self._vacant[_blocks(length)]
        if vacant:
            return vacant.pop()
        place = self.n_blocks
        self.n_blocks += _blocks(length)
        return place

    def release(self, place: int, length: int) -> None:
        self._vacant[_blocks(length)].append(place)


def schedule(vectors: list[Vector], output: int) -> Schedule:
    """List the instructions that compute the vector ``output``."""
    last_use = _last_uses(vectors, output)
    constants = [index for index in last_use if vectors[index].operation == "constant"]
    inputs = [index for index in last_use if vectors[index].operation == "input"]
    computed = [index for index in last_use if vectors[index].operation in _CODES]

    memory = _Memory()
    place = {index: memory.take(vectors[index].length) for index in constants}
    padded_constants = [_padded(np.frombuffer(vectors[index].data)) for index in constants]
    instructions = [[kernel.COPY_CONSTANTS, WIDTH * memory.n_blocks, 0, 0, 0, 0]]

    # The inputs arrive end to end, and are then gathered into padded vectors.
    n_inputs = sum(vectors[index].length for index in inputs)
    inputs_place = memory.take(n_inputs)
    instructions.append([kernel.COPY_INPUTS, n_inputs, inputs_place, 0, 0, 0])
    n_instructions = len(instructions) + len(inputs) + len(computed) + 1
    position_lists: list[np.ndarray] = []
    n_words = kernel.INSTRUCTION_WORDS * n_instructions

    def add_gather(index: int, positions: np.ndarray) -> None:
        nonlocal n_words
        instructions.append([kernel.GATHER, len(positions), place[index], n_words, 0, 0])
        position_lists.append(_padded(positions))
        n_words += len(position_lists[-1])

    position = WIDTH * inputs_place
    for index in inputs:
        place[index] = memory.take(vectors[index].length)
        add_gather(index, position + np.arange(vectors[index].length))
        position += vectors[index].length

    for index in computed:
        vector = vectors[index]
        place[index] = memory.take(vector.length)
        places = [place[argument] for argument in vector.arguments]
        if vector.operation == "gather":
            entries = np.frombuffer(vector.data, ENTRY)
            first_blocks = np.take(places, np.searchsorted(vector.arguments, entries["vector"]))
            add_gather(index, WIDTH * first_blocks + entries["number"].astype(int))
        else:
            # A total's length is that of its argument. An operation ignores repeats of its last.
            length = max(vector.length, vectors[vector.arguments[0]].length)
            padded = (places * _MOST_ARGUMENTS)[:_MOST_ARGUMENTS]
            instructions.append([_CODES[vector.operation], length, place[index], *padded])
        for argument in dict.fromkeys(vector.arguments):
            if last_use[argument] == index:
                memory.release(place[argument], vectors[argument].length)

    n_outputs = vectors[output].length
    instructions.append([kernel.COPY_OUTPUTS, n_outputs, 0, place[output], 0, 0])
    return Schedule(
        inputs=inputs,
        words=np.concatenate([np.ravel(instructions), *position_lists], dtype=np.int64),
        constants=np.concatenate([np.zeros(0), *padded_constants]),
        n_instructions=n_instructions,
        n_blocks=memory.n_blocks,
        n_inputs=n_inputs,
        n_outputs=n_outputs,
    )
