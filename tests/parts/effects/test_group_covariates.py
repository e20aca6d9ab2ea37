"""The true covariates between groups: their widths, what their means follow, and their moments."""

import numpy as np
import pytest
from scipy import stats
from support.fitting import ONE, fit
from support.fixed_results import result_at
from support.graphs import evaluate
from support.monte_carlo import SIGMAS, assert_moments, sigmas_off

import pymc_lrgs as lrgs
from pymc_lrgs.parts.effects.between_groups import draw_between

LINES = ["intercept", "slope"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("count", "pooled"), [(2, False), (200, True)])
def test_groups_whose_errors_differ_with_their_widths_give_the_true_slope(count, pooled):
    rng = np.random.default_rng(0)
    group = np.arange(4000) % count
    is_wide = group % 2 == 1
    true = rng.normal(0, np.where(is_wide, 1.0, 0.25))
    x_err = np.where(is_wide, 0.8, 0.1)
    x = rng.normal(true, x_err)
    y = rng.normal(1.5 * true, np.hypot(0.3, 0.1))
    groups = lrgs.Groups(group, pooled=pooled)
    idata = fit(lrgs.model(x, y, x_err=x_err, y_err=0.1, groups=groups, population=ONE), 150)
    assert sigmas_off(idata, "slope", 1.5) < SIGMAS
    assert sigmas_off(idata, "scatter", 0.3) < SIGMAS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "on_exact", "residual"),
    [(2, (-0.2, 0.9), (0.5, 0.5)), (40, (-0.2, 0.9), (0.5, 0.5)), (2, (0.8, 0.8), (0.25, 0.9))],
)
def test_groups_may_differ_in_how_a_noisy_covariate_follows_an_exact_one(count, on_exact, residual):
    rng = np.random.default_rng(0)
    group = np.arange(4000) % count
    kind = group % 2
    exact = rng.normal(size=4000)
    true = rng.normal(np.take(on_exact, kind) * exact, np.take(residual, kind))
    x_err = np.take([0.15, 0.6], kind)
    x = np.column_stack([rng.normal(true, x_err), exact])
    y = rng.normal(1.5 * true + 0.5 * exact, np.hypot(0.2, 0.1))
    options = {"groups": lrgs.Groups(group, pooled=count > 2), "population": ONE}
    idata = fit(lrgs.model(x, y, x_err=np.outer(x_err, [1, 0]), y_err=0.1, **options), 150)
    assert sigmas_off(idata, "slope", np.array([[1.5, 0.5]])) < SIGMAS
    assert lrgs.diagnose(idata).loc["differing slopes", "passed"]


@pytest.mark.slow
@pytest.mark.parametrize("known", ["mass", "type"])
def test_a_covariate_that_is_measured_once_may_follow_an_exact_one(known):
    rng = np.random.default_rng(0)
    host = np.arange(1500) // 5
    is_late = rng.random(300) < 0.5
    exact = rng.normal(size=300) if known == "mass" else 1.0 * is_late
    metals = rng.normal(1.5 * exact, 0.6)
    table = {
        "mass": exact[host],
        "type": np.where(is_late, "late", "early")[host],
        "metals": rng.normal(metals, 0.5)[host],
        "y": rng.normal(rng.normal(exact + metals, 0.1)[host], np.hypot(0.2, 0.1)),
    }
    groups = lrgs.Groups(host, measured_once=["metals"])
    options = {"x_err": [0, 0.5], "y_err": 0.1, "groups": groups, "population": ONE}
    idata = fit(lrgs.model([known, "metals"], "y", data=table, **options), 200)
    assert sigmas_off(idata, "slope", 1.0) < SIGMAS
    implied = lrgs.conditional(idata, "metals", [known])["slope"]
    assert abs(implied.mean() - 1.5) < SIGMAS * implied.std()
    # A new host whose own measurement says nothing.
    new = lrgs.predict(idata, {"mass": [1.0], "type": ["late"], "metals": [0.0]}, x_err=[0, 100.0])
    draws = new["x_true"].sel(covariate="metals")
    assert abs(draws.mean() - 1.5) < SIGMAS * 0.8 / np.sqrt(is_late.sum())


def at_one_value(model, draws, **parameters):
    line = {"intercept": [0.0], "slope": [[1.0]], "scatter_cov": [[1.0]], "group_cov": [[1e-12]]}
    population = {"population_mean": [[0.0]], "population_cov": [[[1.0]]]}
    values = {name: np.array(value) for name, value in (line | population | parameters).items()}
    return result_at(model, values, draws)


def test_the_correlation_of_an_exact_covariate_counts_groups():
    rng = np.random.default_rng(0)
    host = np.arange(720) // 60
    means = rng.normal(size=12)
    model = lrgs.model(means[host], rng.normal(size=720), groups=host, population=ONE)
    idata = at_one_value(model, 4000, group_effect=np.zeros(12))
    correlation = lrgs.conditional(idata, "y")["correlation"].values.ravel()
    # With a slope and a scatter of 1, the variance of x is r^2 / (1 - r^2).
    chi_square = 12 * means.var() * (1 / correlation**2 - 1)
    assert_moments(chi_square[None], 11, np.sqrt(22))


def test_each_variance_between_groups_has_one_degree_of_freedom_fewer_than_the_groups():
    rng = np.random.default_rng(0)
    means = rng.normal(size=(1, 3, 4)) * [1e-8, 1.0, 1.0, 1e8]
    _, cov = draw_between(rng, means, 4000)
    for chi_square in (3 * means.var(axis=1) / np.diagonal(cov, axis1=1, axis2=2)).T:
        assert_moments(chi_square[None], 2, 2)


