"""diagnose, and the flags of summary that share its checks."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import ONE, SIGMAS, fit, outside_table, pm_sample, simulate

import pymc_lrgs as lrgs
from pymc_lrgs.fitted.residuals.residuals import response_residuals
from pymc_lrgs.parts.populations.checks import covariate_scores
from pymc_lrgs.storage import read_fit
from validation import sound
from validation.simulate import Case, build_model, draw_parameters, draw_sample, random_template

OF_RESIDUALS = ["overstated errors", "curvature", "changing scatter", "heavy tails"]


def failed(idata):
    table = lrgs.diagnose(idata)
    assert (table.loc[~table["passed"], "advice"] != "").all()
    return set(table.index[~table["passed"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        Case(n=3000, missing=True, limits=True, outliers=True),
        Case(n=3000, missing=True, selection=True, given=(1,)),
        Case(n=3000, selection=True, given=(0, 1), exact=True),
        Case(n=3000, selection=True, cut_on_x=True),
        Case(n=3000, p=1, m=1, sides="split", shared=True, x_limits=True),
        Case(n=3000, p=1, m=1, components=1, log=True, limits=True),
    ],
    ids=["limits", "selection", "exact", "cut on x", "two-sided", "log"],
)
@pytest.mark.filterwarnings("ignore:selection")
def test_scores_at_the_truth_are_independent_standard_normals(case):
    rng = np.random.default_rng(3)
    truth = draw_parameters(rng, case)
    sample = draw_sample(rng, case, truth, random_template(rng, case))
    model = build_model(case, sample)
    fixed = {
        name: value for name, value in truth.items() if name not in ("hyper_mean", "limit_depth")
    }
    if case.components == 1:
        del fixed["scatter_cov"]  # something must be left to sample
    at_truth = read_fit(fit(pm.do(model, fixed), 1, tune=0, chains=1))
    variables = response_residuals(at_truth) + covariate_scores(at_truth)
    assert len(variables) == case.m + case.p * (not case.exact)
    for scores in variables:
        assert stats.kstest(scores.z[0], "norm").pvalue > 2 * stats.norm.sf(SIGMAS)
        if scores.name.startswith("y"):
            known = scores.spec.table.values[:, case.p - 1]
            assert stats.spearmanr(scores.z[0], known, nan_policy="omit").pvalue > 1e-5


@pytest.mark.slow
def test_sound_fits_seldom_fail():
    samples = [sample for name, sample in sound.SOUND.items() if "20,000" not in name]
    alarms = [bool(sound.failed_checks(sample, seed)) for sample in samples for seed in range(4)]
    assert stats.binom.sf(sum(alarms) - 1, len(alarms), 0.05) > 0.01


@pytest.mark.parametrize(
    "options",
    [{}, {"population": lrgs.DirichletProcess()}, {"x": None, "cov": None}, {"cov": None}],
    ids=["mixture", "process", "no covariate", "no errors"],
)
def test_every_check_has_a_row_and_says_if_it_does_not_apply(options):
    table = lrgs.diagnose(fit(lrgs.model(**simulate(size=0.7) | options)))
    assert len(table) == 8 and table["passed"].all()
    assert (table["statistic"].isna() == table["advice"].str.startswith("Not checked")).all()


def test_a_short_run_and_a_flat_population_fail():
    idata = fit(lrgs.model(**simulate(), population=lrgs.Uniform()), 20)
    assert failed(idata) == {"convergence", "population fit"}
    assert "Take more draws" in " ".join(repr(lrgs.diagnose(idata)).split())


def test_a_tiny_scatter_loses_no_digits():
    rng = np.random.default_rng(0)
    epoch = np.arange(80.0)
    time = 2455000 + 35 * rng.normal(epoch, 1e-7) + 1e-5 * rng.normal(size=80)
    assert not failed(fit(lrgs.model(epoch, time, x_err=1e-7, population=ONE))) - {"population fit"}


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


def test_rounded_errors_in_dex_are_not_called_overstated():
    rng = np.random.default_rng(0)
    x = rng.exponential(0.29, 100_000) - 1.2
    y = 10 ** rng.normal(rng.normal(x, 0.2), 0.05)
    kept = np.flatnonzero(y > 1)[:1500]
    x = x[kept]
    y = y[kept]
    minus = [float(f"{error:.1g}") for error in y * (1 - 10**-0.05)]
    plus = [float(f"{error:.1g}") for error in y * (10**0.05 - 1)]
    options = {"log": "y", "selection": lrgs.Threshold(1), "population": ONE}
    idata = fit(lrgs.model(x, y, y_err=lrgs.TwoSided(minus, plus), **options), 100)
    assert "overstated errors" not in failed(idata)
