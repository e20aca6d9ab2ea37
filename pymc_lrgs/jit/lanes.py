"""``Lanes``: eight floats that a kernel treats as one number, in SIMD registers.

Code written with it handles eight points at a time for any number of variables, which the
compiler's own vectoriser cannot arrange. Comparisons give 1.0 or 0.0 in each lane.

Some functions work on the bits of a double. A positive one is 2^(e - 1023) (1 + f / 2^52),
where f is its lowest 52 bits and e is the 11 above those. That does not hold below 2^-1022.

A ``build`` is a function that emits LLVM instructions. It takes LLVM's builder and the operands,
and returns the result. Numba's ``intrinsic`` wraps a function that takes a typing context (``_``)
and the arguments' types, and returns the signature and the code generator.
"""

import operator
from collections.abc import Callable
from typing import Annotated, Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

WIDTH = 8  # the doubles in a cache line, and in the widest SIMD register

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023
_BITS_OF_ONE = _EXPONENT_BIAS << _FRACTION_BITS
# For a whole number 0 <= k < 2^52, the double 2^52 + k has f = k. That converts k in either
# direction, which most processors have no SIMD instruction for.
_TWO_52 = 2.0**_FRACTION_BITS
_BITS_OF_TWO_52 = (_EXPONENT_BIAS + _FRACTION_BITS) << _FRACTION_BITS
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None


lanes = LanesType()
Lanes = Annotated[Any, lanes]


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, fe_type: Any) -> None:
        super().__init__(manager, fe_type, _FLOATS)


def _floats(value: float) -> ir.Value:
    return ir.Constant(_FLOATS, [value] * WIDTH)


def _bits(value: int) -> ir.Value:
    return ir.Constant(_BITS, [value] * WIDTH)


def _repeat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    # Put the value in lane 0, and then copy lane 0 to every lane.
    first = builder.insert_element(_floats(0.0), value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [0] * WIDTH)
    return builder.shuffle_vector(first, first, zeros)


@lower_cast(types.Number, LanesType)
def _from_number(context: Any, builder: ir.IRBuilder, source: Any, _: Any, value: Any) -> Any:
    return _repeat(builder, context.cast(builder, value, source, types.float64))


def _define(function: Any, arity: int, build: Callable[..., Any]) -> None:
    """Teach a Python operator to act on lanes."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            return signature(lanes, *[lanes] * arity) if lanes in args else None

    lower_builtin(function, *[LanesType] * arity)(
        lambda context, builder, sig, args: build(builder, *args)
    )


def _function(arity: int, build: Callable[..., Any], result: Any = lanes) -> Any:
    """Make a function of lanes. Plain numbers are repeated across the lanes."""
    typed = result(*[lanes] * arity), lambda context, builder, sig, args: build(builder, *args)
    # Numba reads the number of arguments from the signature of the function that types them.
    typers = (lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed)
    return intrinsic(typers[arity - 1])


def _llvm(name: str) -> Callable[..., Any]:
    """Call one of LLVM's own functions of a vector."""

    def call(builder: ir.IRBuilder, x: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [x])

    return call


def _arithmetic(name: str) -> Callable[..., Any]:
    """Emit an instruction. "contract" lets LLVM fuse a product and a sum, and nothing more."""
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(symbol, a, b), _FLOATS)


for _name, _instruction in _ARITHMETIC.items():
    _define(getattr(operator, _name), 2, _arithmetic(_instruction))
    _define(getattr(operator, "i" + _name), 2, _arithmetic(_instruction))
for _name, _symbol in _COMPARISONS.items():
    _define(getattr(operator, _name), 2, _comparison(_symbol))
_define(operator.neg, 1, lambda builder, x: builder.fneg(x))
_define(abs, 1, _llvm("fabs"))


