"""What holds for every form of error: large fits are unbiased, and it is saved and simulated."""

from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.error_quadrature import normal_draws
from support.fitting import ONE, fit
from support.monte_carlo import SIGMAS, sigmas_off

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.parts.errors.rows import measured_rows
from pymc_lrgs.storage import read_fit
from validation import catalogues

pytestmark = pytest.mark.filterwarnings("ignore:.*follow the measured values")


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


def everything():
    rng = np.random.default_rng(0)
    n = 40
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
    built = distribution_of(model["measured"]).likelihood.rows
    saved = measured_rows(read_fit(idata).spec)
    np.testing.assert_array_equal(saved.log_weight, built.log_weight)
    np.testing.assert_array_equal(saved.table.cov, built.table.cov)
    assert {"error_scale[size]", "x_scatter[x]"} <= set(lrgs.summary(idata).index)
    assert (
        "slope[flux, x]" in lrgs.summary(idata.sel(response="flux", variable=["x", "flux"])).index
    )
    assert np.isfinite(lrgs.true_values(idata)["y_true"]).all() and len(lrgs.diagnose(idata)) >= 8


@pytest.mark.parametrize("kind", ["proportional", "dex", "samples", "samples in dex", "rescaled"])
def test_simulated_measurements_have_the_stated_errors(kind):
    rng = np.random.default_rng(0)
    n = 400 if "samples" in kind else 3000
    true = 10.0
    x = rng.normal(size=n)
    y = rng.uniform(5, 40, n)
    given = {}
    if kind == "proportional":
        options = {"y_err": lrgs.Proportional(y**0.5, 0.5)}
        law = stats.norm(true, true**0.5)
    elif kind == "dex":
        options = {"y_err": lrgs.TwoSided(y / 2, y)}
        law = stats.lognorm(np.log(2), scale=true)
    elif kind == "samples":
        draws = y[:, None] + 2 * normal_draws(64, np.eye(2))[:, 0]
        options = {"samples": lrgs.Samples({"y": draws}, "flat")}
        law = stats.norm(true, 2)
    elif kind == "samples in dex":
        draws = y[:, None] * 10 ** (0.4 * normal_draws(64, np.eye(2))[:, 0])
        options = {"samples": lrgs.Samples({"y": draws}, "log"), "log": "y"}
        law = stats.lognorm(0.4 * np.log(10), scale=true)
        true = np.log10(true)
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
