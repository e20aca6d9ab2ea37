"""Errors as catalogues make them: grown with the value, lopsided, correlated, or as samples.

Each density is compared with a quadrature of the exact likelihood, and each kind of catalogue is
simulated at a size that would show a bias.
"""

from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from graphs import log_density
from scipy import special, stats
from support import ONE, SIGMAS, assert_converged, assert_moments, fit, nuts, sigmas_off

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.parts.errors.rows import error_mixture_of
from pymc_lrgs.reading import assemble
from pymc_lrgs.storage import read_fit
from validation import catalogues

pytestmark = pytest.mark.filterwarnings("ignore:.*follow the measured values")

N, SCATTER, SPREAD = 24, 0.15, 0.3
# The root mean square error of a point's log density. Each of its two sums follows its likelihood
# to about 1%, and a joint one to the 7% beyond which the user is told.
ALONE, JOINT = 0.025, 0.07


def assert_follows(found, expected, accuracy):
    assert np.sqrt(np.mean((found - expected) ** 2)) < accuracy


class Line:
    """True values about y = x, on a grid and as a sample. Under ``log`` they are near 10."""

    def __init__(self, log):
        self.log, self.rng, self.centre = log, np.random.default_rng(0), 1.0 if log else 2.0
        grid = self.centre + np.linspace(-1.9, 1.9, 500)
        self.mass = stats.norm.pdf(grid[:, None], self.centre, SPREAD)
        self.mass = self.mass * stats.norm.pdf(grid, grid[:, None], SCATTER) * np.diff(grid)[0] ** 2
        x = self.rng.normal(self.centre, SPREAD, N)
        true = grid, x, self.rng.normal(x, SCATTER)
        self.grid, self.x, self.y = (10**each if log else each for each in true)

    def log_density(self, x, y, parameters=None, **options):
        model = lrgs.model(x, y, log=self.log, population=ONE, **options)
        line = {"intercept": [0.0], "slope": [[1.0]], "scatter_cov": [[SCATTER**2]]}
        line |= {"population_mean": [[self.centre]], "population_cov": [[[SPREAD**2]]]}
        return log_density(model)(line | (parameters or {}))

    def exact(self, of_x, of_y):
        """From each point's likelihoods, as (point, grid)."""
        return np.log((of_x @ self.mass * of_y).sum(axis=1))


def growing(t, value, error, power, floor):
    """The standard deviation at each true value, as (point, grid)."""
    value, error = value[:, None], error[:, None]
    return np.sqrt(floor**2 + (error**2 - floor**2) * (t / value) ** (2 * power))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("kind", ["detections", "limits", "selection"])
@pytest.mark.parametrize(("power", "share", "floor"), [(1, 0.2, 0), (0.5, 0.3, 0.1)])
def test_proportional_errors_match_quadrature(log, kind, power, share, floor):
    line = Line(log)
    t, quoted = (
        line.grid,
        lambda v: np.hypot(floor, share * line.grid[250] ** (1 - power) * v**power),
    )
    x, y = (line.rng.normal(true, quoted(true)).clip(0.1) for true in (line.x, line.y))
    side = np.resize([0, 1, -1], N) * (kind == "limits")
    of_x, of_y = (stats.norm(t, growing(t, v, quoted(v), power, floor)) for v in (x, y))
    either = of_y.pdf(y[:, None]), of_y.cdf(y[:, None]), of_y.sf(y[:, None])
    expected = line.exact(of_x.pdf(x[:, None]), np.array(either)[side, np.arange(N)])
    options = {
        f"{n}_err": lrgs.Proportional(quoted(v), power, floor)
        for n, v in zip("xy", (x, y), strict=True)
    }
    if kind == "selection":
        options["selection"] = lrgs.Threshold(limit := 0.99 * y.min(), given=[])
        expected -= line.exact(np.ones((N, len(t))), of_y.sf(limit))
    found = line.log_density(x, y, upper_limit=side > 0, lower_limit=side < 0, **options)
    assert_follows(found, expected, ALONE)


def form_of(y, error):
    return assemble(np.arange(len(y)), y, y_err=error).table.raw.forms[1]


@pytest.mark.parametrize("background", [0, 0.3, 9, 9.02])
def test_every_net_count_has_the_variance_of_its_true_value(background):
    gross, truth = np.arange(40.0), np.array([[0.5], [4], [30]])
    form = form_of(gross - background, lrgs.Proportional(gross**0.5, 0.5, background**0.5))
    np.testing.assert_allclose(form.sigma(truth) ** 2, background + truth + 0 * gross)


