"""The tracer and the interpreter against PyTensor, on random graphs and on PyMC's densities."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.transforms import logodds
from pytensor.compile.builders import OpFromGraph
from support.formulas import by_interpreter, by_pytensor, flattened, formula_of, in_kernel
from support.marks import slow_except

from pymc_lrgs.graph.interpreter import rewrite
from pymc_lrgs.graph.interpreter.operation import Interpret
from pymc_lrgs.graph.operations import Untraceable

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # overflows are the point

ROUNDING = 1e-9  # the kernels' functions are good to 1e-13, and the series for erfcx to 6e-11
UNDERFLOW = 1e-300  # smaller results have few digits
NUDGE = 1e-12  # a relative change of the inputs, somewhat above the kernels' rounding


@pytest.fixture(autouse=True)
def interpret_short_graphs_too(monkeypatch):
    monkeypatch.setattr(rewrite, "_FEWEST_NODES", 1)


def assert_both_follow_pytensor(inputs, outputs, points, absolute=UNDERFLOW):
    """Compare at each point, which has a value for each input. Give the expected (point, output).

    A result may be ill-conditioned, as sin(exp(30)) is. So it may also differ by as much as
    PyTensor's own result does when the inputs are nudged.
    """
    reference = by_pytensor(inputs, outputs)
    expected = np.array([flattened(reference(*point)) for point in points])
    allowed = ROUNDING * abs(expected) + absolute
    for factor in (1 - NUDGE, 1 + NUDGE):
        nudged = [flattened(reference(*(factor * value for value in point))) for point in points]
        change = np.nan_to_num(abs(nudged - expected), nan=0.0, posinf=0.0)
        allowed = np.maximum(allowed, change)

    formula = formula_of(outputs, inputs, [np.shape(value) for value in points[0]])
    numbers = np.array([flattened(point) for point in points])
    interpreter = by_interpreter(inputs, outputs)
    assert any(isinstance(node.op, Interpret) for node in interpreter.maker.fgraph.apply_nodes)
    by_method = {
        "formula in NumPy": formula(numbers),
        "formula in its kernel": in_kernel(formula, numbers),
        "interpreter": np.array([flattened(interpreter(*point)) for point in points]),
    }
    for method, found in by_method.items():
        is_same = (found == expected) | (np.isnan(found) & np.isnan(expected))
        is_close = np.isfinite(expected) & (abs(found - expected) <= allowed)
        wrong = ~(is_same | is_close)
        where = np.argwhere(wrong)[:5].tolist()
        assert not wrong.any(), f"{method}: {found[wrong][:5]} for {expected[wrong][:5]} at {where}"
    return expected


N = 9  # a block of lanes, and one more
ORDER = np.array([3, 3, 0, 8, 1, 1, 5, 2, 7])
OF_ONE = """
    abs arccos arccosh arcsin arcsinh arctan arctanh ceil cosh erf erfc erfcx exp exp2 expm1 floor
    log log10 log1mexp log1p log2 neg reciprocal sigmoid sign sinh softplus sqr sqrt tanh trunc
