"""Graphs that are written out as formulas, against PyTensor's own evaluation of them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_lrgs.graph.tracing import Untraceable, entries_of, trace
from pymc_lrgs.jit.formula import Formula, new_inputs
from pymc_lrgs.jit.program import new_program, run

SIZES = [0.0, 1e-12, 1e-3, 0.09, 0.4, 1.0, 2.5, 30.0, 800.0, np.inf]
NUMBERS = np.array([*SIZES, *np.negative(SIZES[1:]), np.nan])
FUNCTIONS = {
    **{
        name: getattr(pt, name)
        for name in (
            *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sqrt", "abs", "floor"),
            *("ceil", "sigmoid", "softplus", "log1mexp", "sinh", "cosh", "tanh", "arctanh", "sin"),
            *("cos", "tan", "arctan", "arcsin", "arccos", "erf", "erfc", "isnan", "isinf"),
        )
    },
    "arcsinh": lambda x: pt.arcsinh(x.clip(-1e9, 1e9)),
    "erfcx": lambda x: pt.erfcx(x.clip(-5, 1e9)),
    "gammaln": lambda x: pt.gammaln(abs(x).clip(1e-9, 1e9)),
    "whole powers": lambda x: x**3 + x**-2 + x**0,
    "other powers": lambda x: x.clip(-9, 9) ** 1.5 + x.clip(-9, 9) ** 0.3 + 10 ** x.clip(-9, 9),
    "comparisons": lambda x: pt.switch((x > 1) | ~(x >= -1) & pt.neq(x, -30), x, x <= 0.4),
    "extremes": lambda x: pt.maximum(x, 0.4) + pt.minimum(2.5, x),
    "whole numbers": lambda x: x.clip(-9, 9) // 0.7 + x.clip(-9, 9) % 0.7,
}


def evaluations(outputs, inputs, values):
    """Give the outputs by PyTensor, by the formula in NumPy, and by the kernel."""
    terms = {variable: new_inputs(*np.shape(v)) for variable, v in zip(inputs, values, strict=True)}
    formula = Formula(entries_of(terms.values()), entries_of(trace(outputs, terms)))
    numbers, program = np.concatenate([np.ravel(v) for v in values]), new_program(formula)
    program.registers[: len(numbers), 0, 0] = numbers
    run.bind(program)()
    mode = pytensor.compile.mode.Mode("py", None)
    with np.errstate(all="ignore"):
        expected = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")(*values)
    expected = np.concatenate([np.ravel(each) for each in expected])
    return expected, formula(numbers), program.registers[formula.outputs, 0, 0]


def assert_agree(expected, *found):
    for each in found:
        np.testing.assert_allclose(each, expected, rtol=1e-9, atol=1e-250)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_agree_at_the_extremes_too(name):
    x = pt.dvector()
    assert_agree(*evaluations([FUNCTIONS[name](x)], [x], [NUMBERS]))


def test_a_power_that_is_not_known_beforehand_takes_any_base():
    base, exponent = pt.dmatrix(), pt.dmatrix()
    values = np.meshgrid([-2.5, -1.0, -0.4, 0.0, 0.4, 1.0, 3.0], [-3, -2, -0.5, 0, 1, 1.5, 2, 3.0])
    outputs = [base**exponent, base**65, base**-66, (-2.0) ** exponent, 0.0**exponent]
    assert_agree(*evaluations(outputs, [base, exponent], values))


def test_arrays_are_rearranged_and_reduced():
    a, b = pt.dmatrix(), pt.dvector()
    outputs = [
        *(a @ b, a.T @ a, b @ b, a[::-1, [2, 0]], a.reshape((-1,)), pt.diag(a), a[0, 1]),
        *(a.sum(0), a.prod(), a.max(1), a.min(), a.mean(), pt.cumsum(b), pt.logsumexp(a, 1)),
        *(pt.stack([b[0], 1.0]), pt.concatenate([a, b[None]]), pt.full((2, 3), b)),
        *(pt.set_subtensor(a[0], b), pt.zeros_like(a) + a.shape[1], pt.all(a > -9), pt.outer(b, b)),
    ]
    rng = np.random.default_rng(0)
    assert_agree(*evaluations(outputs, [a, b], [rng.normal(size=(2, 3)), rng.normal(size=3)]))


PRIORS = {
    "Normal": (1, 2),
    "HalfNormal": (2,),
    "LogNormal": (0, 1),
    "Uniform": (-1, 3),
    "Laplace": (0, 1),
    "StudentT": (4,),
    "HalfStudentT": (3, 1),
    "Cauchy": (0, 1),
    "HalfCauchy": (1,),
    "Gamma": (2, 3),
    "InverseGamma": (2, 3),
    "Beta": (2, 3),
    "Exponential": (2,),
    "SkewNormal": (2,),
    "Triangular": (0, 3, 1),
    "Flat": (),
    "HalfFlat": (),
    "MvNormal": ([0, 1], np.array([[1, 0.5], [0.5, 2]])),
}


def test_priors_and_their_transforms_are_traced():
    with pm.Model() as model:
        for name, arguments in PRIORS.items():
            getattr(pm, name)(name, *arguments)
        pm.TruncatedNormal("cut", model["Normal"], model["Gamma"], lower=0, upper=4)
        pm.Truncated("other cut", pm.Laplace.dist(0, 1), lower=-1)
    rng, inputs = np.random.default_rng(0), model.value_vars
    values = [rng.normal(size=variable.type.shape) for variable in inputs]
    assert_agree(*evaluations(model.logp(sum=False), inputs, values))


def test_an_impossible_parameter_has_no_density():
    with pm.Model() as model:
        pm.Normal("b", 0, pm.Normal("a", 0, 1))
    a, b = model.value_vars
    terms = {a: new_inputs(), b: new_inputs()}
    formula = Formula(entries_of(terms.values()), entries_of(trace([model.logp()], terms)))
    assert formula(np.array([[-1.0, 0], [1.0, 0]]))[:, 0] == pytest.approx([-np.inf, -2.337877])


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (pt.i0, "the function i0"),
        (pt.sort, "the operation Sort"),
        (lambda x: x + pt.dscalar("z"), "on z"),
    ],
)
def test_what_cannot_be_traced_is_named(function, words):
    x = pt.dvector()
    with pytest.raises(Untraceable, match=words):
        trace([function(x)], {x: new_inputs(3)})