@pytest.mark.parametrize("background", [0, 9])
def test_count_rates_keep_the_growth_of_their_own_exposures(background):
    gross, exposure = np.arange(40.0), np.resize([1, 5, 20, 2], 40)
    errors = np.sqrt(gross if background else gross.clip(1)) / exposure
    error = lrgs.Proportional(errors, 0.5, background**0.5 / exposure)
    form = form_of((gross - background) / exposure, error)
    np.testing.assert_allclose(
        (form.sigma(np.array(3.0)) * exposure) ** 2, background + 3 * exposure
    )


@pytest.mark.parametrize("power", [0.5, 0.7, 1])
@pytest.mark.parametrize("below_zero", [np.abs, lambda y: y.clip(0)], ids=["size", "clipped"])
def test_faint_rows_grow_as_bright_ones_do(power, below_zero):
    y = np.arange(-4, 20, 0.5)
    form = form_of(y, lrgs.Proportional(np.hypot(2, 0.3 * below_zero(y) ** power), power, 2))
    np.testing.assert_allclose(form.sigma(np.array(8.0)), np.hypot(2, 0.3 * 8**power))


def test_net_counts_match_quadrature():
    line, background = Line(log=True), 9
    gross = np.r_[0, 4, 8, 9, 10, line.rng.poisson(line.y + background)[5:]]
    net, error = gross - background, lrgs.Proportional(gross**0.5, 0.5, 3)
    of_y = stats.norm.pdf(net[:, None], line.grid, np.sqrt(line.grid + background))
    expected = line.exact(stats.norm.pdf(line.grid, line.x[:, None], 0.6), of_y)
    assert_follows(line.log_density(line.x, net, x_err=0.6, y_err=error), expected, ALONE)


def shifted_log(t, value, minus, plus):
    ratio = plus / minus
    return np.log((1 + (t - value[:, None]) * (ratio - 1) / plus).clip(1e-30)) / np.log(ratio)


@pytest.mark.parametrize("limits", [False, True])
@pytest.mark.parametrize("kind", ["sides 1.1", "sides 1.6", "bright", "faint", "proportional"])
def test_correlated_errors_match_quadrature(kind, limits):
    line, rho = Line(log=not kind.startswith("sides")), 0.8
    t, size = line.grid, {"bright": 0.6, "faint": 5.0}.get(kind, 0.15)
    noise = line.rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], N).T
    values = [line.x, line.y] + size * noise * ([line.x, line.y] if kind == "proportional" else 1)
    flags = limits & (np.arange(N) % 2 == 0) & (values[1] > 0)
    if kind == "proportional":
        errors = [lrgs.Proportional(size * v) for v in values]
        z, log_units = [(t - v[:, None]) / (size * t) for v in values], [np.log(size * t)] * 2
    elif line.log:
        errors, z, log_units = (
            [size] * 2,
            [(t - v[:, None]) / size for v in values],
            [np.log(size)] * 2,
        )
    else:
        sides = size, size * float(kind.split()[1])
        errors, z = (
            [lrgs.TwoSided(*sides, "median")] * 2,
            [shifted_log(t, v, *sides) for v in values],
        )
        tilt = np.log(sides[1] / sides[0])
        log_units = [np.log(tilt * sides[1] / np.expm1(tilt)) + tilt * each for each in z]
    expected, width = [], np.sqrt(1 - rho**2)
    for i in range(N):
        x_unit, y_unit = (np.broadcast_to(each, z[0].shape)[i] for each in log_units)
        rest = (z[1][i] - rho * z[0][i, :, None]) / width
        of_y = (
            special.log_ndtr(-rest)
            if flags[i]
            else stats.norm.logpdf(rest) - np.log(width) - y_unit
        )
        of_x = stats.norm.logpdf(z[0][i]) - x_unit
        expected.append(special.logsumexp(of_x[:, None] + of_y, b=line.mass))
    found = line.log_density(*values, x_err=errors[0], y_err=errors[1], corr=rho, upper_limit=flags)
    assert_follows(found, expected, JOINT)