def noisy_hosts(count):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 40))
    priors = lrgs.Priors(x_center=0, x_scale=1)
    return lrgs.model(x, y, x_err=0.3, groups=np.arange(40) % count, population=ONE, priors=priors)


def test_few_groups_at_one_x_do_not_widen_a_new_groups_population():
    idata = at_one_value(noisy_hosts(3), 4000, group_effect=np.zeros(9), group_width_cov=[[1e-12]])
    x_true = lrgs.predict(idata, 2.0, x_err=1.0, random_seed=0)["x_true"].values[..., 0, 0]
    assert_moments(x_true, 1.0, np.sqrt(0.5))


def test_a_noisy_x_is_shrunk_by_the_width_of_its_group():
    effects = np.zeros((5, 3))  # each group's height, mean and width
    effects[0, 2] = -1.0
    spreads = {"group_width_cov": [[0.25]], "group_mean_cov": [[[1e-12]]]}
    model = noisy_hosts(5)
    idata = at_one_value(model, 4000, group_effect=effects.ravel(), slope=[[0.0]], **spreads)
    variance = np.exp(2 * (-0.5 - 0.25))

    share = variance / (variance + 1.0)
    known = lrgs.predict(idata, 2.0, x_err=1.0, group=0, random_seed=0)["x_true"].values
    assert_moments(known[..., 0, 0], 2 * share, np.sqrt(share))

    share = variance / (variance + 0.09)
    measured = idata["observed_data"]["measured"].values[0, 0]
    fitted = lrgs.true_values(idata, random_seed=0)["x_true"].values[..., 0, 0]
    assert_moments(fitted, share * measured, 0.3 * np.sqrt(share))

    # A new group: sum over its possible widths, each weighed by the measurement.
    u = np.linspace(-6, 6, 200)
    variances = np.exp(2 * (0.5 * u - 0.25))
    weights = stats.norm.pdf(u) * stats.norm.pdf(2.0, 0, np.sqrt(variances + 1))
    shares = variances / (variances + 1)
    mean = np.average(2 * shares, weights=weights)
    square = np.average(shares + 4 * shares**2, weights=weights)
    new = lrgs.predict(idata, 2.0, x_err=1.0, random_seed=0)["x_true"].values
    assert_moments(new[..., 0, 0], mean, np.sqrt(square - mean**2))


def test_a_noisy_x_is_predicted_by_its_groups_slope_on_an_exact_one():
    rng = np.random.default_rng(0)
    host = np.arange(40) // 8
    exact = np.tile([-1.0, 3.0], 20)  # every host has the mean 1, and the mean square 4 about it
    priors = lrgs.Priors(x_center=0, x_scale=[2, 4])
    options = {"x_err": [0.3, 0], "groups": host, "population": ONE, "priors": priors}
    model = lrgs.model({"x": rng.normal(size=40), "z": exact}, rng.normal(size=40), **options)
    effects = np.zeros((5, 4))  # each host's height, mean, width and slope
    effects[2, 3] = 1.5
    idata = at_one_value(
        model,
        4000,
        slope=[[0.0, 0.0]],
        population_mean=[[0.0, 1.0]],
        population_cov=[np.diag([1.0, 4.0])],
        group_effect=effects.ravel(),
        group_mean_cov=[[[1e-12]]],
        group_width_cov=[[1e-12]],
        group_x_slope_spread=[0.8],
    )
    spread = 0.8 * 2 / 4  # in the table's units
    unmeasured = {"x": {"x": [0.0], "z": [6.0]}, "x_err": [1e3, 0], "random_seed": 0}
    known = lrgs.predict(idata, **unmeasured, group=2)["x_true"].values[..., 0, 0]
    assert_moments(known, 1.5 * spread * (6 - 1), 1.0)
    new = lrgs.predict(idata, **unmeasured)["x_true"].values[..., 0, 0]
    assert_moments(new, 0.0, np.sqrt(1 + 4 * spread**2))

    measured = idata["observed_data"]["measured"].values[16, 0]
    expected = 1.5 * spread * (-1 - 1)
    share = 1 / (1 + 0.09)
    fitted = lrgs.true_values(idata, random_seed=0)["x_true"].values[..., 16, 0]
    assert_moments(fitted, expected + share * (measured - expected), 0.3 * np.sqrt(share))


@pytest.mark.parametrize("others", [[], ["x"]])
def test_a_categorys_offset_varies_by_group_as_a_column_of_0_and_1_does(others):
    rng = np.random.default_rng(0)
    arm = np.tile(["control", "drug"], 20)
    table = {"arm": arm, "dummy": 1.0 * (arm == "drug"), "x": rng.normal(size=40)}
    table["y"] = rng.normal(size=40)
    groups = lrgs.Groups(np.arange(40) // 8, LINES)
    size = 2 + len(others)
    parameters = {
        "slope": np.ones((1, size - 1)),
        "group_cov": np.eye(size),
        "group_effect": rng.normal(size=5 * size),
    }
    slopes = []
    for column in ("arm", "dummy"):
        model = lrgs.model([*others, column], "y", data=table, groups=groups)
        slopes += evaluate(model, [model["group_slope"]], parameters)
    assert np.ptp(slopes[0][:, 0, -1]) > 0
    np.testing.assert_allclose(*slopes)
