"""True covariates that follow the size of the errors are named, and the advice mends the fit."""

import re

import numpy as np
import pytest
from support.advice import failures
from support.fitting import fit
from support.marks import slow_except
from support.monte_carlo import SIGMAS, sigmas_off

import pymc_lrgs as lrgs

CAUSE = "size of the errors"


def catalogue(n=2000, x_trend=0.0, y_trend=0.0, x_error=0.4, y_error=0.1):
    """Each error falls by its trend, in dex, for a unit rise of the true x."""
    rng = np.random.default_rng(1)
    true = rng.normal(size=n)
    e_x = x_error * 10 ** rng.normal(-x_trend * true, 0.15)
    e_y = y_error * 10 ** rng.normal(-y_trend * true, 0.15)
    y = rng.normal(rng.normal(1.5 * true, 0.3), e_y)
    data = {"x": rng.normal(true, e_x), "y": y, "e_x": e_x, "e_y": e_y}
    return {"x": "x", "y": "y", "x_err": "e_x", "y_err": "e_y", "data": data}


def as_arrays(arguments):
    return {name: arguments["data"][arguments[name]] for name in ("x", "y", "x_err", "y_err")}


def with_cut(arguments):
    kept = arguments["data"]["y"] > -0.5
    data = {name: column[kept] for name, column in arguments["data"].items()}
    return arguments | {"data": data, "selection": lrgs.Threshold(-0.5)}


def with_category(arguments):
    data = arguments["data"] | {"kind": np.resize(["a", "b"], len(arguments["data"]["x"]))}
    return arguments | {"data": data, "x": ["x", "kind"], "x_err": {"x": "e_x"}}


def with_process(arguments):
    return arguments | {"population": lrgs.DirichletProcess()}


def with_groups(arguments):
    """Groups lie at different x, and the lower ones are the worse measured."""
    data = dict(arguments["data"])
    group = np.arange(len(data["x"])) % 8
    noise = np.random.default_rng(2).normal(0, 0.08 * group)
    data["x"] = data["x"] - 0.5 * group + noise
    data["y"] = data["y"] - 1.5 * 0.5 * group
    data["e_x"] = np.hypot(data["e_x"], 0.08 * group)
    return arguments | {"data": data, "groups": group}


def counted():
    rng = np.random.default_rng(1)
    true = 10 ** rng.normal(1.5, 0.3, 400)
    x = rng.normal(true, np.sqrt(true))
    y = rng.normal(1.5 * np.log10(true), 0.1)
    return {"x": x, "y": y, "x_err": lrgs.Proportional(np.sqrt(abs(x)), 0.5), "log": "x"}


def percentages():
    """The errors follow x, but their percentages differ at random."""
    rng = np.random.default_rng(1)
    true = 10 ** rng.normal(1.5, 0.15, 400)
    share = rng.uniform(0.05, 0.25, 400)
    x = true * rng.normal(1, share)
    y = rng.normal(1.5 * np.log10(true), 0.03)
    return {"x": x, "y": y, "x_err": lrgs.Proportional(share * abs(x), 1), "log": "x"}


def logarithms():
    """The errors in dex follow x, but only because they are fixed in the table's units."""
    rng = np.random.default_rng(1)
    true = 10 ** rng.normal(1, 0.3, 400)
    error = rng.uniform(0.5, 2.5, 400)
    y = rng.normal(1.5 * np.log10(true), 0.1)
    return {"x": rng.normal(true, error), "y": y, "x_err": error, "log": "x"}


def quick_fit(arguments):
    return fit(lrgs.model(**arguments), 200, tune=150, chains=1)