def test_the_smooth_shape_falls_by_one_half_at_each_end_and_a_side_of_zero_is_split():
    sides = lrgs.TwoSided([0.1, 0.3, 0.0], [0.25, 0.2, 0.2])
    model = lrgs.model([0, 1, 2], [0, 2, 1], y_err=sides)
    form, values = (
        distribution_of(model["measured"]).likelihood.spec.table.raw.forms[1],
        np.zeros(3),
    )
    low, peak, high, far = form.log_likelihood(
        np.array([-form.minus, values, form.plus, 3 * form.plus]), values
    )
    np.testing.assert_allclose(np.r_[low[:2], high] - np.r_[peak[:2], peak], -0.5, atol=0.02)
    z = np.log([1 + 3 * 1.5, 1e-300]) / np.log([2.5, 2 / 3])
    assert far[0] - peak[0] == pytest.approx(-(z[0] ** 2) / 2) and far[1] - peak[1] < -100
    assert far[2] - peak[2] == pytest.approx(-4.5, abs=0.1)


@pytest.mark.parametrize("cut", [False, True])
def test_errors_in_dex_that_are_printed_in_linear_units_are_errors_in_dex(cut):
    line, dex = Line(log=True), np.linspace(0.1, 0.3, N)
    sides = lrgs.TwoSided(line.y * (1 - 10**-dex), line.y * (10**dex - 1))
    selection = lrgs.Threshold(0.9 * line.y.min(), given=[]) if cut else None
    found = line.log_density(line.x, line.y, x_err=0.3, y_err=sides, selection=selection)
    of_y = stats.norm(np.log10(line.grid), dex[:, None])
    expected = line.exact(
        stats.norm.pdf(line.grid, line.x[:, None], 0.3), of_y.pdf(np.log10(line.y)[:, None])
    )
    if cut:
        expected -= line.exact(np.ones((N, 500)), of_y.sf(np.log10(selection.limit)))
    assert_follows(found, expected - np.log(np.log(10) * line.y), ALONE)


def one_figure(numbers):
    return np.array([float(f"{each:.1g}") for each in numbers])


@pytest.mark.parametrize("rounded", [one_figure, partial(np.round, decimals=1)])
@pytest.mark.parametrize(("power", "size"), [(1, 0.12), (1, 0.23), (1, 0.5), (0.5, 0.5), (0, 0.2)])
def test_rounded_sides_grow_as_the_same_power(rounded, power, size):
    y = 10 ** np.random.default_rng(0).exponential(0.29, 1000)
    if power == 1:
        minus, plus = -y * np.expm1(-size), y * np.expm1(size)
    else:
        ends = (y ** (1 - power) + (1 - power) * size * np.array([[-1], [1]])) ** (1 / (1 - power))
        minus, plus = y - ends[0], ends[1] - y + 0.1 * (power == 0)
    assert getattr(form_of(y, lrgs.TwoSided(rounded(minus), rounded(plus))), "power", 0) == power


def test_sides_that_differ_by_chance_do_not_grow_and_an_unusual_power_is_kept():
    rng = np.random.default_rng(0)
    y = 10 ** rng.uniform(0, 2, 1000)
    assert not hasattr(form_of(y, lrgs.TwoSided(*y * rng.uniform(0.1, 0.15, (2, 1000)))), "power")
    cubes = lrgs.TwoSided(y**3 - (y - 0.02) ** 3, (y + 0.02) ** 3 - y**3)
    assert form_of(y**3, cubes).power == pytest.approx(2 / 3, abs=1e-3)


def normal_draws(count, cov):
    """Draws that have the normal's moments exactly, so that no Monte Carlo error is left."""
    z = special.ndtri(stats.qmc.Sobol(len(cov), seed=0).random(count))
    z = (z - z.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(z.T, bias=True))).T
    return z @ np.linalg.cholesky(cov).T


@pytest.mark.parametrize("prior", ["flat", "informative"])
def test_normal_draws_are_the_same_errors_as_a_covariance(prior):
    line, cov = Line(log=False), np.array([[0.04, 0.03], [0.03, 0.0625]])
    means, posterior = np.column_stack([line.x, line.y]), cov
    if prior == "informative":
        posterior = np.linalg.inv(np.linalg.inv(cov) + np.eye(2) / 0.5**2)
        means = (means @ np.linalg.inv(cov) + 2.2 / 0.5**2) @ posterior
    draws = means[:, None] + normal_draws(1024, posterior)
    stated = "flat" if prior == "flat" else stats.norm.logpdf(draws, 2.2, 0.5).sum(axis=-1)
    samples = lrgs.Samples({"x": draws[..., 0], "y": draws[..., 1]}, stated)
    change = [
        np.subtract(*(line.log_density(*given, {"slope": [[b]]}, **errors) for b in (1, 0.9)))
        for given, errors in ((("x", "y"), {"samples": samples}), ((line.x, line.y), {"cov": cov}))
    ]
    np.testing.assert_allclose(*change, atol=1e-6)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("prior", ["flat", "log"])
