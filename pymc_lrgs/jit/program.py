"""The kernel that evaluates a `Formula`, on any number of blocks of lanes at once."""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.formula import CODES, Formula
from pymc_lrgs.jit.lanes import (
    WIDTH,
    Lanes,
    floor,
    lane,
    larger,
    polynomial,
    smaller,
    sqrt,
    where,
    with_lane,
)
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, LaneVector, Writes, lane_array
from pymc_lrgs.jit.records import Record
from pymc_lrgs.jit.special import exp, log

_ADD, _SUBTRACT, _MULTIPLY = CODES["add"], CODES["subtract"], CODES["multiply"]
_DIVIDE, _MAXIMUM, _WHERE = CODES["divide"], CODES["maximum"], CODES["where"]
_LESS, _LESS_EQUAL, _EQUAL = CODES["less"], CODES["less_equal"], CODES["equal"]
_ABSOLUTE, _SQRT, _FLOOR = CODES["absolute"], CODES["sqrt"], CODES["floor"]
_EXP, _LOG, _EXPM1, _LOG1P = CODES["exp"], CODES["log"], CODES["expm1"], CODES["log1p"]
_SIN, _COS, _ARCTAN2 = CODES["sin"], CODES["cos"], CODES["arctan2"]
_ERF, _ERFC = CODES["erf"], CODES["erfc"]
_EXPM1_SERIES = tuple(1.0 / math.factorial(k + 1) for k in range(10))


class Program(Record):
    instructions: Integers  # five numbers each, as in `Formula`
    n_steady: int
    registers: LaneMatrix  # by register, then block
    outputs: Integers


def new_program(formula: Formula, n_blocks: int = 1) -> Program:
    registers = lane_array(len(formula.start), n_blocks)
    registers[...] = np.array(formula.start)[:, None, None]
    return Program(
        instructions=formula.instructions.ravel(),
        n_steady=formula.n_steady,
        registers=registers,
        outputs=formula.outputs,
    )


@inline
def _exp(x: Lanes) -> Lanes:
    """Return what NumPy would, beyond the range of `exp` too."""
    inside = where(x > 709.0, math.inf, where(x < -600.0, 0.0, exp(smaller(x, 709.0))))
    return where(x == x, inside, x)


@inline
def _log(x: Lanes) -> Lanes:
    outside = where(x == 0.0, -math.inf, where(x > 0.0, x, math.nan))
    return where((x > 0.0) * (x < math.inf), log(x), outside)


@inline
def _log1p(x: Lanes) -> Lanes:
    """The second term makes up for what rounding takes from 1 + x."""
    rounded = 1.0 + x
    return _log(rounded) + where(abs(x) < 0.5, (x - (rounded - 1.0)) / rounded, 0.0)


@kernel
def _of_one_number(code: int, a: float, b: float) -> float:
    if code == _SIN:
        return math.sin(a)
    if code == _COS:
        return math.cos(a)
    if code == _ARCTAN2:
        return math.atan2(a, b)
    if code == _ERF:
        return math.erf(a)
    return math.erfc(a) if code == _ERFC else math.lgamma(a)


@inline
def _operate(code: int, a: Lanes, b: Lanes) -> Lanes:
    if code == _DIVIDE:
        return a / b
    if code == _MAXIMUM:
        return where(a == a, larger(a, b), a)
    if code == _LESS_EQUAL:
        return a <= b
    if code == _EQUAL:
        return a == b
    if code == _ABSOLUTE:
        return abs(a)
    if code == _SQRT:
        return sqrt(a)
    if code == _FLOOR:
        return floor(a)
    if code == _EXPM1:
        return where(abs(a) < 0.1, a * polynomial(a, _EXPM1_SERIES), _exp(a) - 1.0)
    if code == _LOG1P:
        return _log1p(a)
    for k in range(WIDTH):
        a = with_lane(a, k, _of_one_number(code, lane(a, k), lane(b, k)))
    return a


@inline
def _fill(
    code: int, out: Writes[LaneVector], a: LaneVector, b: LaneVector, c: LaneVector, count: int
) -> None:
    """The commonest operations have loops of their own, with no branch inside."""
    if code == _MULTIPLY:
        for k in range(count):
            out[k] = a[k] * b[k]
    elif code == _ADD:
        for k in range(count):
            out[k] = a[k] + b[k]
    elif code == _SUBTRACT:
        for k in range(count):
            out[k] = a[k] - b[k]
    elif code == _LESS:
        for k in range(count):
            out[k] = a[k] < b[k]
    elif code == _WHERE:
        for k in range(count):
            out[k] = where(a[k], b[k], c[k])
    elif code == _EXP:
        for k in range(count):
            out[k] = _exp(a[k])
    elif code == _LOG:
        for k in range(count):
            out[k] = _log(a[k])
    else:
        for k in range(count):
            out[k] = _operate(code, a[k], b[k])


@kernel
def run_part(program: Writes[Program], first: int, last: int, count: int) -> None:
    """Carry out the instructions in range(first, last), on the first ``count`` blocks."""
    words, registers = program.instructions, program.registers
    for at in range(5 * first, 5 * last, 5):
        a, b, c = registers[words[at + 2]], registers[words[at + 3]], registers[words[at + 4]]
        _fill(words[at], registers[words[at + 1]], a, b, c, count)


@kernel
def run(program: Writes[Program]) -> float:
    """Carry out every instruction on the first block. Return the first lane's first output."""
    run_part(program, 0, len(program.instructions) // 5, 1)
    return lane(program.registers[program.outputs[0], 0], 0)
