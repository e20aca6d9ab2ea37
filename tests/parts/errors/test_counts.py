"""``Counts``: its likelihood, its input, and what a fit with it reports."""

import re
import warnings

import numpy as np
import pytest
from scipy import special, stats
from support.fitting import ONE, fit, nuts, stated_spec
from support.graphs import log_density
from support.misread_tables import messages
from support.monte_carlo import (
    SIGMAS,
    assert_gibbs_follows_the_density,
    assert_on_grid,
    assert_same_posterior,
    sigmas_off,
)

import pymc_lrgs as lrgs
from pymc_lrgs.fitted.figures.marks import marks_of
from pymc_lrgs.fitted.residuals.residuals import response_residuals
from pymc_lrgs.parts.errors.forms import PoissonCounts
from pymc_lrgs.storage import read_fit
from validation import counts

# The manual's bound on |sum - likelihood|, for a likelihood f whose peak is 1.
RELATIVE = 0.02
ABSOLUTE = 1e-5
# (count, background): zeros, peaks alone, peaks beside a floor, and counts below the background.
SHAPES = [(0, 0), (0, 4), (1, 0), (7, 0), (1e7, 0), (1, 0.01), (8, 2), (8, 2.1), (70, 100)]


def form_of(values, exposure=1.0, background=0.0):
    return PoissonCounts.of(*np.broadcast_arrays(values, exposure, background))


def test_the_sums_follow_the_likelihood_into_its_tails():
    values, background = np.transpose(SHAPES)
    exposure = np.geomspace(1e-20, 1e20, len(values))
    sums = form_of(values, exposure, background).normal_sums(values, log=True, limit=False)
    for i, (count, mean) in enumerate(SHAPES):
        near_peak = count - mean + np.sqrt(count + 1) * np.linspace(-8, 30, 1000)
        signal = np.r_[np.geomspace(1e-7, 1e9, 2000), near_peak[near_peak > 0]]
        exact = stats.poisson.pmf(count, signal + mean)
        log_rate = np.log10(signal / exposure[i])[:, None]
        found = stats.norm.pdf(log_rate, sums.centre[i, 0], sums.width[i, 0]) @ sums.weight[i, 0]
        allowed = RELATIVE * (exact / exact.max()) ** 0.75 + ABSOLUTE
        assert (abs(found - exact) < allowed * exact.max()).all(), SHAPES[i]


def poisson_lognormal(likelihood, mean, sd):
    """Average a function of the rate over a normal in dex, by the trapezoid rule."""
    z = np.linspace(-6, 6, 161)
    weights = special.softmax(-z * z / 2)
    return likelihood(10 ** (mean[..., None] + sd[..., None] * z)) @ weights


@pytest.mark.parametrize("intercept", [-3.0, -0.5, 0.5])
def test_the_density_with_noisy_x_and_limits_is_that_of_quadrature(intercept):
    rng = np.random.default_rng(0)
    n = 40
    x = rng.normal(0, np.hypot(1, 0.5), n)
    exposure = rng.uniform(0.5, 2, n)
    background = np.resize([0, 0, 0.7], n)
    # Given the measured x, the true one is N(0.8 x, 0.2).
    mean = intercept + 0.4 * 0.8 * x
    sd = np.full(n, np.sqrt(0.3**2 + 0.4**2 * 0.2))
    y = rng.poisson(exposure * 10 ** rng.normal(mean, sd) + background).astype(float)
    sides = np.zeros(n)
    y[:4] = [2, 2.5, 2, 0.5]
    sides[:4] = [1, 1, -1, -1]
    background[:4] = 0.7

    def likelihood(rate):
        poisson = stats.poisson(exposure[:, None] * rate + background[:, None])
        found = poisson.pmf(y[:, None])
        found[:2] = poisson.cdf(2)[:2]
        found[2] = poisson.sf(1)[2]
        found[3] = poisson.sf(0)[3]
        return found

    options = {"upper_limit": sides > 0, "lower_limit": sides < 0, "log": "y", "population": ONE}
    with pytest.warns(UserWarning, match="row 0 is read as at most 2"):
        model = lrgs.model(x, y, x_err=0.5, y_err=lrgs.Counts(exposure, background), **options)
    line = {"intercept": [intercept], "slope": [[0.4]], "scatter_cov": [[0.3**2]]}
    line |= {"population_mean": [[0.0]], "population_cov": [[[1.0]]]}
    exact = np.log(poisson_lognormal(likelihood, mean, sd)) + stats.norm.logpdf(x, 0, 1.25**0.5)
    np.testing.assert_allclose(log_density(model)(line), exact, atol=RELATIVE)


