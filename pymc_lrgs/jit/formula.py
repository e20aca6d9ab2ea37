"""Formulas in single numbers, written down so that a kernel can evaluate them with no compiling.

A `Term` is built by ordinary arithmetic, so NumPy's arrays of objects can hold and combine terms.
Whatever has only numbers as its arguments is worked out at once, and is no term.
"""

from collections.abc import Collection, Sequence
from itertools import count
from typing import Any, TypeAlias

import numpy as np
from scipy import special

# An operation's code is its place here. Every other function is written in these.
OPERATIONS: dict[str, Any] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "maximum": np.maximum,
    "less": np.less,
    "less_equal": np.less_equal,
    "equal": np.equal,
    "where": np.where,
    "absolute": np.absolute,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "exp": np.exp,
    "log": np.log,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "arctan2": np.arctan2,
    "erf": special.erf,
    "erfc": special.erfc,
    "gammaln": special.gammaln,
}
CODES = {name: code for code, name in enumerate(OPERATIONS)}
_serials = count()


class Term:
    """An input, or else an operation on numbers and earlier terms."""

    __slots__ = ("arguments", "operation", "serial")

    def __init__(self, operation: str = "", arguments: tuple["Number", ...] = ()) -> None:
        self.operation, self.arguments, self.serial = operation, arguments, next(_serials)

    def __add__(self, other: "Number") -> "Number":
        return self if other == 0 else Term("add", (self, other))

    def __mul__(self, other: "Number") -> "Number":
        return self if other == 1 else 0.0 if other == 0 else Term("multiply", (self, other))

    def __sub__(self, other: "Number") -> "Number":
        return self if other == 0 else Term("subtract", (self, other))

    def __rsub__(self, other: "Number") -> "Number":
        return Term("subtract", (other, self))

    def __truediv__(self, other: "Number") -> "Number":
        return Term("divide", (self, other)) if isinstance(other, Term) else self * _inverse(other)

    def __rtruediv__(self, other: "Number") -> "Number":
        return Term("divide", (other, self))

    def __neg__(self) -> "Number":
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__


Number: TypeAlias = Term | float


def _inverse(number: float) -> float:
    return float(np.divide(1.0, number))


def apply(operation: str, *arguments: Number) -> Number:
    if operation == "where" and not isinstance(arguments[0], Term):
        return arguments[1] if arguments[0] else arguments[2]
    if any(isinstance(each, Term) for each in arguments):
        return Term(operation, arguments)
    return float(OPERATIONS[operation](*arguments))


def new_inputs(*shape: int) -> np.ndarray:
    return np.array([Term() for _ in np.ndindex(shape)], object).reshape(shape)


def terms_behind(outputs: Sequence[Number]) -> list[Term]:
    """List the terms that the outputs need, each after its arguments."""
    found = list({id(each): each for each in outputs if isinstance(each, Term)}.values())
    seen = set(found)
    for term in found:  # the list grows as it is read
        new = [a for a in dict.fromkeys(term.arguments) if isinstance(a, Term) and a not in seen]
        seen.update(new)
        found += new
    return sorted(found, key=lambda term: term.serial)


class Formula:
    """Instructions that fill registers, the first of which are the inputs.

    Each instruction is (operation, register, three arguments). The first ``n_steady`` do not depend
    on the ``changing`` inputs, so they need not be repeated for each value of those.
    """

    def __init__(
        self, inputs: Sequence[Term], outputs: Sequence[Number], changing: Collection[Term] = ()
    ) -> None:
        self.n_inputs, self.start = len(inputs), [0.0] * len(inputs)  # each register's first value
        places: dict[Any, int] = {term: k for k, term in enumerate(inputs)}
        changes, rows = {places[term] for term in changing}, []

        def register(key: Any, value: float = 0.0) -> int:
            if places.setdefault(key, len(self.start)) == len(self.start):
                self.start.append(value)
            return places[key]

        def place_of(number: Number) -> int:
            return places[number] if isinstance(number, Term) else register(number, float(number))

        for term in (term for term in terms_behind(outputs) if term.operation):
            arguments = [place_of(each) for each in term.arguments]
            is_new = (key := (term.operation, *arguments)) not in places
            places[term] = register(key)
            if is_new:
                rows.append([CODES[term.operation], places[term], *(arguments * 3)[:3]])
                changes.update([places[term]] * (not changes.isdisjoint(arguments)))
        rows.sort(key=lambda row: row[1] in changes)
        self.instructions = np.array(rows, np.int64).reshape(-1, 5)
        self.n_steady = sum(row[1] not in changes for row in rows)
        self.outputs = np.array([place_of(each) for each in outputs], np.int64)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Take (..., input) values to (..., output) ones, with NumPy."""
        registers = np.empty((len(self.start), *inputs.shape[:-1]))
        np.moveaxis(registers, 0, -1)[...] = self.start
        registers[: self.n_inputs] = np.moveaxis(inputs, -1, 0)
        functions = list(OPERATIONS.values())
        with np.errstate(all="ignore"):
            for code, target, *arguments in self.instructions.tolist():
                used = arguments[: getattr(functions[code], "nin", 3)]
                registers[target] = functions[code](*(registers[a] for a in used))
        return np.moveaxis(registers[self.outputs], 0, -1)
