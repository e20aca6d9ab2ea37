"""The likelihood of y given the measured x, against integrals that share no code with it."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from scipy.stats import norm
from support.features import accepted, describe, table_with
from support.fitting import ONE
from support.graphs import log_density
from support.pairs import cover_each
from support.paths import TESTS
from support.random_parameters import random_parameters

import pymc_lrgs as lrgs
from pymc_lrgs.fitted.given_covariates import GivenCovariates
from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.parts.scatter.priors import OUTLIER_CORE_SHARE
from pymc_lrgs.results.compare_fits import log_likelihood_given_x
from pymc_lrgs.storage import read_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables

N = 16
XI = np.linspace(-4, 4, 801)  # true covariates, in the units of the fit
ETA = np.linspace(-7, 7, 1401)  # true responses
# The population's two components.
WEIGHTS = np.array([0.3, 0.7])
MEANS = np.array([-0.4, 0.3])
WIDTHS = np.array([0.3, 0.5])
QUADRATURE = 2e-3  # the accuracy of the rule for a second limit, and of a curve's grid
SUMS = 0.02  # that of sums of normals, which are fitted to a mean square misfit of 0.0004


def ours(model, **parameters):
    """Give the package's (n,) log likelihoods."""
    given = GivenCovariates(distribution_of(model["measured"]).likelihood.spec)
    one_draw = {name: np.array([value], float) for name, value in parameters.items()}
    return given.log_likelihood(one_draw)[0]


def rms(differences):
    return np.sqrt(np.mean(differences**2))


def of_measurements(values, errors, limits, truth):
    """Give the (n, grid) likelihoods of detections, limits and gaps."""
    z = ((values - truth[:, None]) / errors).T
    of_limits = norm.cdf(limits[:, None] * z)
    of_detections = norm.pdf(z) / errors[:, None]
    return np.where(np.isnan(z), 1.0, np.where(limits[:, None], of_limits, of_detections))