def test_ragged_weighted_draws_with_two_peaks_match_quadrature(log, prior):
    line = Line(log)

    def likelihood(t):
        return sum(
            w * stats.norm.pdf(t, k * line.y[:, None], 0.05 * line.y[:, None])
            for w, k in ((2, 1), (1, 1.3))
        )

    # The draws are an even grid, and their weights make it the posterior.
    draws = line.y[:, None] * np.linspace(0.7, 1.6, 3000)
    weights = likelihood(draws) / (draws if prior == "log" else 1)
    rows = [np.s_[i, :: 1 + i % 2] for i in range(N)]
    samples = lrgs.Samples({"y": [draws[r] for r in rows]}, prior, [weights[r] for r in rows])
    size = 0.05 * line.grid[250]
    of_x = stats.norm.pdf(line.grid, line.x[:, None], size)
    found, expected = [], []
    for height in (0.0, 0.1):
        found.append(
            line.log_density(line.x, "y", {"intercept": [height]}, x_err=size, samples=samples)
        )
        expected.append(
            line.exact(of_x, likelihood(line.grid * 10**height if log else line.grid + height))
        )
    assert_follows(np.subtract(*found), np.subtract(*expected), ALONE)


def test_an_object_with_no_draws_takes_its_value_from_the_table():
    line = Line(log=False)
    draws = [
        [] if i % 3 == 0 else y + normal_draws(256, np.eye(2))[:, 0] / 5
        for i, y in enumerate(line.y)
    ]
    options = {"x_err": 0.1, "y_err": 0.2, "upper_limit": np.arange(N) == 3}
    found = line.log_density(line.x, line.y, samples=lrgs.Samples({"y": draws}, "flat"), **options)
    np.testing.assert_allclose(found, line.log_density(line.x, line.y, **options), atol=1e-6)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("fitted", [False, True])
def test_gains_error_scales_and_a_scatter_of_x_match_quadrature(log, fitted):
    line, scale, x_scatter, amplitude = Line(log), 1.7, 0.12, 0.8
    t, size = line.grid, line.grid[250] * np.geomspace(0.01, 0.3 if log else 0.1, N)
    x_err, y = 0.05 * t[250], line.rng.normal(line.y, scale * size)
    side = np.resize([0, 0, 1, -1], N) * (y > 0)
    priors, parameters = lrgs.Priors(error_scale={"y": scale}, x_scatter=x_scatter), {}
    if fitted:
        priors = lrgs.Priors(error_scale={"y": pm.LogNormal.dist()}, x_scatter=pm.HalfNormal.dist())
        parameters = {"error_scale": [1.0, scale], "x_scatter": [x_scatter]}
    found = line.log_density(
        line.x,
        y,
        parameters | {"shared_error": [amplitude]},
        x_err=x_err,
        y_err=size,
        upper_limit=side > 0,
        lower_limit=side < 0,
        priors=priors,
        shared=[lrgs.SharedError("y", 0.1, relative=True)],
    )
    fitted_grid = np.log10(t) if log else t
    blur = stats.norm.pdf(fitted_grid[:, None], fitted_grid, x_scatter) * np.diff(fitted_grid)[0]
    of_y = stats.norm(t * np.exp(0.1 * amplitude), scale * size[:, None])
    either = np.array([of_y.pdf(y[:, None]), of_y.cdf(y[:, None]), of_y.sf(y[:, None])])
    of_x = stats.norm.pdf(t, line.x[:, None], x_err) @ blur
    assert_follows(found, line.exact(of_x, either[side, np.arange(N)]), ALONE)


