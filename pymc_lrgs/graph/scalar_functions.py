"""PyTensor's functions of single numbers, written in the few operations that a `Formula` has.

Each argument is a number, or a `Term`: a number that is not known until the formula is run. So
nothing here may branch on a term, and `where` stands in for ``if``. True and false are 1 and 0.

The results equal PyTensor's to within rounding, at infinities and NaN too, with three exceptions.
A known zero times anything is zero, a zero has no sign, and single precision is taken as double.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_lrgs.graph.operations import Untraceable, name_of, require_plain_sums
from pymc_lrgs.jit.formula import OPERATIONS, Term, apply

# A power up to this is written out as a product. The limit is a convention, to keep formulas short.
_MOST_FACTORS = 64
# erfcx takes its series from here on, since exp(x^2) overflows at x = 26.6. The first term that
# the series leaves out is then 6e-11 of the whole.
_ERFCX_SERIES_FROM = 24.0
# Beyond this, 1 + x^2 rounds to x^2. So arcsinh x and arccosh x are log 2x, which cannot overflow.
_SQUARE_HIDES_ONE = 1e9

_PRIMITIVES = {name: partial(apply, name) for name in OPERATIONS}
absolute = _PRIMITIVES["absolute"]
arctan2 = _PRIMITIVES["arctan2"]
equal = _PRIMITIVES["equal"]
exp = _PRIMITIVES["exp"]
expm1 = _PRIMITIVES["expm1"]
floor = _PRIMITIVES["floor"]
less = _PRIMITIVES["less"]
log = _PRIMITIVES["log"]
log1p = _PRIMITIVES["log1p"]
maximum = _PRIMITIVES["maximum"]
sqrt = _PRIMITIVES["sqrt"]
where = _PRIMITIVES["where"]


def _divide(a: Any, b: Any) -> Any:
    """Divide, without Python's error where two numbers give an infinity."""
    if isinstance(a, Term) or isinstance(b, Term):
        return a / b
    return apply("divide", a, b)


def _power(base: Any, exponent: Any) -> Any:
    """Give base^exponent, as a product if that is short."""
    if isinstance(base, Term) and not isinstance(exponent, Term):
        is_multiple_of_half = (2 * exponent) % 1 == 0
        if is_multiple_of_half and abs(exponent) <= _MOST_FACTORS:
            return _power_as_product(base, exponent)
    return apply("power", base, exponent, log(absolute(base)))


def _power_as_product(base: Any, exponent: float) -> Any:
    """Raise to a known power that is a multiple of one half."""
    factors = [base] * int(abs(exponent))
    if exponent % 1:
        factors.append(sqrt(base))
    product = math.prod(factors)
    return _divide(1.0, product) if exponent < 0 else product


def _with_sign_of(x: Any, magnitude: Any) -> Any:
    return where(less(x, 0.0), -magnitude, magnitude)


def _tanh(x: Any) -> Any:
    """tanh |x| = -t / (2 + t), with t = exp(-2 |x|) - 1, which cannot overflow."""
    t = expm1(-2.0 * absolute(x))
    return _with_sign_of(x, -t / (2.0 + t))


def _arcsinh(x: Any) -> Any:
    """arcsinh |x| = log(1 + |x| + x^2 / (1 + sqrt(1 + x^2))), which is accurate near zero."""
    size = absolute(x)
    if_small = log1p(size + x * x / (1.0 + sqrt(1.0 + x * x)))
    return _with_sign_of(x, where(less(size, _SQUARE_HIDES_ONE), if_small, log(size) + math.log(2)))


def _arccosh(x: Any) -> Any:
    """arccosh x = log(1 + t + sqrt(t) sqrt(t + 2)), with t = x - 1, which is accurate near 1."""
    t = x - 1.0
    if_small = log1p(t + sqrt(t) * sqrt(t + 2.0))
    return where(less(x, _SQUARE_HIDES_ONE), if_small, log(x) + math.log(2))


def _times_half_exp(x: Any, factor: Any) -> Any:
    """Give factor exp(|x|) / 2, in an order that overflows only if the result does."""
    root = exp(0.5 * absolute(x))
    return 0.5 * factor * root * root


def _cosine_of_arcsin(x: Any) -> Any:
    return sqrt((1.0 - x) * (1.0 + x))


def _log1mexp(x: Any) -> Any:
    """log(1 - exp(x)), in the form that is accurate on each side of -log 2 (Maechler 2012)."""
    return where(less(x, -math.log(2)), log1p(-exp(x)), log(-expm1(x)))


def _erfcx(x: Any) -> Any:
    """Give exp(x^2) erfc(x).

    For large x this is the asymptotic series (1 - t + 3 t^2 - 15 t^3) / (x sqrt(pi)), where t = 1 /
    (2 x^2).
    """
    t = _divide(0.5, x * x)
    series = _divide(1.0 - t * (1.0 - 3.0 * t * (1.0 - 5.0 * t)), x * math.pi**0.5)
    return where(less(x, _ERFCX_SERIES_FROM), exp(x * x) * apply("erfc", x), series)


def _is_true(x: Any) -> Any:
    return 1.0 - equal(x, 0.0)


