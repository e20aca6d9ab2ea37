"""Write a small PyTensor graph out in single numbers, for a `Formula`.

Each variable becomes an array: of numbers if it is known, and otherwise of objects, among which
are terms. Operations that only rearrange an array then need no rule of their own.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_lrgs.jit.formula import OPERATIONS, Number, Term, apply
from pymc_lrgs.matrices import Array

_MOST_ENTRIES, _MOST_IN_ALL = 5000, 100_000  # in one array, and in a whole graph


class Untraceable(Exception):
    """Its message names what a formula cannot hold."""


_PRIMITIVES = {name: partial(apply, name) for name in OPERATIONS}
exp, log, expm1, log1p, sqrt, floor, absolute, where, less, equal, maximum, arctan2 = (
    _PRIMITIVES[name]
    for name in (
        *("exp", "log", "expm1", "log1p", "sqrt", "floor", "absolute"),
        *("where", "less", "equal", "maximum", "arctan2"),
    )
)


def _divide(a: Any, b: Any) -> Any:
    return a / b if isinstance(a, Term) or isinstance(b, Term) else apply("divide", a, b)


def _power(base: Any, exponent: Any) -> Any:
    """Follow NumPy: a negative base has its whole powers, and any base to the power 0 is 1."""
    if not isinstance(exponent, Term):
        if abs(exponent) <= 64 and 2 * exponent % 1 == 0:
            factors = [base] * int(abs(exponent)) + [sqrt(base)] * bool(exponent % 1)
            return _divide(1.0, math.prod(factors)) if exponent < 0 else math.prod(factors)
        if exponent % 1:
            return exp(exponent * log(base))
    if not isinstance(base, Term) and base > 0:
        return exp(exponent * log(base))
    is_whole, half = equal(floor(exponent), exponent), 0.5 * exponent
    sign_if_negative = where(is_whole, 2.0 * equal(floor(half), half) - 1.0, math.nan)
    size = where(equal(exponent, 0.0), 1.0, exp(exponent * log(absolute(base))))
    return where(less(base, 0.0), sign_if_negative * size, size)


def _signed(size: Any, x: Any) -> Any:
    return where(less(x, 0.0), -size, size)


def _tanh(x: Any) -> Any:
    fall = expm1(-2.0 * absolute(x))
    return _signed(-fall / (2.0 + fall), x)


def _erfcx(x: Any) -> Any:
    small = _divide(0.5, x * x)
    series = _divide(1.0 - small * (1.0 - 3.0 * small * (1.0 - 5.0 * small)), x * math.pi**0.5)
    return where(less(x, 24.0), exp(x * x) * apply("erfc", x), series)


def _is_true(x: Any) -> Any:
    return 1.0 - equal(x, 0.0)


# By the name of PyTensor's class. True and false are 1 and 0.
_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name.capitalize(): function for name, function in _PRIMITIVES.items()},
    "Add": lambda *terms: sum(terms),
    "Mul": lambda *factors: math.prod(factors),
    "Sub": operator.sub,
    "Neg": operator.neg,
    "TrueDiv": _divide,
    "Reciprocal": partial(_divide, 1.0),
    "IntDiv": lambda a, b: floor(_divide(a, b)),
    "Mod": lambda a, b: a - b * floor(_divide(a, b)),
    "Pow": _power,
    "Sqr": lambda x: x * x,
    "Abs": absolute,
    "Sign": lambda x: less(0.0, x) - less(x, 0.0),
    "Ceil": lambda x: -floor(-x),
    "Identity": lambda x: x,
    "Second": lambda _, x: x,
    "Switch": where,
    "Minimum": lambda a, b: -maximum(-a, -b),
    "Clip": lambda x, low, high: where(less(x, low), low, where(less(high, x), high, x)),
    "LT": less,
    "GT": lambda a, b: less(b, a),
    "LE": _PRIMITIVES["less_equal"],
    "GE": lambda a, b: apply("less_equal", b, a),
    "EQ": equal,
    "NEQ": lambda a, b: 1.0 - equal(a, b),
    "AND": lambda *each: math.prod(map(_is_true, each)),
    "OR": lambda *each: reduce(maximum, map(_is_true, each)),
    "Invert": lambda x: equal(x, 0.0),
    "IsNan": lambda x: 1.0 - equal(x, x),
    "IsInf": lambda x: equal(absolute(x), math.inf),
    "Exp2": partial(_power, 2.0),
    "Log2": lambda x: log(x) / math.log(2),
    "Log10": lambda x: log(x) / math.log(10),
    "Sigmoid": lambda x: 1.0 / (1.0 + exp(-x)),
    "Softplus": lambda x: maximum(x, 0.0) + log1p(exp(-absolute(x))),
    "Log1mexp": lambda x: where(less(x, -math.log(2)), log1p(-exp(x)), log(-expm1(x))),
    "Sinh": lambda x: (expm1(x) - expm1(-x)) / 2,
    "Cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "Tanh": _tanh,
    "ArcSinh": lambda x: _signed(log1p(absolute(x) + x * x / (1.0 + sqrt(1.0 + x * x))), x),
    "ArcTanh": lambda x: (log1p(x) - log1p(-x)) / 2,
    "Tan": lambda x: _divide(apply("sin", x), apply("cos", x)),
    "ArcTan": lambda x: arctan2(x, 1.0),
    "ArcTan2": arctan2,
    "ArcSin": lambda x: arctan2(x, sqrt(1.0 - x * x)),
    "ArcCos": lambda x: arctan2(sqrt(1.0 - x * x), x),
    "Deg2Rad": lambda x: x * (math.pi / 180),
    "Rad2Deg": lambda x: x * (180 / math.pi),
    "Erfcx": _erfcx,
    "GammaLn": _PRIMITIVES["gammaln"],
}
# These take their first input's entries to other places, as their other inputs say.
_REARRANGING = {
    *("DimShuffle", "Reshape", "SpecifyShape", "ExtractDiag", "Split", "Shape", "Shape_i"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
}
_COPYING = {"ViewOp", "DeepCopyOp", "TensorFromScalar", "ScalarFromTensor"}


def _is_known(value: Any) -> bool:
    return not (isinstance(value, np.ndarray) and value.dtype == object)


def _objects(value: Any) -> np.ndarray:
    return np.asarray(value, float).astype(object) if _is_known(value) else value


def _rule(op: ScalarOp) -> Callable[..., Number]:
    name = type(op).__name__.removeprefix("Scalar")
    if name == "Cast":
        whole = "float" not in (kind := op.o_type.dtype)
        rounded = _is_true if kind == "bool" else lambda x: _signed(floor(absolute(x)), x)
        return rounded if whole else _OF_NUMBERS["Identity"]
    if name not in _OF_NUMBERS:
        raise Untraceable(f"the function {op}")
    return _OF_NUMBERS[name]


def _elementwise(op: ScalarOp, node: Apply, values: list[Any]) -> Any:
    if (size := np.broadcast(*values).size) > _MOST_ENTRIES:
        raise Untraceable(f"an array of {size:,} numbers")
    if all(map(_is_known, values)) and type(op).__name__ not in _OF_NUMBERS:
        return np.vectorize(op.impl, [node.outputs[0].type.dtype])(*values)
    return np.frompyfunc(_rule(op), len(values), 1)(*map(_objects, values))


def _reduced(op: CAReduce, value: np.ndarray) -> Any:
    axes = range(value.ndim) if op.axis is None else op.axis
    function, identity = np.frompyfunc(_rule(op.scalar_op), 2, 1), op.scalar_op.identity
    for axis in sorted(axes, reverse=True):
        value = np.asarray(function.reduce(_objects(value), axis, initial=float(identity)), object)
    return value


def _performed(node: Apply, values: list[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, values, storage)
    return [own for (own,) in storage]


def _of_arrays(node: Apply, values: list[Any]) -> Any:
    """Apply an operation that combines whole arrays, of which some are not known."""
    op = getattr(node.op, "core_op", node.op)
    name, (first, *others) = type(op).__name__, values
    if name == "MakeVector":
        return np.stack(list(map(_objects, values)))
    if name == "Join":
        axis, parts = (first, others) if not np.ndim(first) else (op.axis, values)
        return np.concatenate(list(map(_objects, parts)), int(axis))
    if name == "Dot":
        return np.matmul(*map(_objects, values))
    if name == "SolveTriangular" and _is_known(first):
        inverse = _objects(np.linalg.inv(np.tril(first) if op.lower else np.triu(first)))
        return inverse @ others[0] if op.b_ndim == 2 else (inverse @ others[0][..., None])[..., 0]
    if name == "CumOp" and op.mode == "add":
        return np.cumsum(first, op.axis)
    if name == "Alloc" and all(map(_is_known, others)):
        return np.broadcast_to(first, [int(size) for size in others])
    if name.endswith("IncSubtensor") and op.set_instead_of_inc and all(map(_is_known, others[1:])):
        return _performed(node, [_objects(first).copy(), _objects(others[0]), *others[1:]])[0]
    raise Untraceable(f"the operation {op}")


def _outputs_of(node: Apply, values: list[Any]) -> list[Any]:
    op, name = node.op, type(node.op).__name__
    if isinstance(op, RNGConsumerOp):
        raise Untraceable("a random variable")
    if isinstance(op, Elemwise | ScalarOp):
        return [_elementwise(getattr(op, "scalar_op", op), node, values)]
    if isinstance(op, CAReduce):
        return [_reduced(op, np.asarray(values[0]))]
    if isinstance(op, OpFromGraph):
        return trace(op.inner_outputs, dict(zip(op.inner_inputs, values, strict=True)))
    if isinstance(op, CheckParameterValue):
        holds = math.prod(_objects(each).item() for each in values[1:])
        return [np.frompyfunc(lambda x: where(holds, x, -math.inf), 1, 1)(_objects(values[0]))]
    if name in _COPYING:
        return values
    if all(map(_is_known, values[name in _REARRANGING :])):
        return _performed(node, values)
    return [_of_arrays(node, values)]


def _settled(value: Any, variable: Array) -> Any:
    """Give an array of the variable's own type, unless it holds a term."""
    if not hasattr(variable.type, "dtype"):
        return value
    array = np.asarray(value)
    if array.dtype == object and any(isinstance(each, Term) for each in array.flat):
        return array
    return array.astype(variable.type.dtype, copy=False)


def trace(outputs: Sequence[Array], given: Mapping[Array, Any]) -> list[np.ndarray]:
    """Give each output as an array of objects. ``given`` has an array for each input."""
    found, entries = dict(given), 0

    def value_of(variable: Array) -> Any:
        if isinstance(variable, Constant):
            return variable.data
        if variable not in found:
            raise Untraceable(f"a dependence on {variable}")
        return found[variable]

    with np.errstate(all="ignore"):
        for node in toposort(outputs, blockers=list(given)):
            results = _outputs_of(node, [value_of(each) for each in node.inputs])
            found.update(zip(node.outputs, map(_settled, results, node.outputs), strict=True))
            entries += sum(np.size(found[each]) for each in node.outputs)
            if entries > _MOST_IN_ALL:
                raise Untraceable(f"over {_MOST_IN_ALL:,} numbers")
    return [_objects(value_of(output)) for output in outputs]


def entries_of(arrays: Sequence[np.ndarray]) -> list[Any]:
    return [entry for array in arrays for entry in array.flat]