CATALOGUES = {
    "counts in y": (catalogues.counts_in_y, 2000),
    "counts in x": (catalogues.counts_in_x, 1000),
    "a share, with a cut": (catalogues.share_of_y_with_cut, 1000),
    "dex in linear units": (catalogues.dex_in_linear_units, 3000),
    "the same, correlated": (partial(catalogues.dex_in_linear_units, corr=0.8), 1000),
    "two peaks": (partial(catalogues.two_peaks, draws=400), 300),
}


@pytest.mark.slow
@pytest.mark.kernels
@pytest.mark.filterwarnings("ignore:samples")
@pytest.mark.parametrize("name", CATALOGUES)
def test_a_large_catalogue_gives_the_truth(name):
    catalogue, n = CATALOGUES[name]
    data, truth = catalogue(np.random.default_rng(0), n)
    idata = fit(lrgs.model(**data), 300)
    for parameter, value in truth.items():
        assert sigmas_off(idata, parameter, value) < SIGMAS, parameter


@pytest.mark.slow
@pytest.mark.kernels
@pytest.mark.parametrize("center", ["peak", "median"])
def test_a_correlation_survives_sides_that_differ_by_a_tenth(center):
    rng, n, ratio = np.random.default_rng(0), 150, 1.1
    sides, true = np.array([1, ratio]) / (1 + ratio), rng.normal(size=n)
    z = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], n).T
    x, y = [true, rng.normal(true, 0.3)] - sides[1] * np.expm1(np.log(ratio) * z) / (ratio - 1)
    plain, lopsided = (
        fit(lrgs.model(x, y, x_err=error, y_err=error, corr=0.8), 500).posterior["scatter"].values
        for error in (0.5, lrgs.TwoSided(*sides, center))
    )
    assert abs(lopsided.mean() - plain.mean()) < plain.std() / 2


def test_a_relative_calibration_does_not_shrink_the_fit():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 10, 100)
    shared = [lrgs.SharedError("y", 0.05, relative=True)]
    idata = fit(lrgs.model(x, rng.normal(1 + 2 * x, 1.0), y_err=0.3, shared=shared, population=ONE))
    assert_converged(idata)
    slope, amplitude = (idata.posterior[name].values for name in ("slope", "shared_error"))
    assert abs(slope.mean() - 2) < 0.15 and 0.09 < slope.std() < 0.13
    assert abs(amplitude.mean()) < 0.2 and abs(amplitude.std() - 1) < 0.1


@pytest.mark.parametrize("varied", [True, False])
def test_an_error_scale_is_measured_or_said_to_be_confounded(varied):
    rng, n = np.random.default_rng(0), 300
    x, errors = rng.normal(size=n), rng.uniform(0.05, 0.6, n) if varied else np.full(n, 0.3)
    y, priors = (
        rng.normal(rng.normal(x, 0.3), 2 * errors),
        lrgs.Priors(error_scale=pm.LogNormal.dist()),
    )
    build = partial(lrgs.model, x, y, y_err=errors, priors=priors, population=ONE)
    if varied:
        idata = fit(build())
        scale = idata.posterior["error_scale"].sel(variable="y").values
        assert abs(scale.mean() - 2) < 3.5 * scale.std() and sigmas_off(idata, "scatter", 0.3) < 3.5
    else:
        with pytest.warns(UserWarning, match="cannot tell error_scale from the scatter"):
            idata = fit(build())
    table = lrgs.summary(idata)
    assert [label for label in table.index if "error_scale" in label] == ["error_scale[y]"]
    assert ("confounded" in table.loc["scatter[y]", "flag"]) != varied
    assert ("cannot tell" in lrgs.diagnose(idata).loc["prior influence", "advice"]) != varied


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["bounded", "tied"])
def test_the_priors_of_an_error_scale_reach_both_samplers(prior):
    """With no scatter and an exact x, its posterior is known on a grid."""
    rng, n = np.random.default_rng(0), 12
    x, errors = rng.normal(size=n), rng.uniform(0.1, 0.6, n)
    y = rng.normal(x, 2 * errors)
    with pm.Model() as model:
        scale = pm.Uniform.dist(0.5, 2.5) if prior == "bounded" else pm.Uniform("k", 0.5, 2.5)
        priors = lrgs.Priors(slope=1, intercept=0, scatter=0, error_scale={"y": scale})
        lrgs.model(x, y, y_err=errors, priors=priors, population=lrgs.Uniform(), name="a")
    grid = np.linspace(0.5, 2.5, 2001)
    mass = special.softmax(stats.norm.logpdf(y - x, 0, grid[:, None] * errors).sum(axis=1))
    mean = mass @ grid
    idata = fit(model) if prior == "bounded" else nuts(model)
    assert_moments(
        idata.posterior["a::error_scale"].values[..., 1], mean, np.sqrt(mass @ (grid - mean) ** 2)
    )


