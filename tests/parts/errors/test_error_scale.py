"""Fitted factors on errors and on values, and a scatter about the covariates."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from support.error_quadrature import ALONE, Line, N, assert_follows
from support.fitting import ONE, fit, nuts
from support.graphs import log_density
from support.monte_carlo import assert_converged, assert_moments, sigmas_off

import pymc_lrgs as lrgs

pytestmark = pytest.mark.filterwarnings("ignore:.*follow the measured values")


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("fitted", [False, True])
def test_gains_error_scales_and_a_scatter_of_x_match_quadrature(log, fitted):
    line = Line(log)
    scale = 1.7
    x_scatter = 0.12
    amplitude = 0.8
    t = line.grid
    size = line.grid[250] * np.geomspace(0.01, 0.3 if log else 0.1, N)
    x_err = 0.05 * t[250]
    y = line.rng.normal(line.y, scale * size)
    side = np.resize([0, 0, 1, -1], N) * (y > 0)
    priors = lrgs.Priors(error_scale={"y": scale}, x_scatter=x_scatter)
    parameters = {}
    if fitted:
        priors = lrgs.Priors(error_scale={"y": pm.LogNormal.dist()}, x_scatter=pm.HalfNormal.dist())
        parameters = {"error_scale": [1.0, scale], "x_scatter": [x_scatter]}
    actual = line.log_density(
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
    smoothing = (
        stats.norm.pdf(fitted_grid[:, None], fitted_grid, x_scatter) * np.diff(fitted_grid)[0]
    )
    of_y = stats.norm(t * np.exp(0.1 * amplitude), scale * size[:, None])
    either = np.array([of_y.pdf(y[:, None]), of_y.cdf(y[:, None]), of_y.sf(y[:, None])])
    of_x = stats.norm.pdf(t, line.x[:, None], x_err) @ smoothing
    assert_follows(actual, line.exact(of_x, either[side, np.arange(N)]), ALONE)


def test_many_faint_fluxes_have_the_likelihood_of_a_quadrature_at_every_scale():
    """An error of 0.1% in each point, between the scales that are tabulated, would fail this."""
    rng = np.random.default_rng(0)
    error = rng.uniform(8, 32, 2000)
    flux = rng.normal(10 ** rng.normal(1.8, 0.3, 2000), 1.4 * error)
    priors = lrgs.Priors(error_scale={"y": pm.LogNormal.dist(0, 0.5)})
    density = log_density(lrgs.model(None, flux, y_err=error, log="y", priors=priors))
    line = {"intercept": [1.8], "scatter_cov": [[0.09]]}
    z = np.linspace(-6, 6, 400)[:, None]
    differences = []
    for scale in np.exp(np.arange(0.2, 0.51, 0.05)):
        terms = stats.norm.logpdf(flux, 10 ** (1.8 + 0.3 * z), scale * error) - z**2 / 2
        exact = special.logsumexp(terms, axis=0).sum()
        differences.append(density(line | {"error_scale": [scale]}).sum() - exact)
    assert np.ptp(differences) < 1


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
    rng = np.random.default_rng(0)
    n = 300
    x = rng.normal(size=n)
    errors = rng.uniform(0.05, 0.6, n) if varied else np.full(n, 0.3)
    y = rng.normal(rng.normal(x, 0.3), 2 * errors)
    priors = lrgs.Priors(error_scale=pm.LogNormal.dist())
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
    rng = np.random.default_rng(0)
    n = 12
    x = rng.normal(size=n)
    errors = rng.uniform(0.1, 0.6, n)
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


X = np.arange(1.0, 7)
BAD = {
    "relative, and above 1": {"shared": [lrgs.SharedError("y", 5, relative=True)]},
    "'x' has no errors to scale": {"y_err": 1, "priors": lrgs.Priors(error_scale={"x": 2})},
    "must be a positive number": {"y_err": 1, "priors": lrgs.Priors(error_scale=-1)},
    "needs a positive distribution": {"priors": lrgs.Priors(x_scatter=pm.Normal.dist())},
    "'y' is not a covariate": {"priors": lrgs.Priors(x_scatter={"y": 1})},
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_refused(words):
    with pytest.raises(ValueError, match=words):
        lrgs.model(**{"x": X, "y": X**1.3} | BAD[words])