BIASED = {
    "errors of x": lambda: catalogue(x_trend=0.3),
    "errors of y, as arrays": lambda: as_arrays(catalogue(y_trend=0.4, x_error=0.5, y_error=0.6)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BIASED)
def test_the_cause_comes_first_and_its_advice_recovers_the_line(name):
    arguments = BIASED[name]()
    idata = quick_fit(arguments)
    advice = failures(idata)
    assert advice.index[0] == "population fit"
    assert CAUSE in advice.iloc[0]
    assert "biased" in lrgs.summary(idata).loc["slope[y, x]", "flag"]

    code = re.search("`(.*?)`", advice.iloc[0])[1]
    mended = quick_fit(arguments | eval(f"dict({code})", vars(lrgs) | arguments | {"np": np}))
    mended.posterior["first_slope"] = mended.posterior["slope"].sel(covariate="x", drop=True)
    assert sigmas_off(mended, "first_slope", 1.5) < SIGMAS
    assert sigmas_off(mended, "intercept", 0) < SIGMAS
    assert not failures(mended).str.contains(CAUSE).any()


@pytest.mark.slow
@pytest.mark.parametrize("change", [with_cut, with_category, with_process])
def test_the_cause_and_its_remedy_are_named_beside_other_features(change):
    advice = failures(quick_fit(change(catalogue(500, x_trend=0.3, x_error=0.6))))["population fit"]
    assert CAUSE in advice
    assert "slope fixed at 0" in advice


@pytest.mark.slow
def test_percentages_that_follow_x_are_named_and_the_remedy_recovers_the_line():
    rng = np.random.default_rng(1)
    true = rng.normal(5, 1, 1000)
    share = (0.08 * 10 ** rng.normal(-0.3 * (true - 5), 0.1)).clip(max=0.25)
    x = true * rng.normal(1, share)
    y = rng.normal(1.5 * (true - 5), 0.3)
    error = lrgs.Proportional(share * abs(x), 1)
    advice = failures(quick_fit({"x": x, "y": y, "x_err": error}))["population fit"]
    assert CAUSE in advice and "percentage" in advice

    priors = lrgs.Priors(slope={"share": 0})
    covariates = {"x": x, "share": np.log(share)}
    mended = quick_fit({"x": covariates, "y": y, "x_err": [error, 0], "priors": priors})
    slope = mended.posterior["slope"].sel(covariate="x", drop=True)
    mended.posterior["height"] = mended.posterior["intercept"] + 5 * slope
    assert sigmas_off(mended, "height", 0) < SIGMAS
    assert not failures(mended).str.contains(CAUSE).any()


SOUND = {
    "too small to matter": lambda: catalogue(300, x_trend=0.3, x_error=0.01),
    "a cut": lambda: with_cut(catalogue(600, y_error=0.8)),
    "groups": lambda: with_groups(catalogue(400)),
    "Proportional": counted,
    "percentages": percentages,
    "log": logarithms,
}


@pytest.mark.parametrize("name", slow_except(SOUND, "too small to matter"))
def test_errors_that_do_no_harm_are_not_blamed(name):
    idata = quick_fit(SOUND[name]())
    assert not failures(idata).str.contains(CAUSE).any()
    assert not lrgs.summary(idata)["flag"].str.contains("biased").any()


@pytest.mark.slow
@pytest.mark.parametrize("x_trend", [0.0, 0.3])
@pytest.mark.parametrize("log", [False, True])
def test_normal_draws_are_judged_as_normal_errors_are(x_trend, log):
    data = catalogue(500, x_trend=x_trend, x_error=0.6)["data"]
    draws = np.random.default_rng(2).normal(data["x"], data["e_x"], (2000, 500)).T
    if log:  # a flat prior in dex, whose draws are the wider in flux the higher they fell
        draws = 10 ** (0.2 * draws)
    samples = lrgs.Samples({"x": draws}, "log" if log else "flat")
    arguments = {"x": "x", "y": "y", "y_err": "e_y", "data": data, "samples": samples}
    arguments["log"] = "x" if log else False
    advice = " ".join(failures(quick_fit(arguments)))
    assert (CAUSE in advice) == (x_trend > 0)
    assert ("in dex" in advice) == (x_trend > 0 and log)


@pytest.mark.slow
def test_draws_whose_widths_grow_with_the_value_are_not_blamed():
    rng = np.random.default_rng(1)
    true = rng.normal(size=2000)
    draws = rng.gamma(rng.poisson(10 ** (2 + 0.2 * true))[:, None] + 1, size=(2000, 1000))
    samples = lrgs.Samples({"x": draws}, "flat")
    data = {"y": rng.normal(1.5 * true, 0.3)}
    idata = quick_fit({"x": "x", "y": "y", "data": data, "samples": samples, "log": "x"})
    assert not failures(idata).str.contains(CAUSE).any()


@pytest.mark.slow
@pytest.mark.parametrize("trend", [0.0, 0.5])
def test_exposures_that_follow_x_are_named(trend):
    rng = np.random.default_rng(1)
    true = rng.normal(size=1000)
    exposure = 10 ** rng.normal(3 - trend * true, 0.2)
    counts = rng.poisson(exposure * 10 ** rng.normal(-3.3 + 0.8 * true, 0.25))
    options = {"x_err": 0.6, "y_err": lrgs.Counts(exposure), "log": "y"}
    advice = " ".join(failures(quick_fit({"x": rng.normal(true, 0.6), "y": counts, **options})))
    assert (CAUSE in advice and "exposure" in advice) == (trend > 0)