"""
# Each takes vectors of N real numbers, and gives one.
STEPS = [
    *(lambda a, b, name=name: getattr(pt, name)(a) for name in OF_ONE.split()),
    *(pt.add, pt.sub, pt.mul, pt.true_div, pt.maximum, pt.minimum, pt.logaddexp),
    lambda a, b: abs(a) ** b,
    lambda a, b: a**3 + b**-2,
    lambda a, b: 10**a * b**0.3,
    lambda a, b: pt.log(1 + pt.exp(a)),
    lambda a, b: pt.log(1 - pt.sigmoid(a)),
    lambda a, b: pt.exp(a) / (1 + pt.exp(a)),
    lambda a, b: pt.log(pt.erfc(a)),
    lambda a, b: pt.log(pt.exp(a) + pt.exp(b)),
    lambda a, b: pt.switch((a > 1) | ~(b >= -1), a, b),
    lambda a, b: b + ((a > 0.3) + (b > 0.3)),  # a sum of booleans is their "or"
    lambda a, b: b + ((a > 0.3) ^ (b < 0.3)),
    lambda a, b: b + (a > 0.3) * np.int8(100) * np.int8(2),  # this wraps around
    lambda a, b: a.clip(-2.5, b),
    lambda a, b: a[::-1] + b[ORDER],
    lambda a, b: a - b.max(),
    lambda a, b: a + pt.logsumexp(b),
    lambda a, b: pt.cumsum(a),
    lambda a, b: pt.set_subtensor(a[2:5], b[:3]),
    lambda a, b: pt.inc_subtensor(a[ORDER], b),
    lambda a, b: pt.concatenate([a[4:], b[:4]]),
]


def random_graph(rng, inputs, depth):
    if not depth:
        return inputs[rng.integers(len(inputs))]
    step = STEPS[rng.integers(len(STEPS))]
    first = random_graph(rng, inputs, depth - 1)
    return step(first, random_graph(rng, inputs, rng.integers(depth)))


@pytest.mark.parametrize("seed", slow_except(range(6), 0))
def test_random_graphs(seed):
    rng = np.random.default_rng(seed)
    inputs = [pt.tensor(name, shape=(N,)) for name in "abc"]
    outputs = [random_graph(rng, inputs, depth=3) for _ in range(8)]
    points = [scale * rng.normal(size=(3, N)) for scale in (1e-3, 0.5, 3, 40, 700)]
    # Terms of order one may cancel, and leave their rounding errors.
    expected = assert_both_follow_pytensor(inputs, outputs, points, absolute=1e-12)
    assert np.isfinite(expected).any()


@pytest.mark.slow
def test_each_step_of_those_graphs_alone():
    rng = np.random.default_rng(0)
    inputs = [pt.tensor(name, shape=(N,)) for name in "ab"]
    points = [scale * rng.normal(size=(2, N)) for scale in (1e-9, 0.5, 3, 40, 700, 1e100)]
    assert_both_follow_pytensor(inputs, [step(*inputs) for step in STEPS], points)


# Each takes a location m and a positive s. Both are variables, so no density is worked out early.
DENSITIES = {
    "AsymmetricLaplace": lambda m, s: {"kappa": s, "mu": m, "b": 2},
    "Beta": lambda m, s: {"alpha": s, "beta": 3},
    "Cauchy": lambda m, s: {"alpha": m, "beta": s},
    "ChiSquared": lambda m, s: {"nu": s},
    "ExGaussian": lambda m, s: {"mu": m, "sigma": s, "nu": 2},
    "Exponential": lambda m, s: {"lam": s},
    "Gamma": lambda m, s: {"alpha": s, "beta": 2},
    "Gumbel": lambda m, s: {"mu": m, "beta": s},
    "HalfCauchy": lambda m, s: {"beta": s},
    "HalfNormal": lambda m, s: {"sigma": s},
    "HalfStudentT": lambda m, s: {"nu": 3, "sigma": s},
    "InverseGamma": lambda m, s: {"alpha": s, "beta": 2},
    "Kumaraswamy": lambda m, s: {"a": s, "b": 3},
    "Laplace": lambda m, s: {"mu": m, "b": s},
    "LogNormal": lambda m, s: {"mu": m, "sigma": s},
    "Logistic": lambda m, s: {"mu": m, "s": s},
    "LogitNormal": lambda m, s: {"mu": m, "sigma": s, "default_transform": logodds},
    "Moyal": lambda m, s: {"mu": m, "sigma": s},
    "Normal": lambda m, s: {"mu": m, "sigma": s},
    "NormalMixture": lambda m, s: {"w": [0.3, 0.7], "mu": pt.stack([m, 2]), "sigma": s},
    "Pareto": lambda m, s: {"alpha": s, "m": 2},
    "SkewNormal": lambda m, s: {"mu": m, "sigma": s, "alpha": 10},
    "SkewStudentT": lambda m, s: {"a": s, "b": 3, "mu": m, "sigma": 2},
    "StudentT": lambda m, s: {"nu": s, "mu": m},
    "Triangular": lambda m, s: {"lower": m - s, "c": m, "upper": m + 2},
    "TruncatedNormal": lambda m, s: {"mu": m, "sigma": s, "lower": 1, "upper": 4},
    "Uniform": lambda m, s: {"lower": m, "upper": m + s},
    "Wald": lambda m, s: {"mu": s, "lam": 2},
    "Weibull": lambda m, s: {"alpha": s, "beta": 2},
}
# These need Bessel functions, splines or sums of series.
LEFT_TO_PYTENSOR = {
    "Rice": lambda m, s: {"nu": 2, "sigma": s},
    "VonMises": lambda m, s: {"mu": m, "kappa": s},
}
COORDINATES = [-800, -650, -90, -30, -8, -1.3, 0.2, 2.1, 9, 30, 90, 650, 800]


def log_density(name, parameters):
    """Give the inputs (m, log s, the unconstrained coordinate), and the log density of the last."""
    with pm.Model() as model:
        m = pm.Flat("m")
        s = pm.HalfFlat("s")
        variable = getattr(pm, name)("variable", **parameters(m, s))
    return model.value_vars, model.logp([variable])


@pytest.mark.parametrize("name", slow_except(DENSITIES, "SkewNormal"))
def test_a_density_far_into_its_tails(name):
    inputs, logp = log_density(name, DENSITIES[name])
    parameters = [(0.4, 0.3), (-35.0, -2.0), (3.0, 4.0)]
    points = [np.array([m, log_s, u]) for m, log_s in parameters for u in COORDINATES]
    expected = assert_both_follow_pytensor(inputs, [logp], points)
    assert np.isfinite(expected).mean() > 0.25


@pytest.mark.parametrize("name", LEFT_TO_PYTENSOR)
def test_a_density_with_no_formula_is_left_to_pytensor(name):
    inputs, logp = log_density(name, LEFT_TO_PYTENSOR[name])
    with pytest.raises(Untraceable, match="function"):
        formula_of([logp], inputs, [(), (), ()])


def test_whole_numbers_are_exact():
    a = pt.tensor("a", shape=(N,))
    whole = np.arange(45.0, 45 + N)
    outputs = [a % 49, a // 49, a % -7, (-a) // 7, a + (pt.arange(4) & 1).sum()]
    expected = flattened([whole % 49, whole // 49, whole % -7, -whole // 7, whole + 2])
    (found,) = in_kernel(formula_of(outputs, [a], [(N,)]), whole[None])
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(flattened(by_interpreter([a], outputs)(whole)), expected)


def test_a_users_wrapped_graph_is_made_stable_too():
    z = pt.dscalar()
    softplus = OpFromGraph([z], [pt.log(1 + pt.exp(z))])
    x = pt.dscalar()
    assert formula_of([softplus(x)], [x], [()])(np.array([800.0])) == 800


class Exp(pytensor.scalar.UnaryScalarOp):
    """A function of the user's, with the name of one of PyTensor's."""

    def output_types(self, types):
        return types

    def impl(self, x):
        return 2.0 * x


def test_an_operation_is_not_taken_for_another():
    x = pt.tensor("x", shape=(2, 2))
    namesake = pt.elemwise.Elemwise(Exp())
    by_row = pt.blockwise.Blockwise(pt.extra_ops.CumOp(axis=0), signature="(n)->(n)")
    for output in (namesake(x), x.astype("int64") & 6, pt.real(pt.exp(1j * x)), by_row(x)):
        with pytest.raises(Untraceable):
            formula_of([output], [x], [(2, 2)])


def test_an_operation_with_an_unknown_attribute_is_not_taken(monkeypatch):
    x = pt.tensor("x", shape=(3,))
    output = pt.cumsum(x)
    kind = type(output.owner.op)
    monkeypatch.setattr(kind, "__props__", (*kind.__props__, "reverse"))
    monkeypatch.setattr(kind, "reverse", True, raising=False)
    with pytest.raises(Untraceable, match=r"CumOp|Cumsum"):
        formula_of([output], [x], [(3,)])
