"""The replicates of ``regression``, against its scores, the checks' scores and closed forms."""

import numpy as np
import pytest
from scipy import stats
from support.features import accepted, describe, table_with
from support.fitting import ONE
from support.fixed_results import result_at
from support.monte_carlo import SIGMAS
from support.pairs import cover_each
from support.random_parameters import random_parameters

import pymc_lrgs as lrgs
from pymc_lrgs.fitted.pointwise import log_likelihood_given_x
from pymc_lrgs.fitted.residuals.residuals import response_residuals
from pymc_lrgs.parts.errors.counts import are_counts
from pymc_lrgs.results.replicates import completed_responses, replicate_responses
from pymc_lrgs.storage import read_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables

DRAWS = 10_000
SUMS = 0.02  # the accuracy of sums of normals, which are fitted to a mean square misfit of 0.0004
N = 12
LINE = {
    "intercept": np.array([0.1]),
    "slope": np.array([[0.8]]),
    "scatter_cov": np.array([[0.04]]),
    "population_mean": np.array([[0.0]]),
    "population_cov": np.array([[[0.25]]]),
}
URN = {"concentration": 2.0, "base_mean": np.zeros(1), "base_cov": np.ones((1, 1))}


def fit_at(model, parameters, draws=DRAWS):
    if "cluster" in parameters:
        parameters = parameters | URN
    return read_fit(result_at(model, parameters, draws), model=model)


def assert_replicates_have_the_likelihood(model, parameters, half_width=0.08):
    """The likelihood is the density of replicates that fall near the measured responses."""
    fit = fit_at(model, parameters)
    table = fit.table
    replicates = replicate_responses(np.random.default_rng(0), fit)
    assert np.isfinite(replicates).all()
    y = table.stated_values[:, table.p :]
    side = table.limits[:, table.p :]
    reach = half_width * np.where(table.log[table.p :], np.log(10) * abs(y), 1.0)
    reach = np.where(are_counts(table)[table.p :], 0.5, reach)  # whose likelihood is a probability
    agrees = np.where(side == 0, abs(replicates - y) < reach, side * (y - replicates) > 0)
    counts = (agrees | np.isnan(y)).all(axis=2).sum(axis=0)

    volume = np.where(table.detected[:, table.p :], 2 * reach, 1.0).prod(axis=1)
    expected = DRAWS * volume * np.exp(log_likelihood_given_x(fit_at(model, parameters, 1))[0])
    # A count is binomial, and so varies by less than a Poisson one.
    error = np.sqrt(expected + 1 + (SUMS * expected) ** 2)
    assert (abs(counts - expected) < SIGMAS * error).all(), (counts, expected.round())
    assert expected.sum() > 100
    return fit, replicates


@pytest.mark.slow
@pytest.mark.parametrize("features", cover_each(accepted), ids=describe)
def test_every_feature_has_replicates_that_follow_its_likelihood(features):
    table = table_with(features)
    model = table.model()
    parameters = random_parameters(np.random.default_rng(0), model, table)
    if "x_true" in parameters and "cluster" not in parameters:
        # A curve in several uncertain covariates has no likelihood to be held to.
        replicates = replicate_responses(np.random.default_rng(0), fit_at(model, parameters, 50))
        assert np.isfinite(replicates).all()
    else:
        assert_replicates_have_the_likelihood(model, parameters)


def correlated_table(log=False):
    """The errors outweigh the scatter, and have a correlation of -0.8."""
    rng = np.random.default_rng(1)
    x = rng.normal(0, 0.5, N)
    errors = rng.multivariate_normal([0, 0], 0.09 * np.array([[1, -0.8], [-0.8, 1]]), N)
    x, y = np.array([x, rng.normal(0.1 + 0.8 * x, 0.2)]) + errors.T
    arguments = {"x": x, "y": y, "x_err": 0.3, "y_err": 0.3}
    if log:
        arguments = {
            "x": 10**x,
            "y": 10**y,
            "x_err": 0.3 * 10**x,
            "y_err": 0.3 * 10**y,
            "log": True,
        }
    return arguments | {"corr": -0.8, "population": ONE}


def closed_form(x):
    """Give the mean and the standard deviation of the measured y, given the measured x."""
    variance_of_x = 0.25 + 0.09
    covariance = 0.8 * 0.25 - 0.8 * 0.09
    variance_of_y = 0.8**2 * 0.25 + 0.04 + 0.09
    mean = 0.1 + covariance / variance_of_x * x
    return mean, np.sqrt(variance_of_y - covariance**2 / variance_of_x)


def assert_uniform(quantiles):
    assert stats.kstest(quantiles.ravel(), "uniform").pvalue > 2 * stats.norm.sf(SIGMAS)


def test_replicates_of_a_line_with_correlated_errors_are_the_conditional_normal():
    data = correlated_table()
    replicates = replicate_responses(np.random.default_rng(0), fit_at(lrgs.model(**data), LINE))
    assert_uniform(stats.norm.cdf(replicates[..., 0], *closed_form(data["x"])))


@pytest.mark.parametrize("intercept", [0.1, -4.0], ids=["usual", "one in 1e12 is selected"])
def test_under_a_sharp_cut_they_are_that_normal_truncated(intercept):
    data = correlated_table()
    cut = data["y"].min() - 0.01
    model = lrgs.model(**data, selection=lrgs.Threshold(cut))
    fit = fit_at(model, LINE | {"intercept": np.array([intercept])})
    replicates = replicate_responses(np.random.default_rng(0), fit)[..., 0]
    mean, sd = closed_form(data["x"])
    above = stats.norm(mean + intercept - 0.1, sd).sf
    assert_uniform(above(replicates) / above(cut))


def some(*rows):
    return np.isin(np.arange(N), rows)


