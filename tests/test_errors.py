"""Logarithms, two-sided errors and limits on covariates, against their exact likelihoods."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from graphs import log_density
from quadrature import assert_line, two_sided
from scipy import stats
from support import (
    ONE,
    SIGMAS,
    assert_same_posterior,
    fit,
    nuts,
    outside_table,
    sigmas_off,
)

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.parts.errors.rows import measured_rows
from validation.simulate import FIXED_POPULATION, Case, sides_of, two_sided_errors

FLAT = {"population": ONE, "priors": lrgs.Priors.lrgs()}


@pytest.mark.slow
@pytest.mark.parametrize("center", ["split", "median"])
def test_sides_of_three_to_one_match_quadrature(center):
    rng, n = np.random.default_rng(0), 30
    x, true_y = rng.normal(size=n), np.linspace(-9, 13, 1800)
    y = rng.normal(1 + x, 0.6)
    upper = y < 0
    y[upper] = 0.0
    errors = {"x_err": lrgs.TwoSided(0.3, 0.1, center), "y_err": lrgs.TwoSided(0.15, 0.45, center)}
    model = lrgs.model(x, y, **errors, upper_limit=upper, **FLAT)
    (x_density, _), (density, below) = two_sided(0.3, 0.1, center), two_sided(0.15, 0.45, center)
    warped = np.linspace(-4.6, 1.7, 60)
    true_x, error = x[:, None] + 0.1 * np.sinh(warped), true_y - y[:, None]
    weight = np.cosh(warped) * x_density(true_x - x[:, None]) * stats.norm.pdf(true_x)
    likelihood = np.where(upper[:, None], 1 - below(error), density(error))
    assert_line(fit(pm.do(model, FIXED_POPULATION), 5000), true_x, weight, true_y, likelihood)


def fluxes(n=150):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1.5, n)
    return x, 10 ** rng.normal(x - 0.3, 0.15) + rng.normal(size=n)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["faint", "two-sided", "limits", "lower limits", "selection"])
def test_fluxes_match_quadrature(kind):
    (x, flux), true_y, options, chance = fluxes(), np.linspace(-3, 3, 1200), {"y_err": 1.0}, None
    assert (flux < 2).mean() > 1 / 3 and (flux < 0).any()
    true = 10**true_y
    likelihood = stats.norm.pdf(true - flux[:, None])
    if kind == "two-sided":
        options["y_err"] = lrgs.TwoSided(0.7, 1.3)
        likelihood = two_sided(0.7, 1.3, "peak")[0](true - flux[:, None])
    elif kind == "limits":
        likelihood[flux < 3] = stats.norm.cdf(3 - true)
        options["upper_limit"], flux = flux < 3, flux.clip(3)
    elif kind == "lower limits":
        flags = (flux > 1) & (np.arange(len(x)) % 2 == 0)
        likelihood[flags] = stats.norm.sf(1 - true)
        options["lower_limit"], flux = flags, np.where(flags, 1, flux)
    elif kind == "selection":
        x, flux, likelihood = (array[flux > 2] for array in (x, flux, likelihood))
        options["selection"] = lrgs.Threshold(2.0, 0.3)
        chance = np.tile(stats.norm.sf(2, true, np.hypot(1, 0.3)), (len(x), 1))
    idata = fit(lrgs.model(x, flux, log="y", **options, **FLAT), 5000)
    assert_line(idata, x[:, None], 1.0, true_y, likelihood, 1.0, chance)


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.3, 0.0])
def test_limits_on_x_beside_limits_on_y_match_quadrature(error):
    rng, n = np.random.default_rng(0), 40
    true = rng.normal(size=n)
    x, y = rng.normal(true, 0.3), rng.normal(true, 0.6)
    low, faint, true_y = x < -0.3, y < -0.5, np.linspace(-9, 9, 700)
    assert (low & faint).any() and (low & ~faint).any()
    x, y, x_err = x.clip(-0.3), y.clip(-0.5), np.where(low, error, 0.3)
    model = lrgs.model(x, y, x_err=x_err, y_err=0.3, x_upper_limit=low, upper_limit=faint, **FLAT)
    middles = (np.arange(40) + 0.5) / 40
    true_x = np.where(
        low[:, None], -0.3 + 4 * error - 4.8 * middles, x[:, None] + 3 * (middles - 0.5)
    )
    weight = np.where(
        low[:, None],
        stats.norm.cdf(-0.3, true_x, error + 1e-9),
        stats.norm.pdf(x[:, None], true_x, 0.3),
    )
    measured = stats.norm(true_y, 0.3)
    likelihood = np.where(faint[:, None], measured.cdf(-0.5), measured.pdf(y[:, None]))
    idata = fit(pm.do(model, FIXED_POPULATION), 5000)
    assert_line(idata, true_x, weight * stats.norm.pdf(true_x), true_y, likelihood)
    drawn = lrgs.true_values(idata, draws=200)["x_true"].values[..., low, 0]
    assert (drawn.max() < -0.3) == (error == 0) and np.median(drawn) < -0.3


def test_a_cut_on_a_noisy_covariate_is_allowed_for():
    rng = np.random.default_rng(0)
    true = rng.normal(size=4000)
    x, y = rng.normal(true, 0.5), rng.normal(true, 0.5)
    data = {"x": x[x > 0], "y": y[x > 0], "x_err": 0.5, "population": ONE}
    assert sigmas_off(fit(lrgs.model(**data), 300), "slope", 1) > 5
    idata = fit(lrgs.model(**data, selection=lrgs.Threshold(0, covariate="x")), 500)
    assert max(sigmas_off(idata, "slope", 1), sigmas_off(idata, "population_mean", 0)) < 3


@pytest.mark.slow
def test_five_two_sided_errors_cover_the_truth():
    rng, n, case = np.random.default_rng(0), 100, Case(sides="split")
    slope, errors = np.array([[1, 0.5], [-1, 1], [0.3, 2]]), rng.uniform(0.15, 0.3, (n, 5))
    x = rng.normal(size=(n, 2))
    z = np.hstack([x, rng.normal(1 + x @ slope.T, 0.4)]) - two_sided_errors(rng, case, errors)
    minus, plus = sides_of(case, errors)
    sides = {
        f"{role}_err": lrgs.TwoSided(minus[:, columns], plus[:, columns], "split")
        for role, columns in (("x", np.s_[:2]), ("y", np.s_[2:]))
    }
    idata = fit(lrgs.model(z[:, :2], z[:, 2:], **sides, population=ONE), 500)
    for name, truth in {"intercept": 1, "slope": slope, "scatter": 0.4}.items():
        assert sigmas_off(idata, name, truth) < 3.5


def test_a_point_whose_sides_are_equal_keeps_its_one_normal_error():
    y_err = lrgs.TwoSided([0.2, 0.2, 0.2], [0.2, 0.6, 0.2])
    model = lrgs.model([0, 1, 2], [0, 2, 1], x_err=0.1, y_err=y_err, corr=0.5)
    mixture = measured_rows(distribution_of(model["measured"]).likelihood.spec)
    assert np.diff(mixture.first).tolist()[::2] == [1, 1] and len(mixture.point) > 4
    np.testing.assert_allclose(mixture.rows.cov[[0, -1]], [[[0.01, 0.01], [0.01, 0.04]]] * 2)


@pytest.mark.slow
def test_nuts_agrees_when_all_are_combined():
    rng, n = np.random.default_rng(0), 30
    true = rng.normal(1, 0.4, n)
    x, y = rng.normal(true, 0.1), 10 ** rng.normal(true - 0.4, 0.2) + rng.normal(size=n)
    model = lrgs.model(
        x.clip(0.5),
        y.clip(1.5),
        x_err=lrgs.TwoSided(0.07, 0.14),
        y_err=1,
        log="y",
        x_upper_limit=x < 0.5,
        upper_limit=y < 1.5,
        shared=[lrgs.SharedError("y", 0.05, by=np.arange(n) % 2, dex=True)],
        population=ONE,
    )
    assert "limit_depth" in model.named_vars
    names = ("intercept", "slope", "scatter", "shared_error", "population_mean")
    assert_same_posterior(fit(model), nuts(model), names)


@pytest.mark.slow
@pytest.mark.parametrize("on", [{"response": 0}, {"covariate": 0}], ids=str)
def test_the_density_under_log_and_selection_is_in_the_tables_units(on):
    x, y = np.array([[2.5, 4, 9, 30], [3.0, 2.2, 12, 25]])
    model = lrgs.model(
        x,
        y,
        x_err=1,
        y_err=1,
        log=True,
        selection=lrgs.Threshold(2, given=[], **on),
        population=ONE,
    )
    fixed = {
        "intercept": [0.1],
        "slope": [[0.9]],
        "scatter_cov": [[0.04]],
        "population_mean": [[0.7]],
    }
    model = pm.do(
        model, {name: np.array(v) for name, v in (fixed | {"population_cov": [[[0.25]]]}).items()}
    )
    actual = log_density(model)({})
    t = np.linspace(-3, 4, 1500)
    joint = stats.norm.pdf(t[:, None], 0.7, 0.5) * stats.norm.pdf(t, 0.1 + 0.9 * t[:, None], 0.2)
    density = (stats.norm.pdf(x[:, None] - 10**t) @ joint * stats.norm.pdf(y[:, None] - 10**t)).sum(
        1
    )
    chance = joint.sum(axis=int("covariate" in on)) @ stats.norm.sf(2 - 10**t)
    np.testing.assert_allclose(actual, np.log(density / chance), atol=0.02)


@pytest.mark.parametrize("center", ["peak", "median", "split"])
def test_simulated_measurements_have_the_stated_errors(center):
    rng, n = np.random.default_rng(0), 4000
    x, y_err = rng.normal(size=n), lrgs.TwoSided(1, 3, center)
    cut = lrgs.Threshold(8.0)
    model = lrgs.model(
        x, rng.uniform(9, 20, n), y_err=y_err, log="y", selection=cut, population=ONE
    )
    line = {"intercept": np.ones(1), "slope": np.zeros((1, 1)), "scatter_cov": np.zeros((1, 1))}
    drawn = distribution_of(model["measured"]).draw(rng, line | FIXED_POPULATION)
    below = two_sided(1, 3, center)[1]
    assert stats.kstest(10 - drawn[:, 1], lambda e: below(e) / below(2)).pvalue > 2 * stats.norm.sf(
        SIGMAS
    )


def test_results_under_log_are_in_the_tables_units():
    x, flux = fluxes()
    idata = fit(lrgs.model(10**x, flux, y_err=1, log=True, population=ONE))
    a, b = (idata.posterior[name].values.ravel() for name in ("intercept", "slope"))
    np.testing.assert_array_equal(idata.observed_data["measured"][:, 1], flux)
    np.testing.assert_allclose(lrgs.predict(idata, 10.0)["y_mean"].values.ravel(), 10 ** (a + b))
    true = lrgs.true_values(idata, draws=50)
    assert (true["x_true"].values[..., 0] == 10**x).all() and (true["y_true"] > 0).all()
    assert abs(true["y_true"].mean(["chain", "draw"]).values[:, 0] - flux)[flux > 10].max() < 2
    table = lrgs.summary(idata, pivot=10)
    assert table.loc["intercept[y]", "median"] == pytest.approx(np.median(a + b))
    assert table.loc["normalisation[y]", "median"] == pytest.approx(np.median(10 ** (a + b)), 1e-4)
    ax = lrgs.plot_fit(idata)
    assert ax.get_xscale() == ax.get_yscale() == "log" and lrgs.diagnose(idata)["passed"].all()


def test_the_placeholders_of_xgass_are_refused():
    t = pd.read_csv(outside_table("xgass.csv"))
    options = {"data": t, "y_err": "e_MHI", "upper_limit": "MHI_censored"}
    for log in ("y", None):
        with pytest.raises(ValueError, match=r"y: 'MHI'.* row 1 .*limit's own value"):
            lrgs.model("lgMstar", "MHI", **options, log=log)


@pytest.mark.parametrize("center", ["peak", "median", "split"])
@pytest.mark.parametrize("log", [False, True])
def test_the_normals_that_stand_for_lopsided_errors_have_their_quantiles(center, log):
    plus, n = np.geomspace(0.2, 5, 40), 40
    errors = lrgs.TwoSided(np.ones(n), plus, center)
    model = lrgs.model(np.arange(n), 1e4 + np.arange(n), y_err=errors, log="y" if log else None)
    mixture = measured_rows(distribution_of(model["measured"]).likelihood.spec)
    weight = np.exp(mixture.log_weight)
    rows = mixture.rows
    for i in range(n):
        below = two_sided(1.0, plus[i], center)[1]
        mine = mixture.point == i
        for e in (-1.0, 0.0, plus[i]):
            truth = np.log10(1e4 + i + e) if log else 1e4 + i + e
            share = stats.norm.cdf(truth, rows.values[mine, 1], rows.error_sd[mine, 1])
            assert np.average(share, weights=weight[mine]) == pytest.approx(below(e), abs=0.02)


def test_a_second_limit_that_is_weak_under_log_gets_a_warning():
    y, row = np.random.default_rng(0).uniform(1, 2, (12, 2)), np.arange(12)[:, None]
    limits = {"upper_limit": row == [3, -1], "lower_limit": row == [-1, 3]}
    with pytest.warns(UserWarning, match=r"'y1': under log=, a lower limit .* row 3"):
        lrgs.model(None, y, y_err=1.0, log=True, **limits)
