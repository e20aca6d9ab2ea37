"""Which variables are traced, and what is said of those that are left to NUTS."""

import pymc as pm
import pytensor.tensor as pt
import pytest
from support.fitting import ONE, fit
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs.graph.conjugacy import read_model


def test_a_line_s_shared_errors_are_not_traced():
    with lrgs.model(**simulate(), shared=[lrgs.SharedError("y", 0.2)], population=ONE) as model:
        pm.Potential("more", -(model["shared_error"] ** 2).sum())
    assert list(read_model(model).refused) == ["shared_error"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"relation": lrgs.Curve(lambda x: pm.Normal("a") * pt.i0(x))}, "has the function i0"),
        ({"relation": lrgs.Curve(lambda x: pm.Normal("a") * x - x.mean())}, "on other rows"),
        ({"relation": lrgs.Curve(lambda x: pm.Poisson("a", 3) * x)}, "discrete variable a"),
        ({"relation": lrgs.Curve(lambda x: pm.Normal("a", shape=70).sum() * x)}, "70 numbers"),
        (
            {"relation": lrgs.Polynomial(2), "shared": [lrgs.SharedError("y", 0.1, relative=True)]},
            "relative shared error",
        ),
    ],
)
def test_what_is_left_to_nuts_is_named(options, words):
    model = lrgs.model(**simulate(n=10), population=ONE, **options)
    with pytest.raises(ValueError, match=f"{words}.*pm.sample"):
        fit(model)
    assert words in read_model(model).reasons


def test_a_hyperprior_is_named_in_plain_words():
    with pm.Model() as model:
        priors = lrgs.Priors(slope=pm.Normal.dist(pm.Normal("mean"), 1))
        lrgs.model(**simulate(n=10), priors=priors, population=ONE, name="a")
    assert "a hyperprior on the slope" in read_model(model).reasons
