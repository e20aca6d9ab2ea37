"""The likelihood of y given the measured x, against integrals that share no code with it."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from features import accepted, cover_each, describe, random_parameters, table_with
from graphs import log_density
from scipy import special, stats
from support import HERE, ONE

import pymc_lrgs as lrgs
from pymc_lrgs.likelihood.given_covariates import GivenCovariates
from pymc_lrgs.likelihood.orthant import log_orthant
from pymc_lrgs.results.compare_fits import log_likelihood_given_x
from pymc_lrgs.storage import read_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables

N, norm = 16, stats.norm
XI, ETA = np.linspace(-4, 4, 801), np.linspace(-7, 7, 1401)
WEIGHTS, MEANS, WIDTHS = np.array([0.3, 0.7]), np.array([-0.4, 0.3]), np.array([0.3, 0.5])
# The rule for a second limit and a curve's grid are good to the first. Sums of normals are fitted
# to the second, which is a mean square misfit of 0.0004.
QUADRATURE, SUMS = 2e-3, 0.02


def ours(model, **parameters):
    likelihood = model["measured"].owner.op.dist.likelihood
    given = GivenCovariates(likelihood.spec)
    return given.log_likelihood({name: np.array([a], float) for name, a in parameters.items()})[0]


def of_measurements(values, errors, limits, truth):
    """Give the (n, grid) likelihoods of detections, limits and gaps."""
    z = ((values - truth[:, None]) / errors).T
    found = np.where(limits[:, None], norm.cdf(limits[:, None] * z), norm.pdf(z) / errors[:, None])
    return np.where(np.isnan(z), 1.0, found)


@pytest.mark.parametrize(
    "case",
    [
        *("line", "limits gaps outliers", "log", "log_x limits", "curve limits gaps", "flat log"),
        *("cut x_limits", "soft given log", "curve soft x_limits", "cut_x", "flat curve log_x"),
        *("split", "share", "samples", "samples log", "groups shared", "error_scale x_scatter"),
    ],
)
def test_it_is_the_integral_over_the_true_values(case):
    rng, has = np.random.default_rng(0), set(case.split()).__contains__
    log_x, log_y = has("log") or has("log_x"), has("log")
    x = rng.normal(0, 0.5, N)
    x, y = (10**a if log else a for a, log in ((x, log_x), (rng.normal(0.8 * x, 0.3), log_y)))
    y = y + 4 * has("share")
    x_err, y_err = (0.25 * (a if log else np.ones(N)) for a, log in ((x, log_x), (y, log_y)))
    x_side, y_side = np.zeros((2, N))
    x_side[:4] = np.array([1, -1, 1, -1]) * (has("limits") or has("x_limits"))
    y_side[1:6] = np.array([1, 1, -1, -1, 1]) * has("limits")
    if has("gaps"):
        x[[5, 6]], y[[0, 7]] = np.nan, np.nan
    arguments = {"x": x, "y": y, "x_err": x_err, "y_err": y_err, "outliers": has("outliers")}
    arguments |= {"x_upper_limit": x_side > 0, "x_lower_limit": x_side < 0}
    arguments |= {"upper_limit": y_side > 0, "lower_limit": y_side < 0}
    arguments["log"] = ["x"] * log_x + ["y"] * log_y or None
    arguments["population"] = lrgs.Uniform() if has("flat") else lrgs.GaussianMixture(2)
    height = 0.1 + 4 * has("share")
    parameters = {"intercept": [height], "slope": [[0.8]], "scatter_cov": [[0.09]]}
    population = np.ones(len(XI))
    if not has("flat"):
        population = norm.pdf(XI[:, None], MEANS, WIDTHS) @ WEIGHTS
        parameters |= {"population_weight": WEIGHTS, "population_mean": MEANS[:, None]}
        parameters["population_cov"] = WIDTHS[:, None, None] ** 2
    if has("error_scale"):
        fitted = {"error_scale": {"y": pm.LogNormal.dist()}, "x_scatter": pm.HalfNormal.dist()}
        arguments["priors"] = lrgs.Priors(**fitted)
        parameters |= {"error_scale": [1, 1.5], "x_scatter": [0.2]}
        x_err, y_err = np.hypot(x_err, 0.2), 1.5 * y_err
    shift = np.zeros(N)
    if has("groups"):
        arguments |= {"groups": np.arange(N) % 2, "shared": [lrgs.SharedError("y", 0.2)]}
        arguments["priors"] = lrgs.Priors(y_scale=1)
        # Each group has an effect on its height, and then one on its mean x.
        parameters |= {"group_effect": [1, 0, -2, 0], "group_cov": [[0.01]], "shared_error": [0.5]}
        parameters["group_mean_cov"] = [[[1.0]]]
        shift = np.resize([0.1, -0.2], N) + 0.1
    true_x, true_y = 10**XI if log_x else XI, 10**ETA if log_y else ETA + 4 * has("share")
    of_x = of_measurements(x, x_err, x_side, true_x) * population
    of_y, passing = of_measurements(y - shift, y_err, y_side, true_y), np.ones((N, len(ETA)))
    if has("split"):
        arguments["y_err"] = lrgs.TwoSided(0.2, 0.3, center="split")
        e = true_y - y[:, None]
        of_y = norm.pdf(e / np.where(e < 0, 0.2, 0.3)) / 0.25
    if has("share"):
        arguments["y_err"], width = lrgs.Proportional(0.06 * y), 0.06 * abs(true_y) + 1e-9
        of_y = norm.pdf(y[:, None], true_y, width)
    if has("samples"):
        deviates = norm.ppf((rng.permutation(2000) + 0.5) / 2000)
        # Under a flat prior the draws' density is the likelihood.
        draws = y[:, None] * np.exp(0.2 * deviates) if log_y else y[:, None] + 0.25 * deviates
        arguments |= {"y": "y", "y_err": None, "samples": lrgs.Samples({"y": draws}, "flat")}
        of_y = stats.lognorm.pdf(true_y, 0.2, scale=y[:, None]) if log_y else of_y
    if has("cut") or has("soft"):
        limit, width = y - rng.uniform(0.2, 2, N) * y_err, y_err * has("soft")
        arguments["selection"] = lrgs.Threshold(limit, width, given=["x"] * has("given"))
        passing = norm.cdf((true_y - limit[:, None]) / np.hypot(y_err, width)[:, None])
        of_y = of_y * norm.cdf((y - limit) / width.clip(1e-9))[:, None]
    if has("cut_x"):
        arguments["selection"] = lrgs.Threshold(x.min(), 0.2, covariate="x")
    mean = 0.1 + 0.8 * XI
    if has("curve"):
        arguments["relation"] = lrgs.Polynomial(2)
        arguments["priors"] = lrgs.Priors(x_center=0, x_scale=1, y_center=0, y_scale=1)
        parameters["curve_coefficients"], mean = [[0.1, 0.8, -0.1]], mean - 0.1 * XI**2
    scatter = norm.pdf(ETA, mean[:, None], 0.3)
    if has("outliers"):
        own = {"fraction": 0.2, "scale": 4.0, "offset": [0.5], "floor": [0.1]}
        parameters |= {f"outlier_{name}": value for name, value in own.items()}
        width = 4 * np.sqrt(lrgs.priors.OUTLIER_CORE_SHARE * 0.09 + 0.01)
        scatter = 0.8 * scatter + 0.2 * norm.pdf(ETA, mean[:, None] + 0.5, width)
    joint = of_x @ scatter
    expected = np.log((joint * of_y).sum(axis=1) / (joint * passing).sum(axis=1))
    summed = log_x or any(map(has, ("split", "share", "samples")))
    found = ours(lrgs.model(**arguments), **parameters)
    assert np.sqrt(np.mean((found - expected) ** 2)) < (SUMS if summed else QUADRATURE)


@pytest.mark.parametrize("drawn", [False, True])
def test_x_and_y_that_are_measured_together_under_log(drawn):
    rng, xi, eta = np.random.default_rng(0), XI[::2, None], ETA[::2]
    x = rng.normal(0, 0.5, N)
    y, corr = 10 ** rng.normal(0.8 * x, 0.3), np.array([[1, 0.7], [0.7, 1]])
    arguments = {"x": x, "y": y, "x_err": 0.25, "y_err": 0.2 * y, "corr": 0.7}
    if drawn:
        u, v = stats.qmc.MultivariateNormalQMC([0, 0], corr, seed=0).random(2048).T
        draws = {"x": x[:, None] + 0.25 * u, "y": y[:, None] * np.exp(0.4 * v)}
        arguments = {"x": "x", "y": "y", "samples": lrgs.Samples(draws, "flat")}
    model = lrgs.model(**arguments, log="y", population=ONE)
    line = {"intercept": [0], "slope": [[0.8]], "scatter_cov": [[0.09]]}
    found = ours(model, **line, population_mean=[[0]], population_cov=[[[0.25]]])
    population, expected = norm.pdf(xi, 0, 0.5), []
    for a, b in zip(x, y, strict=True):
        u, v, width = (xi - a) / 0.25, (10**eta / b - 1) / 0.2, 0.2 * b
        if drawn:
            v, width = np.log(10**eta / b) / 0.4, 0.4 * 10**eta
        of_x = population * norm.pdf(u)
        of_y = norm.pdf(v, 0.7 * u, 0.51**0.5) / width * norm.pdf(eta, 0.8 * xi, 0.3)
        expected.append(np.log((of_x * of_y).sum() * (eta[1] - eta[0]) / of_x.sum()))
    assert np.sqrt(np.mean((found - expected) ** 2)) < SUMS


def test_several_responses_with_correlated_errors_limits_and_a_cut():
    rng = np.random.default_rng(0)
    table, errors = rng.normal(size=(N, 4)), 0.05 * (np.eye(4) + 0.5)
    upper = np.arange(N)[:, None] % [2, 3, 99] == [0, 0, -1]
    cut = lrgs.Threshold(table[:, 3].max() + 0.1, response=2, side="below", given=[])
    x, y = table[:, 0], table[:, 1:]
    model = lrgs.model(x, y, cov=errors, upper_limit=upper, selection=cut, population=ONE)
    slope, scatter = np.array([1, 0.5, -0.3]), 0.3 * (np.eye(3) + 1)
    line = {"intercept": np.zeros(3), "slope": slope[:, None], "scatter_cov": scatter}
    found = ours(model, **line, population_mean=[[0]], population_cov=[[[1]]])
    cov = np.outer(np.r_[1, slope], np.r_[1, slope]) + np.pad(scatter, (1, 0)) + errors

    def log_chance(row, seen, below):
        gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, below)]).T
        left = cov[np.ix_(below, below)] - gain @ cov[np.ix_(seen, below)]
        total = stats.multivariate_normal.logpdf(row[seen], cov=cov[np.ix_(seen, seen)])
        if not len(below):
            return total
        return total + stats.multivariate_normal.logcdf(row[below], gain @ row[seen], left)

    for row, limited, own in zip(table, np.c_[np.zeros(N, bool), upper], found, strict=True):
        whole = log_chance(row, np.flatnonzero(~limited), np.flatnonzero(limited))
        passing = log_chance(np.r_[row[:3], cut.limit], [0], [3])
        assert own == pytest.approx(whole - passing, abs=QUADRATURE)


@pytest.mark.parametrize(("count", "tolerance"), [(2, QUADRATURE), (3, QUADRATURE), (5, SUMS)])
def test_the_chance_of_passing_several_limits(count, tolerance):
    rng, z = np.random.default_rng(0), np.linspace(-15, 15, 3001)
    # With one common factor it is a single integral.
    mean, loading = rng.uniform(-4, 3, (count, 50)), rng.uniform(-0.9, 0.9, (count, 50))
    cov = np.where(np.eye(count)[..., None], 1.0, loading * loading[:, None])
    sigmas = (mean[..., None] + loading[..., None] * z) / np.sqrt(1 - loading**2)[..., None]
    expected = special.logsumexp(norm.logcdf(sigmas).sum(axis=0) + norm.logpdf(z), 1, b=0.01)
    np.testing.assert_allclose(log_orthant(mean, cov), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("relation", [None, lrgs.Polynomial(2)])
@pytest.mark.parametrize("share", [0, 0.1])
def test_under_uniform_the_log_likelihood_is_free_of_the_unit_of_x(share, relation):
    rng = np.random.default_rng(0)
    x, y = 10 ** rng.normal(1, 0.4, N), rng.normal(size=N)
    true_x = np.log10(x) + np.linspace(-0.4, 0.4, 401)[:, None] * (share > 0)
    weight = special.softmax(norm.logpdf(x, 10**true_x, 0.1 * x), axis=0)
    expected = np.log((weight * norm.pdf(y, 0.5 * true_x, 1.0)).sum(axis=0))
    for unit in (1, 0.01):
        priors = lrgs.Priors(x_center=np.log10(unit), x_scale=1, y_center=0, y_scale=1)
        options = {"population": lrgs.Uniform(), "relation": relation, "priors": priors}
        model = lrgs.model(unit * x, y, x_err=share * unit * x, y_err=0.6, log="x", **options)
        point = {"intercept": [-0.5 * np.log10(unit)], "slope": [[0.5]]}
        point = {"curve_coefficients": [[0, 0.5, 0]]} if relation else point
        point = {name: np.array(a, float) for name, a in point.items()}
        found = log_density(model)(point | {"scatter_cov": np.array([[0.64]])})
        np.testing.assert_allclose(found, expected, rtol=0, atol=SUMS if share else 1e-9)


def has_no_true_values(features):
    own = {"the exact process", "a curve of one's own"}.isdisjoint(features)
    curved = {"a parabola", "a broken line", "a scatter trend"} & set(features)
    return accepted(features) and own and not (curved and "several covariates" in features)


@pytest.mark.parametrize("features", cover_each(has_no_true_values), ids=describe)
def test_every_feature_has_a_finite_one(features):
    model = (table := table_with(features)).model()
    drawn = random_parameters(np.random.default_rng(0), model, table)
    likelihood = model["measured"].owner.op.dist.likelihood
    # Free scatters are set against any common one.
    values = {"scatter_cov": np.eye(likelihood.spec.table.m)} | {
        n: a.values for n, a in drawn.items()
    }
    found = ours(model, **values)
    unseen = likelihood.spec.table.missing[:, likelihood.spec.table.p :].all(axis=1)
    assert np.isfinite(found).all() and found[~unseen].all()
    np.testing.assert_allclose(found[unseen], 0, atol=2 * SUMS)


def test_under_the_process_a_point_joins_the_clusters_of_the_others():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, N))
    model = lrgs.model(x, y, x_err=0.5, y_err=0.4, population=lrgs.DirichletProcess())
    idata = lrgs.sample(model, 50, chains=1, progressbar=False, random_seed=1)
    last = {name: np.squeeze(a.values[0, -1]) for name, a in idata.posterior.items()}
    grid = np.linspace(-30, 30, 6001)
    base = last["concentration"] * norm.pdf(grid, last["base_mean"], last["base_cov"] ** 0.5) / 100
    weight = np.hstack([1 - np.eye(N), np.tile(base, (N, 1))])
    true_x = np.r_[last["x_true"], grid]
    weight *= norm.pdf(x[:, None], true_x, 0.5)
    mean, width = last["intercept"] + last["slope"] * true_x, np.hypot(last["scatter"], 0.4)
    expected = (weight * norm.pdf(y[:, None], mean, width)).sum(axis=1) / weight.sum(axis=1)
    np.testing.assert_allclose(log_likelihood_given_x(read_fit(idata))[-1], np.log(expected))


@pytest.mark.parametrize("path", sorted((HERE / "saved").glob("*.nc")), ids=lambda path: path.stem)
def test_results_of_earlier_releases_have_one(path, monkeypatch):
    monkeypatch.setattr("pymc_lrgs.results.compare_fits._LEAST_DRAWS", 1)
    fit = read_fit(az.from_netcdf(path), draws=3)
    found = log_likelihood_given_x(fit)
    assert found.shape == (fit.n_draws, fit.spec.table.n) and np.isfinite(found).all()
