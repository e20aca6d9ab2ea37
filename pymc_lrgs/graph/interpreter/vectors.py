"""Arithmetic on arrays, written down as operations on vectors.

An array is split along its longest axis, which is usually that of the points. So the sum of two
(2, 2, n) arrays is four additions of vectors of length n. An array with no long axis is split into
single numbers, which are vectors of length 1. Operations on a vector of zeros or ones are left out,
so a mask costs nothing. An operation that has been written down before is not written again.

An array is held as an array of *entries*. Entry (v, i) stands for the number at position i of
vector v. Entry (KNOWN, x) stands for the number x itself. To transpose, slice or join such arrays
needs no operation at all.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_lrgs.graph.operations import Untraceable
from pymc_lrgs.jit.formula import Number, Term
from pymc_lrgs.jit.lanes import WIDTH

ENTRY = np.dtype([("vector", np.int64), ("number", np.float64)])
KNOWN = 0  # so an array of zeros has the entries of the number zero

# Writing down more than this would take many seconds, or too much memory. Such a model is also
# slow to sample, so it is worth compiling. Both limits are conventions.
_MOST_VECTORS = 200_000
_MOST_ENTRIES = 30_000_000


class TooLarge(Exception):
    """The graph is better compiled than interpreted."""


class Vector(NamedTuple):
    """How one vector is made, by one of a formula's operations or else by one of these:

    "input"      it is supplied at each call
    "constant"   ``data`` has the bytes of its numbers
    "repeat"     it repeats its argument, which is a single number
    "total"      it is the sum of its argument's entries
    "gather"     ``data`` has the bytes of its entries, which lie in its arguments
    """

    operation: str
    length: int
    arguments: tuple[int, ...] = ()  # earlier vectors
    data: bytes = b""


def as_entries(array: Any) -> np.ndarray:
    """Give the entries of an array of numbers. An array of entries is returned as it is."""
    array = np.asarray(array)
    if array.dtype == ENTRY:
        return array
    entries = np.zeros(array.shape, ENTRY)
    entries["number"] = array
    return entries


def _long_axis(shape: tuple[int, ...]) -> int | None:
    """Give the last of the longest axes, unless it is too short to fill a block of lanes."""
    if max(shape, default=0) < WIDTH:
        return None
    return len(shape) - 1 - int(np.argmax(shape[::-1]))


class Vectors:
    """A list of vectors, each made from earlier ones. A vector is known by its index."""

    def __init__(self) -> None:
        self.definitions = [Vector("", 0)]  # index 0 is KNOWN
        self._indices: dict[Vector, int] = {}
        # Scalar functions are written for terms, so a term stands in for each vector.
        self._terms = [Term()]
        self._index_of_term: dict[Term, int] = {}
        self._n_entries = 0

    def count_entries(self, count: int) -> None:
        """Allow for an array of this size, or raise `TooLarge`."""
        self._n_entries += count
        if self._n_entries > _MOST_ENTRIES or len(self.definitions) > _MOST_VECTORS:
            raise TooLarge

    def new_input(self, shape: tuple[int, ...]) -> tuple[int, np.ndarray]:
        """Add a vector that holds a flattened input. Give its index, and the input's entries."""
        size = int(np.prod(shape))
        self.count_entries(size)
        index = self._append(Vector("input", size))
        entries = np.zeros(size, ENTRY)
        entries["vector"] = index
        entries["number"] = np.arange(size)
        return index, entries.reshape(shape)

    def gathered(self, entries: np.ndarray) -> int:
        """Give the vector that has these (length,) entries."""
        entries = entries.copy()
        known = entries["vector"] == KNOWN
        if known.any():
            numbers = entries["number"][known]
            entries["vector"][known] = self._constant(numbers)
            entries["number"][known] = np.arange(len(numbers))
        sources = tuple(np.unique(entries["vector"]).tolist())
        return self._add(Vector("gather", len(entries), sources, entries.tobytes()))

    def elementwise(self, function: Callable[..., Number], arrays: Sequence[Any]) -> np.ndarray:
        """Apply a function of terms and numbers to each entry of the broadcast arrays."""
        shape = np.broadcast_shapes(*map(np.shape, arrays))
        self.count_entries(int(np.prod(shape)))
        axis = _long_axis(shape)
        operands = [self._split(as_entries(array), shape, axis) for array in arrays]
        results = [function(*arguments) for arguments in zip(*operands, strict=True)]
        if axis is None:
            return self._joined(results, 1).reshape(shape)
        joined = self._joined(results, shape[axis])
        return np.moveaxis(joined.reshape(*shape[:axis], *shape[axis + 1 :], shape[axis]), -1, axis)

    def reduce(
        self, function: Callable[..., Number], entries: np.ndarray, axes: Sequence[int]
    ) -> np.ndarray:
        """Combine the entries along these axes, by an associative function of two arguments."""
        if not entries.size:
            raise Untraceable("an empty array")
        for axis in sorted(axes, reverse=True):
            entries = np.moveaxis(entries, axis, 0)
            while len(entries) > 1:  # each pass halves the axis
                half = len(entries) // 2
                pairs = self.elementwise(function, [entries[:half], entries[half : 2 * half]])
                entries = np.concatenate([pairs, entries[2 * half :]])
            entries = entries[0, ...]
        return entries

    def sum(self, entries: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """Add up the entries along these axes."""
        axis = _long_axis(entries.shape)
        if axis is not None and axis in axes:
            length = entries.shape[axis]
            totals = [
                self._total(each, length) for each in self._split(entries, entries.shape, axis)
            ]
            shape = (*entries.shape[:axis], 1, *entries.shape[axis + 1 :])
            entries = self._joined(totals, 1).reshape(shape)
        return self.reduce(operator.add, entries, axes)

    def _append(self, vector: Vector) -> int:
        index = len(self.definitions)
        self.definitions.append(vector)
        self._terms.append(Term())
        self._index_of_term[self._terms[index]] = index
        return index

    def _add(self, vector: Vector) -> int:
        """Give the index of this vector, which is appended unless it is in the list already."""
        if vector not in self._indices:
            self._indices[vector] = self._append(vector)
        return self._indices[vector]

    def _constant(self, numbers: Any) -> int:
        numbers = np.array(numbers, float)
        return self._add(Vector("constant", numbers.size, data=numbers.tobytes()))

    def _index_of(self, number: Number) -> int:
        """Write down the operations behind a term. Give the vector that they make."""
        if not isinstance(number, Term):
            return self._constant(number)
        if number not in self._index_of_term:
            arguments = [self._index_of(argument) for argument in number.arguments]
            length = max(self.definitions[index].length for index in arguments)
            of_that_length = tuple(self._repeated(index, length) for index in arguments)
            self._index_of_term[number] = self._add(
                Vector(number.operation, length, of_that_length)
            )
        return self._index_of_term[number]

    def _repeated(self, index: int, length: int) -> int:
        if self.definitions[index].length == length:
            return index
        return self._add(Vector("repeat", length, (index,)))

    def _total(self, number: Number, length: int) -> Number:
        """Sum a vector of this length. A single number stands for that many copies of itself."""
        if not isinstance(number, Term) or self.definitions[self._index_of(number)].length == 1:
            return number * float(length)
        return self._terms[self._add(Vector("total", 1, (self._index_of(number),)))]

    def _split(self, entries: np.ndarray, shape: tuple[int, ...], axis: int | None) -> list[Number]:
        """Broadcast an array to ``shape``, and list its vectors along an axis, or its numbers."""
        entries = entries.reshape((1,) * (len(shape) - entries.ndim) + entries.shape)
        if axis is None:
            entries = entries[..., None]
        else:
            entries = np.moveaxis(entries, axis, -1)
            shape = shape[:axis] + shape[axis + 1 :]
        rows = entries.reshape(-1, entries.shape[-1])
        numbers = np.empty(len(rows), object)
        numbers[:] = self._rows_as_numbers(rows)
        return np.broadcast_to(numbers.reshape(entries.shape[:-1]), shape).ravel().tolist()

    def _rows_as_numbers(self, rows: np.ndarray) -> list[Number]:
        """Give a term or a number for each row of entries. Equal entries give a single number."""
        length = rows.shape[1]
        one_source = (rows["vector"] == rows["vector"][:, :1]).all(axis=1)
        all_equal = one_source & (rows["number"] == rows["number"][:, :1]).all(axis=1)
        in_order = one_source & (rows["number"] == np.arange(length)).all(axis=1)
        numbers: list[Number] = []
        for k, (source, first_number) in enumerate(rows[:, 0].tolist()):
            if source == KNOWN and all_equal[k]:
                numbers.append(first_number)
                continue
            source_length = self.definitions[source].length
            if source == KNOWN and one_source[k]:
                index = self._constant(rows["number"][k])
            elif all_equal[k]:
                index = source if source_length == 1 else self.gathered(rows[k, :1])
            elif in_order[k] and source_length == length:
                index = source
            else:
                index = self.gathered(rows[k])
            numbers.append(self._terms[index])
        return numbers

    def _joined(self, numbers: Sequence[Number], length: int) -> np.ndarray:
        """Undo `_rows_as_numbers`: give the (len(numbers), length) entries."""
        rows = np.zeros((len(numbers), length), ENTRY)
        positions = np.arange(length)
        sources = rows["vector"]
        values = rows["number"]
        for k, number in enumerate(numbers):
            if not isinstance(number, Term):
                values[k] = number
                continue
            index = self._index_of(number)
            sources[k] = index
            if self.definitions[index].length > 1:
                values[k] = positions
        return rows
