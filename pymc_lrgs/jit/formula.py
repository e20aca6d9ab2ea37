"""Formulas in single numbers, written down so that a kernel can evaluate them with no compiling.

A `Term` is built by ordinary arithmetic, so NumPy's arrays of objects can hold and combine terms.
Whatever has only numbers as its arguments is worked out at once, and is no term.

Adding 0 or multiplying by 1 gives the same term back. Multiplying by 0 gives the number 0, even if
the term would later be infinite or NaN. A term never equals a number, so ``other == 0`` is true
only of the number 0.
"""

from collections.abc import Collection, Sequence
from itertools import count
from typing import Any, TypeAlias

import numpy as np
from scipy import special

# An operation's code is its position here. Every other function is written in these.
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
    "log2": np.log2,
    "log10": np.log10,
    "mod": np.mod,
    "floor_divide": np.floor_divide,
    # The kernel takes log |base| as an argument, since that often need not be computed again.
    "power": lambda base, exponent, log_size: np.float_power(base, exponent),
}
CODES = {name: code for code, name in enumerate(OPERATIONS)}
INSTRUCTION_WORDS = 5  # the operation's code, the register that it fills, and three arguments
_MOST_ARGUMENTS = 3
_serials = count()


class Term:
    """An input, or else an operation on numbers and earlier terms."""

    __slots__ = ("arguments", "operation", "serial")

    def __init__(self, operation: str = "", arguments: tuple["Number", ...] = ()) -> None:
        self.operation = operation
        self.arguments = arguments
        self.serial = next(_serials)  # greater than those of its arguments

    def __add__(self, other: "Number") -> "Number":
        return self if other == 0 else Term("add", (self, other))

    def __mul__(self, other: "Number") -> "Number":
        if other == 0:
            return 0.0
        return self if other == 1 else Term("multiply", (self, other))

    def __sub__(self, other: "Number") -> "Number":
        return self if other == 0 else Term("subtract", (self, other))

    def __rsub__(self, other: "Number") -> "Number":
        return Term("subtract", (other, self))

    def __truediv__(self, other: "Number") -> "Number":
        return self if other == 1 else Term("divide", (self, other))

    def __rtruediv__(self, other: "Number") -> "Number":
        return Term("divide", (other, self))

    def __neg__(self) -> "Number":
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__


Number: TypeAlias = Term | float


def apply(operation: str, *arguments: Number) -> Number:
    """Apply one of the `OPERATIONS`: at once if that is possible, and else as a new term."""
    if operation == "where" and not isinstance(arguments[0], Term):
        return arguments[1] if arguments[0] else arguments[2]
    if any(isinstance(argument, Term) for argument in arguments):
        return Term(operation, arguments)
    return float(OPERATIONS[operation](*arguments))


def new_inputs(*shape: int) -> np.ndarray:
    """Make an array of terms that stand for a formula's inputs."""
    return np.array([Term() for _ in np.ndindex(shape)], object).reshape(shape)


def terms_behind(outputs: Sequence[Number], given: Collection[Term] = ()) -> list[Term]:
    """List the terms that the outputs need, each after its arguments, which ``given`` ones lack."""
    needed: set[Term] = set()
    pending = list(outputs)
    while pending:
        number = pending.pop()
        if isinstance(number, Term) and number not in needed:
            needed.add(number)
            if number not in given:
                pending += number.arguments
    return sorted(needed, key=lambda term: term.serial)


class Formula:
    """Instructions that fill registers, the first of which are the inputs.

    Each instruction is (operation, register, three arguments). The first ``n_steady`` do not depend
    on the ``changing`` inputs, so they need not be repeated for each value of those.

    A *register* is an entry of one array of numbers, and an instruction's arguments are indices of
    registers. For exp(x) + 2, register 0 is x, and the instructions are

        (exp, 1, 0, 0, 0)    register 1 = exp(register 0)
        (add, 3, 1, 2, 1)    register 3 = register 1 + register 2, which starts at the constant 2.

    ``outputs`` has the register of each output, which here is 3. Any term may be one of the
    ``inputs``, and is then not computed.
    """

    def __init__(
        self, inputs: Sequence[Term], outputs: Sequence[Number], changing: Collection[Term] = ()
    ) -> None:
        self.n_inputs = len(inputs)
        self.start = [0.0] * len(inputs)  # each register's first value
        # The register of each term, constant and computation. Equal computations share one.
        registers: dict[Any, int] = {term: k for k, term in enumerate(inputs)}

        def register_of(number: Number) -> int:
            if not isinstance(number, Term) and number not in registers:
                registers[number] = self._new_register(float(number))
            return registers[number]

        changing_registers = {registers[term] for term in changing}
        steady_instructions = []
        changing_instructions = []
        for term in terms_behind(outputs, given=set(inputs)):
            if term in registers or not term.operation:  # an input
                continue
            arguments = [register_of(argument) for argument in term.arguments]
            computation = (term.operation, *arguments)
            if computation not in registers:
                target = self._new_register(0.0)
                registers[computation] = target
                # An operation with fewer arguments ignores the repeats.
                padded = (arguments * _MOST_ARGUMENTS)[:_MOST_ARGUMENTS]
                instruction = [CODES[term.operation], target, *padded]
                if changing_registers.isdisjoint(arguments):
                    steady_instructions.append(instruction)
                else:
                    changing_instructions.append(instruction)
                    changing_registers.add(target)
            registers[term] = registers[computation]

        instructions = steady_instructions + changing_instructions
        self.instructions = np.array(instructions, np.int64).reshape(-1, INSTRUCTION_WORDS)
        self.n_steady = len(steady_instructions)
        self.outputs = np.array([register_of(output) for output in outputs], np.int64)

    def _new_register(self, value: float) -> int:
        self.start.append(value)
        return len(self.start) - 1

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Take (..., input) values to (..., output) ones, with NumPy."""
        registers = np.empty((len(self.start), *inputs.shape[:-1]))
        np.moveaxis(registers, 0, -1)[...] = self.start
        registers[: self.n_inputs] = np.moveaxis(inputs, -1, 0)
        functions = list(OPERATIONS.values())
        with np.errstate(all="ignore"):
            for code, target, *arguments in self.instructions.tolist():
                # ``nin`` is a ufunc's number of arguments. The other functions take three.
                used = arguments[: getattr(functions[code], "nin", _MOST_ARGUMENTS)]
                registers[target] = functions[code](*(registers[a] for a in used))
        return np.moveaxis(registers[self.outputs], 0, -1)
