"""The kernel that evaluates a `Formula`, on any number of blocks of lanes at once.

A formula is a list of instructions on numbered *registers*. The first registers hold the inputs,
which the caller sets. An instruction is five integers, (code, out, a, b, c), and means

    register[out] = operation[code](register[a], register[b], register[c]).

An operation ignores the arguments that it does not need. A comparison gives 1 or 0, and "where"
gives b if a is true, and else c. Each operation is meant to act as its namesake in NumPy or SciPy.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.formula import CODES, INSTRUCTION_WORDS, Formula
from pymc_lrgs.jit.lanes import (
    WIDTH,
    Lanes,
    floor,
    lane,
    larger,
    polynomial,
    power_of_two,
    smaller,
    sqrt,
    where,
    with_lane,
)
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, LaneVector, Writes, lane_array
from pymc_lrgs.jit.records import Record
from pymc_lrgs.jit.special import LOG_2, log, split_exp

# A kernel can read a global number, but not a dict.
_ADD = CODES["add"]
_SUBTRACT = CODES["subtract"]
_MULTIPLY = CODES["multiply"]
_DIVIDE = CODES["divide"]
_MAXIMUM = CODES["maximum"]
_WHERE = CODES["where"]
_LESS = CODES["less"]
_LESS_EQUAL = CODES["less_equal"]
_EQUAL = CODES["equal"]
_ABSOLUTE = CODES["absolute"]
_SQRT = CODES["sqrt"]
_FLOOR = CODES["floor"]
_EXP = CODES["exp"]
_LOG = CODES["log"]
_EXPM1 = CODES["expm1"]
_LOG1P = CODES["log1p"]
_SIN = CODES["sin"]
_COS = CODES["cos"]
_ARCTAN2 = CODES["arctan2"]
_ERF = CODES["erf"]
_ERFC = CODES["erfc"]
_LOG2 = CODES["log2"]
_LOG10 = CODES["log10"]
_MOD = CODES["mod"]
_FLOOR_DIVIDE = CODES["floor_divide"]
_POWER = CODES["power"]

_LOG_10 = math.log(10.0)
_EXP_UNDERFLOWS = -746.0  # exp of anything less rounds to zero
_EXP_OVERFLOWS = 710.0  # exp of this is infinite
_SMALLEST_NORMAL = 2.0**-1022  # a smaller double is subnormal, and has no exponent of its own
_SUBNORMAL_BITS = 52  # times 2 to this power, every subnormal double is normal
_SUBNORMAL_FACTOR = 2.0**_SUBNORMAL_BITS
# (exp(x) - 1) / x = sum_k x^k / (k + 1)!
_EXPM1_SERIES = tuple(1.0 / math.factorial(k + 1) for k in range(10))
_EXPM1_SERIES_RANGE = 0.1  # within it ten terms are exact; beyond it exp(x) - 1 loses one digit
_LOG1P_CORRECTED_RANGE = 0.5  # beyond it, rounding 1 + x costs log(1 + x) no digit


class Program(Record):
    """A `Formula`, with a block of lanes or several in each register."""

    instructions: Integers  # five numbers each, end to end
    n_steady: int  # so many first instructions do not depend on the formula's ``changing`` inputs
    registers: LaneMatrix  # by register, then block
    outputs: Integers  # the registers that hold the results


def new_program(formula: Formula, n_blocks: int = 1) -> Program:
    """Fill each register from ``formula.start``, which holds the constants, and 0 for the rest."""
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
    """Return what NumPy would, over the whole range of doubles. NaN stays NaN."""
    is_zero = x < _EXP_UNDERFLOWS
    # A product that underflows is slow, so it is not formed where the result is known to be zero.
    near_one, k = split_exp(where(is_zero, 0.0, smaller(_EXP_OVERFLOWS, x)))
    # 2^k itself may be out of range, so it is applied in two halves.
    half = floor(0.5 * k)
    return where(is_zero, 0.0, near_one * power_of_two(half) * power_of_two(k - half))


@inline
def _log(x: Lanes) -> Lanes:
    """Return what NumPy would, for subnormal, zero, negative and infinite x too."""
    is_subnormal = x < _SMALLEST_NORMAL
    inside = log(x * where(is_subnormal, _SUBNORMAL_FACTOR, 1.0))
    inside -= where(is_subnormal, _SUBNORMAL_BITS * LOG_2, 0.0)
    outside = where(x == 0.0, -math.inf, where(x > 0.0, x, math.nan))
    return where((x > 0.0) * (x < math.inf), inside, outside)


@inline
def _power(base: Lanes, exponent: Lanes, log_size: Lanes) -> Lanes:
    """Return b^e as NumPy would, given log |b|.

    |b|^e = exp(e log |b|), which is 1 if either factor is zero, whatever the other is. For a finite
    b < 0, that is multiplied by 1, -1 or NaN, as e is even, odd or neither.
    """
    is_one = (exponent == 0.0) + (log_size == 0.0)
    size = _exp(where(is_one, 0.0, exponent * log_size))
    half = 0.5 * exponent
    if_whole = where(floor(half) == half, size, -size)
    if_not_whole = where(base == -math.inf, size, math.nan)
    return where(base < 0.0, where(floor(exponent) == exponent, if_whole, if_not_whole), size)


@inline
def _log1p(x: Lanes) -> Lanes:
    """Return log(1 + x) = log(r) + (1 + x - r) / r, to first order, where r is 1 + x rounded."""
    rounded = 1.0 + x
    correction = (x - (rounded - 1.0)) / rounded
    return _log(rounded) + where(abs(x) < _LOG1P_CORRECTED_RANGE, correction, 0.0)


@kernel
def _of_one_number(code: int, a: float, b: float) -> float:
    """Apply an operation that has no SIMD form here. The one code not named is "gammaln"."""
    if code == _SIN:
        return math.sin(a)
    if code == _COS:
        return math.cos(a)
    if code == _ARCTAN2:
        return math.atan2(a, b)
    if code == _MOD:
        return a % b
    if code == _FLOOR_DIVIDE:
        return a // b
    if code == _ERF:
        return math.erf(a)
    return math.erfc(a) if code == _ERFC else math.lgamma(a)


@inline
def _operate(code: int, a: Lanes, b: Lanes) -> Lanes:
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
        series = a * polynomial(a, _EXPM1_SERIES)
        return where(abs(a) < _EXPM1_SERIES_RANGE, series, _exp(a) - 1.0)
    if code == _LOG1P:
        return _log1p(a)
    if code == _LOG2:
        return _log(a) * (1.0 / LOG_2)
    if code == _LOG10:
        return _log(a) * (1.0 / _LOG_10)
    for k in range(WIDTH):
        a = with_lane(a, k, _of_one_number(code, lane(a, k), lane(b, k)))
    return a


@inline
def fill(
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
    elif code == _DIVIDE:
        for k in range(count):
            out[k] = a[k] / b[k]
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
    elif code == _POWER:
        for k in range(count):
            out[k] = _power(a[k], b[k], c[k])
    else:
        for k in range(count):
            out[k] = _operate(code, a[k], b[k])


@kernel
def run_part(program: Writes[Program], first: int, last: int, count: int) -> None:
    """Carry out the instructions in range(first, last), on the first ``count`` blocks."""
    words = program.instructions
    registers = program.registers
    for at in range(INSTRUCTION_WORDS * first, INSTRUCTION_WORDS * last, INSTRUCTION_WORDS):
        out = registers[words[at + 1]]
        a = registers[words[at + 2]]
        b = registers[words[at + 3]]
        c = registers[words[at + 4]]
        fill(words[at], out, a, b, c, count)


@kernel
def run(program: Writes[Program]) -> float:
    """Carry out every instruction on the first block. Return the first lane's first output."""
    run_part(program, 0, len(program.instructions) // INSTRUCTION_WORDS, 1)
    return lane(program.registers[program.outputs[0], 0], 0)
