"""The check of how far a prior sets the answer."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.advice import failed
from support.fitting import ONE, fit, pm_sample
from support.tables import outside_table, simulate

import pymc_lrgs as lrgs

OF_RESIDUALS = ["overstated errors", "curvature", "changing scatter", "heavy tails"]


def test_influence_is_the_shift_that_a_flat_prior_would_make():
    data = {**simulate(), "cov": None, "population": ONE}
    flat = lrgs.summary(fit(lrgs.model(**data), 10_000)).iloc[1]
    idata = fit(lrgs.model(**data, priors=lrgs.Priors(slope=pm.Normal.dist(0.3, 0.2))), 10_000)
    table = lrgs.summary(idata)
    shift = (flat["upper"] - table["upper"].iloc[1]) / idata.posterior["slope"].std().item()
    assert lrgs.diagnose(idata).loc["prior influence", "statistic"] == pytest.approx(shift, rel=0.2)
    assert table["flag"].tolist() == ["", "prior-driven", ""]
    assert "by the prior" in table.to_latex() and "converged" not in table.to_latex()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("priors", "label"),
    [
        ({"x_scale": 300}, "slope[y, x]"),
        ({"scatter": lrgs.InverseWishart(10, 3)}, "scatter[y]"),
        ({"coefficients": pm.MvNormal.dist([1, 1], [[0.04, 0.01], [0.01, 1]])}, "intercept[y]"),
        pytest.param({"slope": pm.Laplace.dist(0, 0.05)}, "slope[y, x]", marks=pytest.mark.slow),
        pytest.param({"slope": pm.Uniform.dist(0, 0.8)}, "slope[y, x]", marks=pytest.mark.slow),
    ],
    ids=["scale", "wishart", "joint", "laplace", "bounded"],
)
def test_prior_driven_values_are_flagged(priors, label):
    model = lrgs.model(**simulate(), population=ONE, priors=lrgs.Priors(**priors))
    idata = pm_sample(model) if "slope" in priors else fit(model)
    assert "prior-driven" in lrgs.summary(idata).loc[label, "flag"]
    assert label in lrgs.diagnose(idata).loc["prior influence", "advice"]


def test_the_blazars_get_no_limit_on_their_scatter():
    t = np.load(outside_table("blazars.npz"))
    idata = fit(lrgs.model(t["x"], t["y"], x_err=t["errx"], y_err=t["erry"]), 500)
    table = lrgs.summary(idata)
    assert "overstated errors" in failed(idata) and "errors overstated" in table["flag"].iloc[2]
    assert "<" not in table.to_latex() and "errors are too large" in table.to_latex()


def drawn(kind, errors=1.0):
    """Measurements of x and of y to 0.2, with y's draws, which a bound at zero may cut off."""
    rng = np.random.default_rng(0)
    n = 300
    x = rng.uniform(0, 1, n)
    height = {"bounded": 0.15, "far from its bound": 0.6}.get(kind, 2.0)
    y = rng.normal(rng.normal(height + 0.3 * x, 0.04), 0.2)[:, None]
    width = 0.2 * errors
    draws = stats.truncnorm.rvs(-y / width, np.inf, y, width, size=(n, 200), random_state=rng)
    return x, rng.normal(x, 0.1), lrgs.Samples({"y": draws}, "flat")


@pytest.mark.parametrize("beside", [False, True])
def test_draws_under_a_bounded_prior_are_said_not_to_be_checked(beside):
    x, z, samples = drawn("bounded")
    responses = ["z", "y"] if beside else "y"
    idata = fit(lrgs.model(x, responses, data={"z": z}, samples=samples, population=ONE), 100)
    table = lrgs.diagnose(idata).loc[OF_RESIDUALS]
    assert table["passed"].all() and table["advice"].str.contains("Samples of y are not").all()
    assert np.isfinite(table.loc["curvature", "statistic"]) == beside
    assert not lrgs.summary(idata)["flag"].str.contains("overstated").any()


@pytest.mark.parametrize(
    ("kind", "log", "errors"),
    [("normal", None, 1), ("normal", "y", 1), ("far from its bound", None, 1), ("normal", None, 2)],
)
def test_normal_draws_are_checked(kind, log, errors):
    x, _, samples = drawn(kind, errors)
    idata = fit(lrgs.model(x, "y", samples=samples, log=log, population=ONE), 100)
    table = lrgs.diagnose(idata).loc[OF_RESIDUALS]
    assert np.isfinite(table["statistic"]).all()
    if errors == 1:
        assert table["passed"].all()
    else:
        assert not table.loc["overstated errors", "passed"]
