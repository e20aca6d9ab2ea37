"""A list of thresholds: a window, or cuts on two variables."""

import warnings

import arviz as az
import numpy as np
import pytest
from scipy import special, stats
from support.fitting import ONE, fit, nuts
from support.graphs import evaluate, log_density
from support.monte_carlo import assert_same_posterior, sigmas_off

import pymc_lrgs as lrgs

ERRORS = {"x_err": 0.4, "y_err": 0.1}
PARAMETERS = {
    "intercept": np.array([0.1]),
    "slope": np.array([[0.9]]),
    "scatter_cov": np.array([[0.1]]),
    "population_mean": np.array([[-0.2]]),
    "population_cov": np.array([[[1.2]]]),
}
# Of the measured (x, y), with those parameters.
MEASURED = stats.multivariate_normal([-0.2, -0.08], [[1.36, 1.08], [1.08, 1.082]])
OPEN = (-9.0, 9.0)


def sample(n, x_range=OPEN, y_range=OPEN):
    """Simulate a line of slope 1, and give the points in this rectangle with its cuts."""
    rng = np.random.default_rng(0)
    true = rng.normal(size=n)
    x = rng.normal(true, 0.4)
    y = rng.normal(true, np.hypot(0.3, 0.1))
    kept = (x_range[0] < x) & (x < x_range[1]) & (y_range[0] < y) & (y < y_range[1])
    cuts = [
        lrgs.Threshold(limit, side=side, **variable)
        for ends, variable in ((x_range, {"covariate": 0}), (y_range, {}))
        for limit, side in zip(ends, ("above", "below"), strict=True)
        if limit not in OPEN
    ]
    return {"x": x[kept], "y": y[kept], **ERRORS, "selection": cuts}


def chance_of(x_range, y_range, measured=MEASURED):
    nodes, weights = special.roots_sh_legendre(200)
    x, y = (low + (high - low) * nodes for low, high in (x_range, y_range))
    density = measured.pdf(np.dstack(np.meshgrid(x, y)))
    return weights @ density @ weights * np.ptp(x_range) * np.ptp(y_range)


@pytest.mark.parametrize(
    "ranges",
    [
        (OPEN, (-0.5, 0.8)),
        ((-1.0, 0.4), OPEN),
        ((0.0, 9.0), (-0.3, 9.0)),
        ((-9.0, 0.7), (-0.3, 9.0)),
        ((-0.6, 1.0), (-0.3, 1.2)),
    ],
    ids=["a window on y", "a window on x", "two lower ends", "opposite ends", "a rectangle"],
)
def test_the_likelihood_is_a_normal_cut_to_the_rectangle(ranges):
    arguments = sample(80, *ranges)
    points = np.column_stack([arguments["x"], arguments["y"]])
    expected = MEASURED.logpdf(points) - np.log(chance_of(*ranges))
    found = log_density(lrgs.model(**arguments, population=ONE))(PARAMETERS)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("mean", np.linspace(-12, 12, 9))
def test_a_population_far_from_the_rectangle_gains_nothing_from_lost_digits(mean):
    ranges = (-1.0, 9.0), (-1.2, 1.6)
    arguments = sample(40, *ranges)
    far = stats.multivariate_normal([mean, 0.1 + 0.9 * mean], MEASURED.cov)
    exact = far.logpdf(np.column_stack([arguments["x"], arguments["y"]]))
    exact -= np.log(chance_of((-1.0, 20.0), ranges[1], far))
    log_likelihood = log_density(lrgs.model(**arguments, population=ONE))
    assert (log_likelihood(PARAMETERS | {"population_mean": [[mean]]}) < exact + 1e-4).all()


def test_two_cuts_on_one_side_are_the_stricter():
    arguments = sample(60, y_range=(0.0, 9.0)) | {"population": ONE}
    both = arguments | {"selection": [lrgs.Threshold(-1.0), lrgs.Threshold(0.0)]}
    first, second = (log_density(lrgs.model(**each))(PARAMETERS) for each in (arguments, both))
    np.testing.assert_array_equal(first, second)


@pytest.fixture(scope="module")
def both_axes():
    arguments = sample(6000, (0.0, 9.0), (-0.3, 9.0))
    return arguments, fit(lrgs.model(**arguments, population=ONE), 500)


def test_the_second_cut_removes_the_bias(both_axes):
    arguments, idata = both_axes
    only_y = arguments | {"selection": arguments["selection"][1]}
    assert sigmas_off(fit(lrgs.model(**only_y, population=ONE), 300), "intercept", 0) > 5
    assert max(sigmas_off(idata, "slope", 1), sigmas_off(idata, "intercept", 0)) < 3.5


def test_a_right_model_passes_its_checks(both_axes):
    checks = lrgs.diagnose(both_axes[1]).drop("convergence")
    assert checks["passed"].all()


def test_replicates_pass_both_cuts(both_axes):
    regression = lrgs.regression(both_axes[1].sel(draw=slice(0, 20)), random_seed=0)
    assert regression.posterior_predictive["y"].min() > -0.3


def test_the_figure_has_both_cuts_after_saving(both_axes, tmp_path):
    both_axes[1].to_netcdf(tmp_path / "fit.nc")
    ax = lrgs.plot_fit(az.from_netcdf(tmp_path / "fit.nc"))
    lines = [line.get_xydata() for line in ax.lines if len(line.get_xydata()) > 1]
    assert any((points[:, 0] == 0.0).all() for points in lines)
    assert any((points[:, 1] == -0.3).all() for points in lines)


