"""Logarithms, two-sided errors and limits on covariates, against their exact likelihoods."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit, nuts
from support.monte_carlo import SIGMAS, assert_same_posterior, sigmas_off
from support.quadrature import assert_line, two_sided
from support.tables import fluxes

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.parts.errors.rows import measured_rows
from validation.simulate import FIXED_POPULATION, Case, sides_of, two_sided_errors

FLAT = {"population": ONE, "priors": lrgs.Priors.lrgs()}


@pytest.mark.slow
@pytest.mark.parametrize("center", ["split", "median"])
def test_sides_of_three_to_one_match_quadrature(center):
    rng = np.random.default_rng(0)
    n = 30
    x = rng.normal(size=n)
    true_y = np.linspace(-9, 13, 1800)
    y = rng.normal(1 + x, 0.6)
    upper = y < 0
    y[upper] = 0.0
    errors = {"x_err": lrgs.TwoSided(0.3, 0.1, center), "y_err": lrgs.TwoSided(0.15, 0.45, center)}
    model = lrgs.model(x, y, **errors, upper_limit=upper, **FLAT)
    x_density, _ = two_sided(0.3, 0.1, center)
    density, below = two_sided(0.15, 0.45, center)
    warped = np.linspace(-4.6, 1.7, 60)
    true_x = x[:, None] + 0.1 * np.sinh(warped)
    error = true_y - y[:, None]
    weight = np.cosh(warped) * x_density(true_x - x[:, None]) * stats.norm.pdf(true_x)
    likelihood = np.where(upper[:, None], 1 - below(error), density(error))
    assert_line(fit(pm.do(model, FIXED_POPULATION), 5000), true_x, weight, true_y, likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["faint", "two-sided", "limits", "lower limits", "selection"])
def test_fluxes_match_quadrature(kind):
    x, flux = fluxes()
    true_y = np.linspace(-3, 3, 1200)
    options = {"y_err": 1.0}
    chance = None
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
    rng = np.random.default_rng(0)
    n = 40
    true = rng.normal(size=n)
    x = rng.normal(true, 0.3)
    y = rng.normal(true, 0.6)
    low = x < -0.3
    faint = y < -0.5
    true_y = np.linspace(-9, 9, 700)
    assert (low & faint).any() and (low & ~faint).any()
    x = x.clip(-0.3)
    y = y.clip(-0.5)
    x_err = np.where(low, error, 0.3)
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


@pytest.mark.slow
def test_five_two_sided_errors_cover_the_truth():
    rng = np.random.default_rng(0)
    n = 100
    case = Case(sides="split")
    slope = np.array([[1, 0.5], [-1, 1], [0.3, 2]])
    errors = rng.uniform(0.15, 0.3, (n, 5))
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
    np.testing.assert_allclose(mixture.table.cov[[0, -1]], [[[0.01, 0.01], [0.01, 0.04]]] * 2)


@pytest.mark.slow
def test_nuts_agrees_when_all_are_combined():
    rng = np.random.default_rng(0)
    n = 30
    true = rng.normal(1, 0.4, n)
    x = rng.normal(true, 0.1)
    y = 10 ** rng.normal(true - 0.4, 0.2) + rng.normal(size=n)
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


@pytest.mark.parametrize("center", ["peak", "median", "split"])
def test_simulated_measurements_have_the_stated_errors(center):
    rng = np.random.default_rng(0)
    n = 4000
    x = rng.normal(size=n)
    y_err = lrgs.TwoSided(1, 3, center)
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


@pytest.mark.parametrize("center", ["peak", "median", "split"])
@pytest.mark.parametrize("log", [False, True])
def test_the_normals_that_stand_for_lopsided_errors_have_their_quantiles(center, log):
    plus = np.geomspace(0.2, 5, 40)
    n = 40
    errors = lrgs.TwoSided(np.ones(n), plus, center)
    model = lrgs.model(np.arange(n), 1e4 + np.arange(n), y_err=errors, log="y" if log else None)
    mixture = measured_rows(distribution_of(model["measured"]).likelihood.spec)
    weight = np.exp(mixture.log_weight)
    rows = mixture.table
    for i in range(n):
        below = two_sided(1.0, plus[i], center)[1]
        mine = mixture.point == i
        for e in (-1.0, 0.0, plus[i]):
            truth = np.log10(1e4 + i + e) if log else 1e4 + i + e
            share = stats.norm.cdf(truth, rows.values[mine, 1], rows.error_sd[mine, 1])
            assert np.average(share, weights=weight[mine]) == pytest.approx(below(e), abs=0.02)