class Case:
    """A model with some features, and each factor of its likelihood on the grids XI and ETA.

    Each method adds to the model's ``arguments`` and ``parameters``, and gives one factor.
    """

    def __init__(self, features):
        self.rng = np.random.default_rng(0)
        self.features = features
        self.log_y = "log" in features
        self.log_x = self.log_y or "log_x" in features
        self.height = 4.0 if "share" in features else 0.0  # a share needs positive values

        x = self.rng.normal(0, 0.5, N)
        y = self.rng.normal(0.8 * x, 0.3) + self.height
        self.x = 10**x if self.log_x else x
        self.y = 10**y if self.log_y else y
        self.x_err = 0.25 * self.x if self.log_x else np.full(N, 0.25)
        self.y_err = 0.25 * self.y if self.log_y else np.full(N, 0.25)
        self.true_x = 10**XI if self.log_x else XI
        self.true_y = 10**ETA if self.log_y else ETA + self.height

        self.x_side = np.zeros(N)
        self.y_side = np.zeros(N)
        if features & {"limits", "x_limits"}:
            self.x_side[:4] = [1, -1, 1, -1]
        if "limits" in features:
            self.y_side[1:6] = [1, 1, -1, -1, 1]
        if "gaps" in features:
            self.x[[5, 6]] = np.nan
            self.y[[0, 7]] = np.nan

        self.arguments = {
            "x": self.x,
            "y": self.y,
            "x_err": self.x_err,
            "y_err": self.y_err,
            "x_upper_limit": self.x_side > 0,
            "x_lower_limit": self.x_side < 0,
            "upper_limit": self.y_side > 0,
            "lower_limit": self.y_side < 0,
        }
        if self.log_x:
            self.arguments["log"] = ["x", "y"] if self.log_y else ["x"]
        self.parameters = {
            "intercept": [0.1 + self.height],
            "slope": [[0.8]],
            "scatter_cov": [[0.09]],
        }
        if "error_scale" in features:
            self._fit_errors()

    def _fit_errors(self):
        self.arguments["priors"] = lrgs.Priors(
            error_scale={"y": pm.LogNormal.dist()}, x_scatter=pm.HalfNormal.dist()
        )
        self.parameters |= {"error_scale": [1, 1.5], "x_scatter": [0.2]}
        self.x_err = np.hypot(self.x_err, 0.2)
        self.y_err = 1.5 * self.y_err

    def population(self):
        """Give p(xi)."""
        if "flat" in self.features:
            self.arguments["population"] = lrgs.Uniform()
            return np.ones(len(XI))
        self.arguments["population"] = lrgs.GaussianMixture(2)
        self.parameters |= {
            "population_weight": WEIGHTS,
            "population_mean": MEANS[:, None],
            "population_cov": WIDTHS[:, None, None] ** 2,
        }
        return norm.pdf(XI[:, None], MEANS, WIDTHS) @ WEIGHTS

    def of_x(self):
        """Give p(x | xi), as (n, xi)."""
        return of_measurements(self.x, self.x_err, self.x_side, self.true_x)

    def _effects(self):
        """Give what groups and a shared error add to y."""
        if "groups" not in self.features:
            return 0.0
        self.arguments |= {
            "groups": np.arange(N) % 2,
            "shared": [lrgs.SharedError("y", 0.2)],
            "priors": lrgs.Priors(y_scale=1),
        }
        self.parameters |= {
            "group_effect": [1, 0, 0.1, -2, 0, 0.1],  # on each group's height, mean x and width
            "group_cov": [[0.01]],
            "group_mean_cov": [[[1.0]]],
            "group_width_cov": [[0.01]],  # so that the log width is 0.1 * 0.1 - 0.01
            "shared_error": [0.5],
        }
        return np.resize([0.1, -0.2], N) + 0.5 * 0.2

    def of_y(self):
        """Give p(y | eta), as (n, eta)."""
        y = self.y[:, None]
        if "split" in self.features:
            self.arguments["y_err"] = lrgs.TwoSided(0.2, 0.3, center="split")
            error = self.true_y - y
            return norm.pdf(error / np.where(error < 0, 0.2, 0.3)) / 0.25
        if "share" in self.features:
            self.arguments["y_err"] = lrgs.Proportional(0.06 * self.y)
            return norm.pdf(y, self.true_y, 0.06 * abs(self.true_y) + 1e-9)
        if "samples" in self.features:
            # Under a flat prior the draws' density is the likelihood.
            deviates = norm.ppf((self.rng.permutation(2000) + 0.5) / 2000)
            draws = y * np.exp(0.2 * deviates) if self.log_y else y + 0.25 * deviates
            samples = lrgs.Samples({"y": draws}, "flat")
            self.arguments |= {"y": "y", "y_err": None, "samples": samples}
            if self.log_y:
                return stats.lognorm.pdf(self.true_y, 0.2, scale=y)
        return of_measurements(self.y - self._effects(), self.y_err, self.y_side, self.true_y)

    def selection(self):
        """Give P(selected | y) as (n, 1), and P(selected | eta) as (n, eta)."""
        if "cut_x" in self.features:
            self.arguments["selection"] = lrgs.Threshold(self.x.min(), 0.2, covariate="x")
        if not self.features & {"cut", "soft"}:
            return 1.0, 1.0
        limit = self.y - self.rng.uniform(0.2, 2, N) * self.y_err
        width = self.y_err if "soft" in self.features else np.zeros(N)
        given = ["x"] if "given" in self.features else []
        self.arguments["selection"] = lrgs.Threshold(limit, width, given=given)
        given_y = norm.cdf((self.y - limit) / width.clip(1e-9))
        given_eta = norm.cdf(self.true_y, limit[:, None], np.hypot(self.y_err, width)[:, None])
        return given_y[:, None], given_eta

    def relation(self):
        """Give p(eta | xi), as (xi, eta)."""
        mean = 0.1 + 0.8 * XI[:, None]
        if "curve" in self.features:
            self.arguments["relation"] = lrgs.Polynomial(2)
            self.arguments["priors"] = lrgs.Priors(x_center=0, x_scale=1, y_center=0, y_scale=1)
            self.parameters["curve_coefficients"] = [[0.1, 0.8, -0.1]]
            mean = mean - 0.1 * XI[:, None] ** 2
        core = norm.pdf(ETA, mean, 0.3)
        if "outliers" not in self.features:
            return core
        self.arguments["outliers"] = True
        self.parameters |= {
            "outlier_fraction": 0.2,
            "outlier_scale": 4.0,
            "outlier_offset": [0.5],
            "outlier_floor": [0.1],
        }
        width = 4 * np.sqrt(OUTLIER_CORE_SHARE * 0.09 + 0.01)
        return 0.8 * core + 0.2 * norm.pdf(ETA, mean + 0.5, width)