@pytest.mark.slow
def test_nuts_agrees():
    arguments = sample(250, (-1.0, 9.0), (-1.2, 1.6))
    model = lrgs.model(**arguments, population=ONE)
    assert_same_posterior(fit(model), nuts(model))


@pytest.mark.parametrize(
    ("cuts", "message"),
    [
        ([lrgs.Threshold(-5), lrgs.Threshold(0, side="below")], "'y' is not below the limit.*row"),
        ([lrgs.Threshold(-5), lrgs.Threshold(-6, 0.2)], "one has a width"),
        ([lrgs.Threshold(-1, 1), lrgs.Threshold(1, 1, side="below")], "within 4.* widths"),
        ([lrgs.Threshold(-5), 3.0], "Threshold or a list of them"),
    ],
)
def test_bad_lists_are_refused(cuts, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lrgs.model(**sample(30) | {"selection": cuts})


def test_cuts_on_three_variables_are_refused_unless_one_is_exact():
    x = np.random.default_rng(0).normal(size=(30, 3))
    cuts = [lrgs.Threshold(-9), *(lrgs.Threshold(-9, covariate=j) for j in range(2))]
    with pytest.raises(ValueError, match="at most 2 variables"):
        lrgs.model(x[:, :2], x[:, 2], x_err=0.3, selection=cuts)
    lrgs.model(x[:, :2], x[:, 2], x_err=[0.3, 0], selection=cuts)


def test_many_errors_under_a_curve_share_interpolated_chances(monkeypatch):
    arguments = sample(150, y_range=(-0.5, 9.0)) | {"population": ONE}
    arguments["y_err"] = np.geomspace(0.02, 0.6, len(arguments["y"]))
    parameters = {name: PARAMETERS[name] for name in PARAMETERS.keys() - {"intercept", "slope"}}
    parameters["curve_coefficients"] = np.array([[-0.3, 1.1, 0.1]])

    def log_likelihood():
        return log_density(lrgs.model(**arguments, relation=lrgs.Polynomial(2)))(parameters)

    interpolated = log_likelihood()
    monkeypatch.setattr("pymc_lrgs.parts.selection.sharing._FEWEST_NODES", 1000)
    difference = abs(interpolated - log_likelihood()).max()
    assert 0 < difference < 1e-3  # a few times the error of one grid


def test_a_limit_that_tracks_the_other_cut_variable_is_named_and_flagged():
    arguments = sample(2000, (-1.0, 9.0))
    kept = arguments["y"] > arguments["x"] - 0.4
    arguments |= {name: arguments[name][kept] for name in "xy"}
    arguments["selection"].append(lrgs.Threshold(arguments["x"] - 0.4))
    with pytest.warns(UserWarning, match="the limit on 'y' tracks 'x'"):
        model = lrgs.model(**arguments, population=ONE)
    assert lrgs.summary(fit(model, 50, chains=1))["flag"].str.contains("biased").all()


def test_limits_that_share_a_fields_depth_track_nothing():
    arguments = sample(6000)
    depth = np.random.default_rng(1).uniform(-1, 1, 6000)
    limits = depth + np.random.default_rng(2).normal(0, 0.3, (2, 6000))
    kept = (arguments["x"] > limits[0]) & (arguments["y"] > limits[1])
    arguments |= {name: arguments[name][kept] for name in "xy"}
    cuts = [lrgs.Threshold(limits[0, kept], covariate=0), lrgs.Threshold(limits[1, kept])]
    with warnings.catch_warnings(action="error"):
        lrgs.model(**arguments | {"selection": cuts})


def test_a_category_is_not_sent_to_groups_that_would_be_refused():
    arguments = sample(300, (-1.0, 9.0), (-1.0, 9.0))
    table = {name: arguments.pop(name) for name in "xy"}
    table["kind"] = np.resize(["a", "b"], len(table["x"]))
    with pytest.warns(UserWarning, match="fit each value's rows by themselves"):
        lrgs.model(["x", "kind"], "y", data=table, **arguments | {"x_err": [0.4, 0]})


def test_a_component_beyond_a_window_does_not_make_the_grid_seem_coarse():
    model = lrgs.model(**sample(100, y_range=(-0.5, 1.5)), relation=lrgs.Polynomial(2))
    parameters = {
        "curve_coefficients": [[0.0, 1.0, 0.1]],
        "scatter_cov": [[0.3]],
        "population_weight": [0.2, 0.1, 0.7],
        "population_mean": [[0.0], [0.5], [10.0]],
        "population_cov": [[[1.0]], [[0.5]], [[25.0]]],
    }
    assert evaluate(model, [model["quadrature_error"]], parameters)[0] < 0.05


def test_a_limit_in_signal_to_noise_tracks_nothing():
    rng = np.random.default_rng(0)
    true = rng.normal(2, 1, 5000)
    error = rng.choice([0.15, 0.6], 5000)
    x = rng.normal(true, error)
    kept = x > 4 * error
    cut = lrgs.Threshold(4 * error[kept], covariate=0)
    with warnings.catch_warnings(action="error"):
        lrgs.model(x[kept], rng.normal(true, 0.2)[kept], x_err=error[kept], selection=cut)
