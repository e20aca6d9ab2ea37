"""A summary calls a value fixed because the model says so, whatever its draws do."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support.fitting import ONE, fit
from support.tables import simulate

import pymc_lrgs as lrgs

TWO_COVARIATES = simulate(p=2) | {"population": ONE}
TWO_RESPONSES = simulate(m=2) | {"population": ONE}
PLAIN = simulate() | {"population": ONE}


def with_priors(arguments, **priors):
    return lambda: lrgs.model(**arguments, priors=lrgs.Priors(**priors))


def tied(to, do=None):
    """The first slope is twice a variable of the enclosing model, and the second is a number."""

    def build():
        with pm.Model() as model:
            slope = [2 * to(), 1.0]
            lrgs.model(**TWO_COVARIATES, priors=lrgs.Priors(slope=slope), name="line")
        return pm.do(model, do) if do else model

    return build


def tied_to_vector(vector):
    """Both slopes are given at once, as a tensor that is made from one variable."""

    def build():
        with pm.Model() as model:
            priors = lrgs.Priors(slope=vector(pm.Normal("b")))
            lrgs.model(**TWO_COVARIATES, priors=priors, name="line")
        return model

    return build


def edited(arguments, **values):
    return lambda: pm.do(lrgs.model(**arguments), values)


BOTH_SLOPES = {"slope[y, x0]", "slope[y, x1]"}
CASES = {
    "nothing": (with_priors(PLAIN), set()),
    "a number": (with_priors(PLAIN, slope=1), {"slope[y, x]"}),
    "one entry": (with_priors(TWO_COVARIATES, slope={"x1": 1}), {"slope[y, x1]"}),
    "one scatter": (with_priors(TWO_RESPONSES, scatter=[0.5, None]), {"scatter[y0]"}),
    "a prior that is not normal": (with_priors(PLAIN, slope=pm.Laplace.dist(0, 1)), set()),
    "tied to a variable": (tied(lambda: pm.Normal("half")), {"slope[y, x1]"}),
    "tied to data": (tied(lambda: pm.Data("half", 0.5)), BOTH_SLOPES),
    "tied to what pm.do fixes": (tied(lambda: pm.Normal("half"), {"half": 0.5}), BOTH_SLOPES),
    "a number in a stack": (tied_to_vector(lambda b: pm.math.stack([b, 1.0])), {"slope[y, x1]"}),
    "a product with zero": (tied_to_vector(lambda b: b * np.array([1.0, 0])), {"slope[y, x1]"}),
    "a product with data of zero": (
        tied_to_vector(lambda b: b * pm.Data("mask", [1.0, 0])),
        {"slope[y, x1]"},
    ),
    "one entry replaced": (
        tied_to_vector(lambda b: pt.set_subtensor(pt.ones(2)[0], b)),
        {"slope[y, x1]"},
    ),
    "brackets in the name": (
        with_priors(TWO_COVARIATES | {"name": "fit[1]"}, slope={"x1": 1}),
        {"slope[y, x1]"},
    ),
    "a number in a deterministic": (
        tied_to_vector(lambda b: pm.Deterministic("both", pm.math.stack([1.0, b]))),
        {"slope[y, x0]"},
    ),
    "pm.do": (edited(PLAIN, slope=np.ones((1, 1))), {"slope[y, x]"}),
    "what follows from pm.do": (edited(PLAIN, scatter_cov=np.eye(1)), {"scatter[y]"}),
}


def called_fixed(idata, **options):
    table = lrgs.summary(idata, **options)
    return set(table.index[table["flag"].str.contains("fixed")])


def stop_chains(idata, *names):
    for name in names:
        draws = idata.posterior[name].values
        draws[...] = draws[0, 0]


@pytest.mark.parametrize("case", CASES)
def test_the_model_says_which_values_are_fixed(case):
    build, expected = CASES[case]
    idata = fit(build(), 20)
    assert called_fixed(idata) == expected
    # One stuck parameter among others that move looks just like a fixed one.
    for name in [name for name in idata.posterior if name.endswith(("slope", "scatter"))]:
        stop_chains(idata, name)
        assert called_fixed(idata) == expected


def test_an_intercept_at_a_pivot_is_fixed_only_if_the_slope_is_too():
    idata = fit(with_priors(PLAIN, intercept=2, slope=1)(), 20)
    assert called_fixed(idata, pivot=1.0) == {"intercept[y]", "slope[y, x]"}
    idata = fit(with_priors(PLAIN, intercept=2)(), 20)
    assert called_fixed(idata, pivot=1.0) == set()
    stop_chains(idata, "slope")
    assert called_fixed(idata) == {"intercept[y]"}
    assert called_fixed(idata, pivot=1.0) == set()