@pytest.mark.parametrize("mean", [1e-9, 0.3, 12.0, 1e6])
def test_a_simulated_count_is_the_quantile_of_its_deviate(mean):
    deviates = np.linspace(-7, 7, 301)[:, None]
    form = form_of([0.0], exposure=4.0, background=mean / 2)
    found = form.simulate(np.array([mean / 8]), deviates)
    np.testing.assert_array_equal(found, stats.poisson.ppf(special.ndtr(-deviates), mean))


X = np.arange(6.0)
Y = np.array([0, 1, 0, 3, 2, 7.0])
BAD = {
    "a fraction": ({"y": Y + 0.5 * (X == 3)}, "not a whole number in row 3"),
    "a negative count": ({"y": Y - 1}, "negative in row 0"),
    "no exposure": ({"y_err": lrgs.Counts(X)}, "exposure.*row 0"),
    "a negative background": ({"y_err": lrgs.Counts(1, X - 1)}, "background.*row 0"),
    "net counts": ({"y_err": lrgs.Counts(background=100)}, "far below its background"),
    "a wrong shape": ({"y_err": lrgs.Counts([1, 2])}, "y_err: exposure: has shape"),
    "only zeros": ({"y": 0 * Y}, "no count above zero"),
    "a zero as a limit": ({"upper_limit": Y == 0}, "do not mark it as a limit"),
    "linear units": ({"log": None}, "name it in log="),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input_is_refused_with_its_cause(name):
    change, cause = BAD[name]
    with pytest.raises(ValueError, match=cause):
        lrgs.model(**{"x": X, "y": Y, "y_err": lrgs.Counts(), "log": "y"} | change)


def test_columns_can_be_named_and_a_point_is_drawn_at_its_net_rate():
    data = {"x": X, "n": Y, "w": X**2, "time": 10 + X, "sky": np.full(6, 0.5)}
    errors = [0.1, lrgs.Counts("time", "sky")]
    model = lrgs.model("x", ["w", "n"], data=data, y_err=errors, log="n")
    assert "Poisson(mu=exposure[n] * 10^y_true[n] + 0.5)" in model.str_repr()
    table = stated_spec("x", ["w", "n"], data=data, y_err=errors, log="n").table
    marks = marks_of(table, (0, 2), np.zeros((6, 2)), np.zeros((6, 2, 1)))
    np.testing.assert_allclose(10 ** marks.points[3:, 1], ((Y - 0.5) / data["time"])[3:])
    # The likelihood of a zero has fallen to that of 2 sigma at a signal of 2 counts.
    assert marks.faint[0, 1]
    assert 10 ** marks.points[0, 1] == pytest.approx(2 / 10)


def test_an_exposure_gives_the_rate_its_unit():
    u = pytest.importorskip("astropy.units")
    table = stated_spec(X, Y * u.ct, y_err=lrgs.Counts(5 * u.ks, 0.1 * u.ct), log="y").table
    assert table.metadata.units["y"][0] == "ct / ks"
    with pytest.raises(ValueError, match=r"background.*number of counts"):
        stated_spec(X, Y, y_err=lrgs.Counts(5 * u.ks, 0.1 / u.ks), log="y")


def old_recipes():
    """Give counts as they would be entered with normal errors, and the remedy for each."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    rate = 10 ** rng.normal(0.4 * x, 0.1)
    exposure = rng.uniform(1, 2, 100)
    found = rng.poisson(rate)
    timed = rng.poisson(exposure * rate) / exposure
    gross = rng.poisson(rate + 0.5)
    root = lrgs.Proportional(np.sqrt(found), 0.5)
    recipes = {
        "proportional": (found, root, "y", r"Counts\(\)\.$"),
        "plain": (found, np.sqrt(found.clip(1)).round(1), "y", r"Counts\(\)\.$"),
        "in linear units": (found, root, None, r"Counts\(\), and name .* log="),
        "rates": (
            timed,
            lrgs.Proportional(np.sqrt(timed / exposure), 0.5),
            "y",
            r"\(exposure=...\)",
        ),
        "net": (gross - 0.5, np.sqrt(gross.clip(1)), "y", r"Counts\(background=...\)"),
    }
    return {
        name: ({"x": x, "y": y, "y_err": errors, "log": log}, remedy)
        for name, (y, errors, log, remedy) in recipes.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", old_recipes())
def test_low_counts_with_normal_errors_are_pointed_to_counts(name):
    data, remedy = old_recipes()[name]
    (message,) = messages(data)
    assert re.search(remedy, message)


def test_counts_as_such_and_round_numbers_get_no_warning():
    data, _ = counts.in_y(np.random.default_rng(0), 0.0)
    assert messages(data) == []
    assert messages(data | {"y_err": 1.0}) == []


@pytest.mark.slow
@pytest.mark.kernels
@pytest.mark.parametrize("intercept", [0.0, -0.3])
def test_many_zeros_give_the_true_line(intercept):
    """With normal errors the slope of 0.4 came out as 1.3 ± 0.12."""
    data, truth = counts.in_y(np.random.default_rng(0), intercept)
    idata = fit(lrgs.model(**data), 300)
    for name, value in truth.items():
        assert sigmas_off(idata, name, value) < SIGMAS, name


@pytest.fixture(scope="module")
def faint():
    """A fit with exposures, a background and a gap, whose priors are nearly flat."""
    data, _ = counts.in_y(np.random.default_rng(1), -0.3, scatter=0.4, n=60)
    data["y"] = np.where(np.arange(60) == 0, np.nan, data["y"])
    data["y_err"] = lrgs.Counts(np.resize([100.0, 200.0], 60), 0.1)
    model = lrgs.model(**data, priors=lrgs.Priors(scatter=0.4), population=ONE)
    return data, model, fit(model, 1000)


@pytest.mark.slow
def test_the_posterior_is_that_of_a_poisson_lognormal_likelihood(faint):
    data, _, idata = faint
    x = data["x"][1:]
    y = data["y"][1:, None]
    exposure = data["y_err"].exposure[1:, None]

    def log_posterior(intercept, slope, scatter):
        def likelihood(rate):
            mean = exposure * rate + 0.1
            return np.exp(y * np.log(mean) - mean)

        return np.log(poisson_lognormal(likelihood, intercept + slope * x, scatter)).sum(axis=-1)

    assert_on_grid(idata, log_posterior, scatter=0.4)


@pytest.mark.slow
def test_gibbs_follows_the_density_as_points_change_their_components():
    data, _ = counts.with_background(np.random.default_rng(0), n=40)
    assert_gibbs_follows_the_density(lrgs.model(**data, population=lrgs.GaussianMixture(2)))


@pytest.mark.slow
def test_nuts_agrees(faint):
    _, model, idata = faint
    assert_same_posterior(idata, nuts(model, draws=500), names=("intercept", "slope"))


@pytest.mark.slow
def test_replicates_are_counts_and_true_values_are_rates(faint):
    data, _, idata = faint
    # The regression leaves out the first point, which has no count.
    x = data["x"][1:]
    y = data["y"][1:]
    exposure = data["y_err"].exposure[1:]
    regression = lrgs.regression(idata, random_seed=0)
    replicates = regression.posterior_predictive["y"].values.reshape(-1, 59)
    assert (replicates == replicates.round()).all()
    np.testing.assert_array_equal(regression.observed_data["y"], y)

    rates = lrgs.predict(idata, x, random_seed=0)["y_true"].values.reshape(-1, 59)
    difference = (replicates == 0) - np.exp(-exposure * rates - 0.1)
    sigmas = difference.mean(axis=0) / difference.std(axis=0) * np.sqrt(len(difference))
    assert abs(sigmas).max() < SIGMAS

    # Stein's identity, E[d log p / d log10 t] = 0, for each true value's conditional density.
    true = lrgs.true_values(idata, random_seed=0)["y_true"].values.reshape(-1, 60)[:, 1:]
    line = idata.posterior["intercept"].values.reshape(-1, 1)
    line = line + idata.posterior["slope"].values.reshape(-1, 1) * x
    signal = exposure * true
    score = np.log(10) * signal * (y / (signal + 0.1) - 1)
    score -= (np.log10(true) - line) / 0.4**2
    assert abs(score.mean(axis=0) / score.std(axis=0)).max() * np.sqrt(len(score)) < SIGMAS


@pytest.mark.slow
@pytest.mark.kernels
def test_the_residuals_of_counts_and_their_limits_are_standard_normal():
    data, _ = counts.with_limits(np.random.default_rng(0), n=2000)
    idata = fit(lrgs.model(**data), 100)
    (residuals,) = response_residuals(read_fit(idata))
    assert stats.kstest(residuals.z[0], "norm").pvalue > special.ndtr(-SIGMAS)


@pytest.mark.slow
def test_a_normal_error_is_not_ranked_against_counts_in_silence(faint):
    data, _, idata = faint
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ``model`` points to Counts
        other = fit(lrgs.model(**data | {"y_err": np.sqrt(data["y"].clip(1))}), 100)
    with pytest.warns(UserWarning, match=r"fits\['normal'\].*Counts in another fit"):
        lrgs.compare_fits({"counts": idata, "normal": other})
