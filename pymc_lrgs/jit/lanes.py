"""``Lanes``: eight floats that a kernel treats as one number, in SIMD registers.

Code written with it handles eight points at a time for any number of variables, which the
compiler's own vectoriser cannot arrange. Comparisons give 1.0 or 0.0 in each lane.
"""

import operator
from collections.abc import Callable
from typing import Annotated, Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

WIDTH = 8

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_TWO_52 = 2.0**52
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

    lower_builtin(function, *[LanesType] * arity)(lambda c, builder, s, args: build(builder, *args))


def _function(arity: int, build: Callable[..., Any], result: Any = lanes) -> Any:
    """Make a function of lanes. Plain numbers are repeated across the lanes."""
    typed = result(*[lanes] * arity), lambda c, builder, s, args: build(builder, *args)
    typers = (lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed)
    return intrinsic(typers[arity - 1])


def _llvm(name: str) -> Callable[..., Any]:
    def call(builder: ir.IRBuilder, x: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [x])

    return call


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(symbol, a, b), _FLOATS)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, _arithmetic(_instruction))
    _define(getattr(operator, "i" + _name), 2, _arithmetic(_instruction))
for _name, _symbol in _COMPARISONS.items():
    _define(getattr(operator, _name), 2, _comparison(_symbol))
_define(operator.neg, 1, lambda builder, x: builder.fneg(x))
_define(abs, 1, _llvm("fabs"))


def _total(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    terms = [builder.extract_element(x, ir.IntType(32)(i)) for i in range(WIDTH)]
    for half in (WIDTH // 2, WIDTH // 4, WIDTH // 8):
        terms = [builder.fadd(terms[i], terms[i + half]) for i in range(half)]
    return terms[0]


def _exponent(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    biased = builder.lshr(builder.bitcast(x, _BITS), _bits(52))
    shifted = builder.bitcast(builder.or_(biased, _bits(0x433 << 52)), _FLOATS)
    return builder.fsub(shifted, _floats(_TWO_52 + 1023))


def _mantissa(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    fraction = builder.and_(builder.bitcast(x, _BITS), _bits((1 << 52) - 1))
    return builder.bitcast(builder.or_(fraction, _bits(1023 << 52)), _FLOATS)


def _power_of_two(builder: ir.IRBuilder, k: ir.Value) -> ir.Value:
    biased = builder.bitcast(builder.fadd(k, _floats(_TWO_52 + 1023)), _BITS)
    return builder.bitcast(builder.shl(biased, _bits(52)), _FLOATS)


def _on_bits(operation: Callable[..., Any]) -> Callable[..., Any]:
    def build(builder: ir.IRBuilder, *values: Any) -> Any:
        bits = [builder.bitcast(x, _BITS) for x in values]
        return builder.bitcast(operation(builder, *bits), _FLOATS)

    return build


def _rotate(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.or_(builder.shl(x, _bits(24)), builder.lshr(x, _bits(40)))


# These take the lanes' bits as unsigned integers. They are the steps of the generator SFC64.
add_bits = _function(2, _on_bits(lambda b, x, y: b.add(x, y)))
next_bits = _function(1, _on_bits(lambda b, x: b.add(x, _bits(1))))
xor_shifted_bits = _function(1, _on_bits(lambda b, x: b.xor(x, b.lshr(x, _bits(11)))))
nine_times_bits = _function(1, _on_bits(lambda b, x: b.add(x, b.shl(x, _bits(3)))))
rotated_bits = _function(1, _on_bits(_rotate))
# Their top 52, as a number in [1, 2).
bits_as_mantissa = _function(
    1, _on_bits(lambda b, x: b.or_(b.lshr(x, _bits(12)), _bits(1023 << 52)))
)

repeat = _function(1, lambda builder, x: x)
sqrt = _function(1, _llvm("sqrt"))
floor = _function(1, _llvm("floor"))
larger = _function(2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
smaller = _function(2, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
where = _function(3, lambda b, c, x, y: b.select(b.fcmp_unordered("!=", c, _floats(0.0)), x, y))
total = _function(1, _total, types.float64)
# A positive x is mantissa(x) * 2 ** exponent(x), with the mantissa in [1, 2).
exponent = _function(1, _exponent)
mantissa = _function(1, _mantissa)
power_of_two = _function(1, _power_of_two)


@intrinsic
def lane(_: Any, x: Any, index: Any) -> Any:
    """Return one lane as a float."""
    return types.float64(lanes, types.intp), lambda c, builder, s, a: builder.extract_element(*a)


@intrinsic
def with_lane(_: Any, x: Any, index: Any, value: Any) -> Any:
    """Return the lanes with one of them replaced."""
    typed = lanes(lanes, types.intp, types.float64)
    return typed, lambda c, builder, s, a: builder.insert_element(a[0], a[2], a[1])


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate a tuple of coefficients, lowest power first, as two interleaved Horner chains."""

    def build(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
        add, multiply = _arithmetic("fadd"), _arithmetic("fmul")
        terms = [_repeat(builder, c) for c in cgutils.unpack_tuple(builder, args[1])]
        square = multiply(builder, args[0], args[0])
        halves = []
        for chain in (terms[0::2], terms[1::2]):
            value = chain[-1]
            for term in chain[-2::-1]:
                value = add(builder, multiply(builder, value, square), term)
            halves.append(value)
        return add(builder, halves[0], multiply(builder, halves[1], args[0]))

    return lanes(lanes, coefficients), build