def _truncate(x: Any) -> Any:
    """Round towards zero, as a cast to an integer does."""
    return _with_sign_of(x, floor(absolute(x)))


def _wrapped(x: Any, dtype: str) -> Any:
    """Bring a whole number into the range of a type of integer, as an overflow does."""
    limits = np.iinfo(dtype)
    period = 2.0**limits.bits
    return x - period * floor((x - float(limits.min)) / period)


# On integers PyTensor applies these bit by bit. The rules below hold only for booleans.
_LOGICAL = {"AND", "OR", "XOR", "Invert"}
# These can take whole numbers out of the range of their type.
_OVERFLOWING = {"Abs", "Add", "Cast", "IntDiv", "Mul", "Neg", "Pow", "Sqr", "Sub"}
# By the name of PyTensor's class.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name.capitalize(): function for name, function in _PRIMITIVES.items()},
    "Add": lambda *terms: sum(terms),
    "Mul": lambda *factors: math.prod(factors),
    "Sub": operator.sub,
    "Neg": operator.neg,
    "TrueDiv": _divide,
    "Reciprocal": partial(_divide, 1.0),
    "IntDiv": _PRIMITIVES["floor_divide"],
    "Pow": _power,
    "Sqr": lambda x: x * x,
    "Abs": absolute,
    "Sign": lambda x: where(equal(x, x), less(0.0, x) - less(x, 0.0), x),
    "Trunc": _truncate,
    "Ceil": lambda x: -floor(-x),
    "Identity": lambda x: x,
    "Second": lambda _, x: x,  # PyTensor uses it to broadcast x to another array's shape
    "Switch": where,
    "Minimum": lambda a, b: -maximum(-a, -b),
    "Clip": lambda x, low, high: where(less(x, low), low, where(less(high, x), high, x)),
    "LT": less,
    "GT": lambda a, b: less(b, a),
    "LE": _PRIMITIVES["less_equal"],
    "GE": lambda a, b: apply("less_equal", b, a),
    "EQ": equal,
    "NEQ": lambda a, b: 1.0 - equal(a, b),
    "AND": lambda *conditions: math.prod(map(_is_true, conditions)),
    "OR": lambda *conditions: reduce(maximum, map(_is_true, conditions)),
    "XOR": lambda a, b: 1.0 - equal(_is_true(a), _is_true(b)),
    "Invert": lambda x: equal(x, 0.0),
    "IsNan": lambda x: 1.0 - equal(x, x),
    "IsInf": lambda x: equal(absolute(x), math.inf),
    "Exp2": partial(_power, 2.0),
    "Sigmoid": lambda x: 1.0 / (1.0 + exp(-x)),
    "Softplus": lambda x: maximum(x, 0.0) + log1p(exp(-absolute(x))),
    "Log1mexp": _log1mexp,
    "Sinh": lambda x: _with_sign_of(x, _times_half_exp(x, -expm1(-2.0 * absolute(x)))),
    "Cosh": lambda x: _times_half_exp(x, 1.0 + exp(-2.0 * absolute(x))),
    "Tanh": _tanh,
    "ArcSinh": _arcsinh,
    "ArcCosh": _arccosh,
    "ArcTanh": lambda x: (log1p(x) - log1p(-x)) / 2,
    "Tan": lambda x: _divide(apply("sin", x), apply("cos", x)),
    "ArcTan": lambda x: arctan2(x, 1.0),
    "ArcTan2": arctan2,
    "ArcSin": lambda x: arctan2(x, _cosine_of_arcsin(x)),
    "ArcCos": lambda x: arctan2(_cosine_of_arcsin(x), x),
    "Deg2Rad": lambda x: x * (math.pi / 180),
    "Rad2Deg": lambda x: x * (180 / math.pi),
    "Erfcx": _erfcx,
    "GammaLn": _PRIMITIVES["gammaln"],
}


def scalar_function(node: Apply) -> Callable[..., Any]:
    """Find the function of numbers and terms that a node applies, or raise `Untraceable`.

    Its meaning depends on the type of the node's result. A sum of booleans is their "or", for one.
    """
    op = getattr(node.op, "scalar_op", node.op)
    name = name_of(op).removeprefix("Scalar")
    dtype = node.outputs[0].type.dtype
    if name == "Cast":
        function = _truncate if "int" in dtype else _FUNCTIONS["Identity"]
    elif name in _FUNCTIONS:
        function = _FUNCTIONS[name]
    else:
        raise Untraceable(f"the function {op}")

    if name in _LOGICAL and dtype != "bool":
        raise Untraceable(f"the bitwise function {op}")
    if name in ("Add", "Cast") and dtype == "bool":
        return lambda *arguments: _is_true(function(*arguments))
    if name in _OVERFLOWING and "int" in dtype and dtype != "int64":
        return lambda *arguments: _wrapped(function(*arguments), dtype)
    return function


def reducing_function(node: Apply) -> Callable[..., Any]:
    """Find the function of two arguments by which a node reduces an array."""
    if name_of(node.op.scalar_op) in ("Add", "Mul"):
        require_plain_sums(node)
    return scalar_function(node)
