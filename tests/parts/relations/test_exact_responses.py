"""Exact responses on a line are refused only if the model can fit them perfectly."""

import numpy as np
import pymc as pm
import pytest
from support.fitting import fit
from support.monte_carlo import SIGMAS

import pymc_lrgs as lrgs

# The data set NoInt1 of NIST's Statistical Reference Datasets.
X = np.arange(60.0, 71)
Y = X + 70


@pytest.mark.parametrize("y_err", [0, 1e-6])
def test_a_line_through_the_origin_gives_the_certified_values(y_err):
    priors = lrgs.Priors.lrgs(scatter=lrgs.InverseWishart(0, 0))  # those of least squares
    options = {"intercept": False, "priors": priors, "population": lrgs.Uniform()}
    posterior = fit(lrgs.model(X, Y, y_err=y_err, **options), 1000).posterior
    slope = posterior["slope"].values
    precision = posterior["scatter"].values ** -2
    for draws, certified in [(slope, 2.07438016528926), (precision, 3.56753034006338**-2)]:
        assert draws.mean() == pytest.approx(certified, abs=SIGMAS * draws.std() / draws.size**0.5)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"intercept": False},
        {"priors": lrgs.Priors(slope=2)},
        {"priors": lrgs.Priors(intercept=3)},
        {"priors": lrgs.Priors(scatter=1)},
        {"priors": lrgs.Priors(slope=1), "x_err": 0.1},
    ],
)
def test_a_model_that_leaves_a_residual_is_accepted(options):
    assert isinstance(lrgs.model(X, Y, **options), pm.Model)


@pytest.mark.parametrize(
    ("x", "y", "options"),
    [
        (X, Y, {}),
        (X + 1e9, Y, {}),
        (X, 2 * X, {"intercept": False}),
        (X, Y, {"priors": lrgs.Priors(slope=1)}),
        (X, Y, {"priors": lrgs.Priors(intercept=70, slope=1)}),
        (X, Y, {"relation": lrgs.Polynomial(2)}),
    ],
)
def test_a_model_that_leaves_none_is_refused(x, y, options):
    with pytest.raises(ValueError, match="scatter to zero"):
        lrgs.model(x, y, **options)


def test_a_function_of_the_users_may_leave_a_residual():
    with pytest.warns(UserWarning, match="scatter to zero"):
        lrgs.model(X, Y, relation=lrgs.Curve(lambda x: pm.Normal("b", 0, 10) * x))