@pytest.mark.parametrize(
    "features",
    [
        *("line", "limits gaps outliers", "log", "log_x limits", "curve limits gaps", "flat log"),
        *("cut x_limits", "soft given log", "curve soft x_limits", "cut_x", "flat curve log_x"),
        *("split", "share", "samples", "samples log", "groups shared", "error_scale x_scatter"),
    ],
)
def test_it_is_the_integral_over_the_true_values(features):
    case = Case(set(features.split()))
    x_and_eta = (case.of_x() * case.population()) @ case.relation()  # p(x, eta), as (n, eta)
    of_y = case.of_y()
    selected_given_y, selected_given_eta = case.selection()
    numerator = (x_and_eta * of_y * selected_given_y).sum(axis=1)
    denominator = (x_and_eta * selected_given_eta).sum(axis=1)

    actual = ours(lrgs.model(**case.arguments), **case.parameters)
    uses_sums = case.log_x or case.features & {"split", "share", "samples"}
    assert rms(actual - np.log(numerator / denominator)) < (SUMS if uses_sums else QUADRATURE)


@pytest.mark.parametrize("drawn", [False, True])
def test_x_and_y_that_are_measured_together_under_log(drawn):
    rng = np.random.default_rng(0)
    xi = XI[::2, None]
    eta = ETA[::2]
    x = rng.normal(0, 0.5, N)
    y = 10 ** rng.normal(0.8 * x, 0.3)
    corr = np.array([[1, 0.7], [0.7, 1]])
    arguments = {"x": x, "y": y, "x_err": 0.25, "y_err": 0.2 * y, "corr": 0.7}
    if drawn:
        u, v = stats.qmc.MultivariateNormalQMC([0, 0], corr, seed=0).random(2048).T
        draws = {"x": x[:, None] + 0.25 * u, "y": y[:, None] * np.exp(0.4 * v)}
        arguments = {"x": "x", "y": "y", "samples": lrgs.Samples(draws, "flat")}
    model = lrgs.model(**arguments, log="y", population=ONE)
    line = {"intercept": [0], "slope": [[0.8]], "scatter_cov": [[0.09]]}
    actual = ours(model, **line, population_mean=[[0]], population_cov=[[[0.25]]])
    population = norm.pdf(xi, 0, 0.5)
    expected = []
    for measured_x, measured_y in zip(x, y, strict=True):
        # The errors as standard normals u and v, and the width that makes v's density one of y.
        u = (xi - measured_x) / 0.25
        if drawn:
            v = np.log(10**eta / measured_y) / 0.4
            width = 0.4 * 10**eta
        else:
            v = (10**eta / measured_y - 1) / 0.2
            width = 0.2 * measured_y
        of_x = population * norm.pdf(u)
        of_y = norm.pdf(v, 0.7 * u, 0.51**0.5) / width * norm.pdf(eta, 0.8 * xi, 0.3)
        expected.append(np.log((of_x * of_y).sum() * (eta[1] - eta[0]) / of_x.sum()))
    assert rms(actual - expected) < SUMS