def everything():
    rng, n = np.random.default_rng(0), 40
    true = rng.normal(1, 0.3, n)
    v = 10 ** rng.normal(true, [[0.02], [0.1], [0.1], [0.1]])
    return {
        "x": "x",
        "y": ["counts", "flux", "size"],
        "data": {"counts": v[1], "flux": v[2], "size": v[3]},
        "y_err": [
            lrgs.Proportional(v[1] ** 0.5, 0.5),
            lrgs.TwoSided(0.1 * v[2], 0.11 * v[2]),
            rng.uniform(0.2, 2, n),
        ],
        "samples": lrgs.Samples({"x": v[0][:, None] * rng.lognormal(0, 0.1, (n, 200))}, "log"),
        "log": ["x", "counts", "flux"],
        "shared": [lrgs.SharedError("size", 0.05, relative=True)],
        "priors": lrgs.Priors(error_scale={"size": pm.LogNormal.dist(0, 0.3)}, x_scatter=0.03),
        "population": ONE,
    }


@pytest.mark.slow
def test_a_saved_result_has_the_likelihood_that_was_fitted(tmp_path):
    model = lrgs.model(**everything())
    fit(model, 50).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    built, saved = (
        distribution_of(model["measured"]).likelihood.error_mixture,
        error_mixture_of(read_fit(idata).spec),
    )
    np.testing.assert_array_equal(saved.log_weight, built.log_weight)
    np.testing.assert_array_equal(saved.rows.cov, built.rows.cov)
    assert {"error_scale[size]", "x_scatter[x]"} <= set(lrgs.summary(idata).index)
    assert (
        "slope[flux, x]" in lrgs.summary(idata.sel(response="flux", variable=["x", "flux"])).index
    )
    assert np.isfinite(lrgs.true_values(idata)["y_true"]).all() and len(lrgs.diagnose(idata)) >= 8


@pytest.mark.parametrize("kind", ["proportional", "dex", "samples", "samples in dex", "restated"])
def test_simulated_measurements_have_the_stated_errors(kind):
    rng, n, true = np.random.default_rng(0), 400 if "samples" in kind else 3000, 10.0
    x, y, given = rng.normal(size=n), rng.uniform(5, 40, n), {}
    if kind == "proportional":
        options, law = {"y_err": lrgs.Proportional(y**0.5, 0.5)}, stats.norm(true, true**0.5)
    elif kind == "dex":
        options, law = {"y_err": lrgs.TwoSided(y / 2, y)}, stats.lognorm(np.log(2), scale=true)
    elif kind == "samples":
        draws = y[:, None] + 2 * normal_draws(64, np.eye(2))[:, 0]
        options, law = {"samples": lrgs.Samples({"y": draws}, "flat")}, stats.norm(true, 2)
    elif kind == "samples in dex":
        draws = y[:, None] * 10 ** (0.4 * normal_draws(64, np.eye(2))[:, 0])
        options = {"samples": lrgs.Samples({"y": draws}, "log"), "log": "y"}
        law, true = stats.lognorm(0.4 * np.log(10), scale=true), np.log10(true)
    else:
        options = {
            "y_err": rng.uniform(0.99, 1.01, n),
            "shared": [lrgs.SharedError("y", 0.1, relative=True)],
        }
        options["priors"] = lrgs.Priors(scatter=0, error_scale=pm.LogNormal.dist())
        given = {"error_scale": np.array([1, 3.0]), "shared_error": np.array([2.0])}
        law = stats.norm(true * np.exp(0.2), 3)
    model = lrgs.model(x, y, **options, population=lrgs.Uniform())
    line = {
        "intercept": np.array([true]),
        "slope": np.zeros((1, 1)),
        "scatter_cov": np.zeros((1, 1)),
    }
    drawn = distribution_of(model["measured"]).draw(rng, line | given)[:, 1]
    assert stats.kstest(drawn, law.cdf).pvalue > 2 * stats.norm.sf(SIGMAS)


