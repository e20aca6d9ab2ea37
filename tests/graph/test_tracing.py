"""Graphs that are written out as formulas, against PyTensor's own evaluation of them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from support.formulas import flattened, formula_of, in_kernel

from pymc_lrgs.graph.operations import Untraceable
from pymc_lrgs.graph.tracing import trace, trace_as_written
from pymc_lrgs.jit.formula import new_inputs

SIZES = [0.0, 1e-12, 1e-3, 0.09, 0.4, 1.0, 2.5, 30.0, 800.0, np.inf]
NUMBERS = np.array([*SIZES, *np.negative(SIZES[1:]), np.nan])
TESTED_ON_ALL_NUMBERS = """
    exp exp2 expm1 log log2 log10 log1p sqrt abs floor ceil sigmoid softplus log1mexp
    sinh cosh tanh arctanh sin cos tan arctan arcsin arccos erf erfc isnan isinf
    arcsinh arccosh sign trunc
"""
FUNCTIONS = {
    **{name: getattr(pt, name) for name in TESTED_ON_ALL_NUMBERS.split()},
    "erfcx": lambda x: pt.erfcx(x.clip(-5, 1e9)),
    "gammaln": lambda x: pt.gammaln(abs(x).clip(1e-9, 1e9)),
    "whole powers": lambda x: x**3 + x**-2 + x**0,
    "other powers": lambda x: x.clip(-9, 9) ** 1.5 + x.clip(-9, 9) ** 0.3 + 10 ** x.clip(-9, 9),
    "comparisons": lambda x: pt.switch((x > 1) | ~(x >= -1) & pt.neq(x, -30), x, x <= 0.4),
    "extremes": lambda x: pt.maximum(x, 0.4) + pt.minimum(2.5, x),
    "whole numbers": lambda x: x.clip(-9, 9) // 0.7 + x.clip(-9, 9) % 0.7,
}


def assert_formula_agrees(outputs, inputs, values):
    """Compare the formula, both in NumPy and in its kernel, with PyTensor at these values."""
    unoptimised = pytensor.compile.mode.Mode("py", None)
    with np.errstate(all="ignore"):
        function = pytensor.function(inputs, outputs, mode=unoptimised, on_unused_input="ignore")
        expected = flattened(function(*values))

    formula = formula_of(outputs, inputs, [np.shape(value) for value in values])
    numbers = flattened(values)
    in_numpy = formula(numbers)

    (by_kernel,) = in_kernel(formula, numbers[None])

    # The absolute tolerance only excuses results that are about to underflow.
    np.testing.assert_allclose(in_numpy, expected, rtol=1e-9, atol=1e-250)
    np.testing.assert_allclose(by_kernel, expected, rtol=1e-9, atol=1e-250)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_agree_at_the_extremes_too(name):
    x = pt.dvector()
    assert_formula_agrees([FUNCTIONS[name](x)], [x], [NUMBERS])


@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("unit_diagonal", [True, False])
def test_a_triangular_solve_agrees(lower, unit_diagonal):
    matrix = np.array([[2.0, 0.5], [-1.0, 3.0]])
    b = pt.dvector()
    solved = pt.linalg.solve_triangular(matrix, b, lower=lower, unit_diagonal=unit_diagonal)
    assert_formula_agrees([solved], [b], [np.array([1.0, 4.0])])


@pytest.mark.parametrize("index", [0, slice(1, None), [0, 2]], ids=str)
def test_replacing_entries_agrees(index):
    b = pt.dscalar()
    assert_formula_agrees([pt.set_subtensor(pt.ones(3)[index], b)], [b], [np.array(4.0)])


def test_a_power_that_is_not_known_beforehand_takes_any_base():
    base = pt.dmatrix()
    exponent = pt.dmatrix()
    values = np.meshgrid([-2.5, -1.0, -0.4, 0.0, 0.4, 1.0, 3.0], [-3, -2, -0.5, 0, 1, 1.5, 2, 3.0])
    # Known powers above 64 are not written out as products.
    outputs = [base**exponent, base**65, base**-66, (-2.0) ** exponent, 0.0**exponent]
    assert_formula_agrees(outputs, [base, exponent], values)


@pytest.mark.slow
def test_arrays_are_rearranged_and_reduced():
    a = pt.dmatrix()
    b = pt.dvector()
    rearranged = [a[::-1, [2, 0]], a.reshape((-1,)), pt.diag(a), a[0, 1]]
    multiplied = [a @ b, a.T @ a, b @ b, pt.outer(b, b)]
    reduced = [
        a.sum(0),
        a.prod(),
        a.max(1),
        a.min(),
        a.mean(),
        pt.cumsum(b),
        pt.logsumexp(a, 1),
        pt.all(a > -9),
    ]
    assembled = [
        pt.stack([b[0], 1.0]),
        pt.concatenate([a, b[None]]),
        pt.full((2, 3), b),
        pt.set_subtensor(a[0], b),
        pt.zeros_like(a) + a.shape[1],
    ]
    rng = np.random.default_rng(0)
    values = [rng.normal(size=(2, 3)), rng.normal(size=3)]
    assert_formula_agrees(rearranged + multiplied + reduced + assembled, [a, b], values)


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
            # PyMC 5 takes 1 / 3 in single precision, which each rewrite then rounds differently.
            getattr(pm, name)(name, *(np.asarray(argument, float) for argument in arguments))
        pm.TruncatedNormal("cut", model["Normal"], model["Gamma"], lower=0, upper=4)
        pm.Truncated("other cut", pm.Laplace.dist(0, 1), lower=-1)
    rng = np.random.default_rng(0)
    inputs = model.value_vars
    values = [rng.normal(size=variable.type.shape) for variable in inputs]
    assert_formula_agrees(model.logp(sum=False), inputs, values)


def test_an_impossible_parameter_has_no_density():
    with pm.Model() as model:
        pm.Normal("b", 0, pm.Normal("a", 0, 1))
    logp = formula_of([model.logp()], model.value_vars, shapes=[(), ()])
    negative_sd, positive_sd = logp(np.array([[-1.0, 0], [1.0, 0]]))[:, 0]
    assert negative_sd == -np.inf
    # log N(a = 1 | 0, 1) + log N(b = 0 | 0, 1)
    assert positive_sd == pytest.approx(-0.5 - np.log(2 * np.pi))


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


def test_a_large_matrix_product_is_refused_before_it_is_written_out():
    x = pt.dmatrix()
    with pytest.raises(Untraceable, match="matrix product"):
        trace([x @ x], {x: new_inputs(60, 60)})


@pytest.mark.parametrize("name", ["reciprocal", "sqrt", "log", "exp"])
def test_a_function_of_a_known_integer_is_not_rounded(name):
    # The second node of an operation takes another path in PyTensor than the first.
    for integer in (2, 4):
        (traced,) = trace_as_written([getattr(pt, name)(np.int64(integer))], {})
        assert traced.item() == getattr(np, name)(float(integer))