def test_several_responses_with_correlated_errors_limits_and_a_cut():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(N, 4))
    errors = 0.05 * (np.eye(4) + 0.5)
    upper = np.arange(N)[:, None] % [2, 3, 99] == [0, 0, -1]
    cut = lrgs.Threshold(table[:, 3].max() + 0.1, response=2, side="below", given=[])
    x = table[:, 0]
    y = table[:, 1:]
    model = lrgs.model(x, y, cov=errors, upper_limit=upper, selection=cut, population=ONE)
    slope = np.array([1, 0.5, -0.3])
    scatter = 0.3 * (np.eye(3) + 1)
    line = {"intercept": np.zeros(3), "slope": slope[:, None], "scatter_cov": scatter}
    actual = ours(model, **line, population_mean=[[0]], population_cov=[[[1]]])
    cov = np.outer(np.r_[1, slope], np.r_[1, slope]) + np.pad(scatter, (1, 0)) + errors

    def log_chance(row, seen, below):
        gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, below)]).T
        left = cov[np.ix_(below, below)] - gain @ cov[np.ix_(seen, below)]
        log_density = stats.multivariate_normal.logpdf(row[seen], cov=cov[np.ix_(seen, seen)])
        if not len(below):
            return log_density
        return log_density + stats.multivariate_normal.logcdf(row[below], gain @ row[seen], left)

    for row, limited, of_point in zip(table, np.c_[np.zeros(N, bool), upper], actual, strict=True):
        whole = log_chance(row, np.flatnonzero(~limited), np.flatnonzero(limited))
        passing = log_chance(np.r_[row[:3], cut.limit], [0], [3])
        assert of_point == pytest.approx(whole - passing, abs=QUADRATURE)


@pytest.mark.parametrize("relation", [None, lrgs.Polynomial(2)])
@pytest.mark.parametrize("share", [0, 0.1])
def test_under_uniform_the_log_likelihood_is_free_of_the_unit_of_x(share, relation):
    rng = np.random.default_rng(0)
    x = 10 ** rng.normal(1, 0.4, N)
    y = rng.normal(size=N)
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
        actual = log_density(model)(point | {"scatter_cov": np.array([[0.64]])})
        np.testing.assert_allclose(actual, expected, rtol=0, atol=SUMS if share else 1e-9)


def has_no_true_values(features):
    integrated_out = {"the exact process", "a curve of one's own"}.isdisjoint(features)
    curved = {"a parabola", "a broken line", "a scatter trend"} & set(features)
    return (
        accepted(features) and integrated_out and not (curved and "several covariates" in features)
    )


@pytest.mark.parametrize("features", cover_each(has_no_true_values), ids=describe)
def test_every_feature_has_a_finite_one(features):
    table = table_with(features)
    model = table.model()
    drawn = random_parameters(np.random.default_rng(0), model, table)
    fitted = distribution_of(model["measured"]).likelihood.spec.table
    values = {"scatter_cov": np.eye(fitted.m)}  # free scatters are set against any common one
    values |= {name: array.values for name, array in drawn.items()}
    actual = ours(model, **values)
    unseen = fitted.missing[:, fitted.p :].all(axis=1)
    assert np.isfinite(actual).all() and actual[~unseen].all()
    np.testing.assert_allclose(actual[unseen], 0, atol=2 * SUMS)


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
    mean = last["intercept"] + last["slope"] * true_x
    width = np.hypot(last["scatter"], 0.4)
    expected = (weight * norm.pdf(y[:, None], mean, width)).sum(axis=1) / weight.sum(axis=1)
    np.testing.assert_allclose(log_likelihood_given_x(read_fit(idata))[-1], np.log(expected))


@pytest.mark.parametrize("path", sorted((TESTS / "saved").glob("*.nc")), ids=lambda path: path.stem)
def test_results_of_earlier_releases_have_one(path, monkeypatch):
    monkeypatch.setattr("pymc_lrgs.results.compare_fits._LEAST_DRAWS", 1)
    fit = read_fit(az.from_netcdf(path), draws=3)
    actual = log_likelihood_given_x(fit)
    assert actual.shape == (fit.n_draws, fit.spec.table.n) and np.isfinite(actual).all()