def test_too_few_effective_draws_get_a_warning():
    draws = np.random.default_rng(0).normal(np.arange(6)[:, None], 0.3, (6, 500))
    weights = np.ones(draws.shape)
    weights[4, :5] = 1e3
    with pytest.warns(UserWarning, match=r"samples: 'y': 1 of 6 objects .* fewest is 6, in row 4"):
        lrgs.model(np.arange(6), "y", samples=lrgs.Samples({"y": draws}, "flat", weights))


def test_a_likelihood_that_cannot_be_followed_gets_a_warning():
    x, y = np.random.default_rng(0).normal(size=(2, 8))
    with pytest.warns(UserWarning, match=r"likelihood of row \d is followed only to about"):
        lrgs.model(x, y, x_err=lrgs.TwoSided(1, 3), y_err=lrgs.TwoSided(3, 1), corr=0.999)


X, DRAWS = (
    np.arange(1.0, 7),
    np.random.default_rng(0).normal(np.arange(3, 9)[:, None], 0.3, (6, 80)),
)
BAD = {
    "err is below its floor in row 0": {"y_err": lrgs.Proportional(0.1, floor=0.5)},
    "err is below its floor in row 1": {"y": X - 3, "y_err": lrgs.Proportional(X % 2 + 1, 1, 2)},
    "no row says how the error grows": {"y": X - 1, "y_err": lrgs.Proportional(0 * X, 0.5)},
    "negative beyond its noise in row 0": {"y": -X, "y_err": lrgs.Proportional(0.1 * X)},
    "0.15 would be the same error in every row": {"y_err": lrgs.Proportional(0.15)},
    "0.2 would be the same": {"x_err": lrgs.Proportional({"x": 0.2}, 0.5)},
    "has 80 objects for 6 points": {"samples": lrgs.Samples({"y": DRAWS.T}, "flat")},
    "'z' is not a number in x or y": {"samples": lrgs.Samples({"z": DRAWS}, "flat")},
    "must be 'flat' or 'log'": {"samples": lrgs.Samples({"y": DRAWS}, "uniform")},
    "a draw is not positive in row 0": {"samples": lrgs.Samples({"y": DRAWS - 3}, "log")},
    "a draw is not finite in row": {
        "samples": lrgs.Samples({"y": np.where(DRAWS > 8, np.nan, DRAWS)}, "flat")
    },
    "draws are distinct in row 0": {"samples": lrgs.Samples({"y": 0 * DRAWS}, "flat")},
    "its length differs": {"samples": lrgs.Samples({"x": DRAWS, "y": DRAWS[:, :9]}, "flat")},
    "weights: they are negative": {"samples": lrgs.Samples({"y": DRAWS}, "flat", -DRAWS)},
    "it also has an error": {"y_err": 0.1, "samples": lrgs.Samples({"y": DRAWS}, "flat")},
    "corr: 'y' comes from samples": {
        "x_err": 1,
        "corr": 0.5,
        "samples": lrgs.Samples({"y": DRAWS}, "flat"),
    },
    "relative, and above 1": {"shared": [lrgs.SharedError("y", 5, relative=True)]},
    "'x' has no errors to scale": {"y_err": 1, "priors": lrgs.Priors(error_scale={"x": 2})},
    "must be a positive number": {"y_err": 1, "priors": lrgs.Priors(error_scale=-1)},
    "needs a positive distribution": {"priors": lrgs.Priors(x_scatter=pm.Normal.dist())},
    "'y' is not a covariate": {"priors": lrgs.Priors(x_scatter={"y": 1})},
}


@pytest.mark.parametrize("argument", ["corr", "cov"])
def test_a_matrix_may_not_correlate_a_variable_that_has_draws(argument):
    def read(i, j):
        matrix = np.eye(3)
        matrix[i, j] = matrix[j, i] = 0.5
        errors = {"x_err": 1, "y_err": 1} if argument == "corr" else {}
        options = {"samples": lrgs.Samples({"x": DRAWS}, "flat"), argument: matrix, **errors}
        return assemble(["x", "z"], X**1.3, data={"z": X % 3}, **options)

    with pytest.raises(ValueError, match=f"{argument}: 'x' comes from samples.* in row 0"):
        read(0, 2)
    np.testing.assert_allclose(read(1, 2).cov[:, 1, 2], 0.5)


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_refused(words):
    with pytest.raises(ValueError, match=words):
        lrgs.model(**{"x": X, "y": X**1.3} | BAD[words])