def _total(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Add the lanes in pairs, in an order that is the same on every processor."""
    terms = [builder.extract_element(x, ir.IntType(32)(i)) for i in range(WIDTH)]
    for half in (WIDTH // 2, WIDTH // 4, WIDTH // 8):
        terms = [builder.fadd(terms[i], terms[i + half]) for i in range(half)]
    return terms[0]


def _exponent(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Return e - 1023, as (2^52 + e) - (2^52 + 1023)."""
    biased = builder.lshr(builder.bitcast(x, _BITS), _bits(_FRACTION_BITS))
    shifted = builder.bitcast(builder.or_(biased, _bits(_BITS_OF_TWO_52)), _FLOATS)
    return builder.fsub(shifted, _floats(_TWO_52 + _EXPONENT_BIAS))


def _mantissa(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Return 1 + f / 2^52."""
    fraction = builder.and_(builder.bitcast(x, _BITS), _bits((1 << _FRACTION_BITS) - 1))
    return builder.bitcast(builder.or_(fraction, _bits(_BITS_OF_ONE)), _FLOATS)


def _power_of_two(builder: ir.IRBuilder, k: ir.Value) -> ir.Value:
    """Return 2^k for a whole k from -1022 to 1023: the double with e = k + 1023 and f = 0.

    The lowest bits of 2^52 + 1023 + k hold k + 1023, and a shift by 52 moves those bits into e.
    """
    biased = builder.bitcast(builder.fadd(k, _floats(_TWO_52 + _EXPONENT_BIAS)), _BITS)
    return builder.bitcast(builder.shl(biased, _bits(_FRACTION_BITS)), _FLOATS)


def _on_bits(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Apply an operation on 64-bit integers to the bits of lanes."""

    def build(builder: ir.IRBuilder, *values: Any) -> Any:
        bits = [builder.bitcast(x, _BITS) for x in values]
        return builder.bitcast(operation(builder, *bits), _FLOATS)

    return build


def _rotate(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Rotate left by 24 bits."""
    return builder.or_(builder.shl(x, _bits(24)), builder.lshr(x, _bits(40)))


# These take the lanes' bits as unsigned integers. They are the steps of the generator SFC64,
# which `random.uniform_lanes` writes out. In the lambdas, b is LLVM's builder.
add_bits = _function(2, _on_bits(lambda b, x, y: b.add(x, y)))
next_bits = _function(1, _on_bits(lambda b, x: b.add(x, _bits(1))))
xor_shifted_bits = _function(1, _on_bits(lambda b, x: b.xor(x, b.lshr(x, _bits(11)))))
nine_times_bits = _function(1, _on_bits(lambda b, x: b.add(x, b.shl(x, _bits(3)))))
rotated_bits = _function(1, _on_bits(_rotate))
# Their highest 52, as a number in [1, 2).
bits_as_mantissa = _function(
    1, _on_bits(lambda b, x: b.or_(b.lshr(x, _bits(12)), _bits(_BITS_OF_ONE)))
)

repeat = _function(1, lambda builder, x: x)  # the cast of its argument fills every lane
sqrt = _function(1, _llvm("sqrt"))
floor = _function(1, _llvm("floor"))
# If either argument is NaN, these two give the second.
larger = _function(2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
smaller = _function(2, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
# where(condition, x, y) is x in the lanes whose condition is not zero, and y in the others.
where = _function(3, lambda b, c, x, y: b.select(b.fcmp_unordered("!=", c, _floats(0.0)), x, y))
total = _function(1, _total, types.float64)  # the sum over the lanes
# A positive x is mantissa(x) * 2 ** exponent(x), with the mantissa in [1, 2).
exponent = _function(1, _exponent)
mantissa = _function(1, _mantissa)
power_of_two = _function(1, _power_of_two)


@intrinsic
def lane(_: Any, x: Any, index: Any) -> Any:
    """Return one lane as a float."""

    def build(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
        return builder.extract_element(vector=args[0], idx=args[1])

    return types.float64(lanes, types.intp), build


@intrinsic
def with_lane(_: Any, x: Any, index: Any, value: Any) -> Any:
    """Return the lanes with one of them replaced."""

    def build(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
        return builder.insert_element(vector=args[0], idx=args[1], value=args[2])

    return lanes(lanes, types.intp, types.float64), build


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate sum_k c_k x^k, for a tuple of coefficients with the lowest power first.

    It is even(x^2) + x odd(x^2), each by Horner's rule. The processor runs the two side by side.
    There must be at least two coefficients.
    """

    def build(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
        add = _arithmetic("fadd")
        multiply = _arithmetic("fmul")
        terms = [_repeat(builder, c) for c in cgutils.unpack_tuple(builder, args[1])]
        square = multiply(builder, args[0], args[0])

        def horner(chain: list[Any]) -> Any:
            value = chain[-1]
            for term in reversed(chain[:-1]):
                value = add(builder, multiply(builder, value, square), term)
            return value

        even = horner(terms[0::2])
        odd = horner(terms[1::2])
        return add(builder, even, multiply(builder, odd, args[0]))

    return lanes(lanes, coefficients), build