def joint_samples(data):
    cov = 0.09 * np.array([[1, -0.8], [-0.8, 1]])
    noise = np.random.default_rng(0).multivariate_normal([0, 0], cov, (N, 500))
    draws = {name: data[name][:, None] + noise[..., j] for j, name in enumerate("xy")}
    return {"samples": lrgs.Samples(draws, "flat"), "x_err": None, "y_err": None, "corr": None}


# What is hardest for the replicates, each beside strongly correlated errors.
HARD = {
    "nothing more": lambda data: {},
    "limits on x": lambda data: {"x_upper_limit": some(0, 1, 2), "x_lower_limit": some(3, 4)},
    "a soft cut": lambda data: {"selection": lrgs.Threshold(np.median(data["y"]), 0.3)},
    "a cut from above": lambda data: {"selection": lrgs.Threshold(data["y"] + 0.4, side="below")},
    "a cut and limits on x": lambda data: HARD["a soft cut"](data) | HARD["limits on x"](data),
    "two-sided errors": lambda data: {
        "x_err": lrgs.TwoSided(0.75 * data["x_err"], 1.25 * data["x_err"], "median"),
        "y_err": lrgs.TwoSided(1.25 * data["y_err"], 0.75 * data["y_err"], "median"),
    },
    "a scatter of x": lambda data: {"priors": lrgs.Priors(x_scatter=0.2)},
}


@pytest.mark.slow
@pytest.mark.parametrize("log", [False, True], ids=["linear", "log"])
@pytest.mark.parametrize("case", HARD)
def test_beside_correlated_errors_they_follow_the_likelihood(case, log):
    data = correlated_table(log)
    model = lrgs.model(**data | HARD[case](data))
    fit, replicates = assert_replicates_have_the_likelihood(model, LINE, half_width=0.04)
    for part in fit.spec.parts:
        measured = np.column_stack([data["x"], replicates[..., 0].max(axis=0)])
        for objected, reason in part.objections(fit.table, measured)[1:]:
            assert not objected.any(), reason


@pytest.mark.slow
def test_joint_samples_are_replicated_given_those_of_x():
    data = correlated_table()
    assert_replicates_have_the_likelihood(lrgs.model(**data | joint_samples(data)), LINE)


@pytest.mark.slow
def test_several_limits_on_the_covariates_of_one_point_are_all_given():
    data = correlated_table()
    data["x"] = np.column_stack([data["x"], data["x"][::-1]])
    data["corr"] = {("x0", "x1"): 0.5, ("x1", "y"): -0.7}
    model = lrgs.model(**data, x_upper_limit=np.column_stack([some(0, 1, 2), some(0, 1, 2, 3)]))
    parameters = LINE | {
        "slope": np.array([[0.3, 0.8]]),
        "population_mean": np.zeros((1, 2)),
        "population_cov": 0.25 * np.eye(2)[None],
        "limit_depth": np.full(3, 5.0),  # the fit's depths know of y, and must not be used
    }
    assert_replicates_have_the_likelihood(model, parameters)


def test_a_row_whose_limits_nothing_passes_is_named(monkeypatch):
    monkeypatch.setattr("pymc_lrgs.results.replicates._MOST_ROUNDS", 3)
    data = correlated_table()
    data["x"][4] = -8.0
    model = lrgs.model(**data, x_upper_limit=some(4), selection=lrgs.Threshold(-3.0, given=[]))
    with pytest.raises(ValueError, match=r"row 4 .*limits on x"):
        replicate_responses(np.random.default_rng(0), fit_at(model, LINE, draws=5))


def test_under_the_process_a_point_is_not_predicted_from_a_cluster_of_its_own():
    data = correlated_table() | {"population": lrgs.DirichletProcess()}
    cluster = np.r_[0, 1, np.full(N - 2, 2)]
    x_true = np.array([data["x"][0], data["x"][1], 3.0])[cluster, None]
    line = {name: LINE[name] for name in ("intercept", "slope", "scatter_cov")}
    parameters = line | {"cluster": cluster, "x_true": x_true}
    assert_replicates_have_the_likelihood(lrgs.model(**data), parameters)


@pytest.mark.slow
def test_the_measurement_behind_a_limit_is_drawn_from_the_truncated_normal():
    data = correlated_table()
    side = np.resize([1, -1, 1, 0], N)
    fit = fit_at(lrgs.model(**data, upper_limit=side > 0, lower_limit=side < 0), LINE, draws=1)
    rng = np.random.default_rng(0)
    completed = np.array([completed_responses(rng, fit)[:, 0] for _ in range(150)])
    assert (completed == data["y"])[:, side == 0].all()
    mean, sd = closed_form(data["x"])
    beyond = stats.norm.cdf(side * (completed - mean) / sd)
    assert_uniform((beyond / stats.norm.cdf(side * (data["y"] - mean) / sd))[:, side != 0])


@pytest.mark.parametrize(
    "features",
    [
        ("correlated errors", "a mixture"),
        ("the exact process",),
        ("a sharp cut on y", "outliers"),
        ("log y", "pooled groups"),
        ("a parabola",),
    ],
    ids=describe,
)
def test_the_checks_place_a_response_where_it_falls_among_its_replicates(features):
    table = table_with(features)
    model = table.model()
    fit = fit_at(model, random_parameters(np.random.default_rng(0), model, table), draws=4000)
    replicates = replicate_responses(np.random.default_rng(0), fit)[..., 0]
    below = (replicates < fit.table.stated_values[:, -1]).mean(axis=0)
    (residuals,) = response_residuals(fit)
    expected = stats.norm.cdf(residuals.z[0])
    error = np.sqrt((expected * (1 - expected) + 1 / fit.n_draws) / fit.n_draws)
    assert (abs(below - expected) < SIGMAS * error).all()
