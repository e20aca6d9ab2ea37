"""PyMC's and ArviZ's own tools, on our models."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit

import pymc_lrgs as lrgs

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fits():
    """Fit three clumps with one component and with three. Give each model and its result."""
    table = lrgs.datasets.simulate_toy(150, random_seed=0)
    by_name = {}
    for name, population in {"one": ONE, "three": lrgs.GaussianMixture(3)}.items():
        model = lrgs.model(table.x_true, table.y, x_err=0.1, y_err=1, population=population)
        idata = fit(model, 400)
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
        by_name[name] = model, idata
    return by_name


def test_the_pointwise_likelihood_scores_x_and_y(fits):
    idata = fits["one"][1]
    v = {name: idata.posterior[name].values[1, 7].ravel()[0] for name in idata.posterior.data_vars}
    # (x, y) = (0, intercept) + (1, slope) x_true, plus the scatter and the errors.
    lift = np.array([1, v["slope"]])
    cov = v["population_cov"] * np.outer(lift, lift) + np.diag([0.01, 1 + v["scatter_cov"]])
    normal = stats.multivariate_normal(lift * v["population_mean"] + [0, v["intercept"]], cov)
    pointwise = idata.log_likelihood["measured"]
    assert pointwise.dims == ("chain", "draw", "point")
    np.testing.assert_allclose(pointwise[1, 7], normal.logpdf(idata.observed_data["measured"]))


def test_loo_prefers_three_components_for_three_clumps(fits):
    assert az.compare({name: idata for name, (_, idata) in fits.items()}).index[0] == "three"


def test_posterior_predictive_resembles_the_data(fits):
    model, idata = fits["three"]
    replicated = pm.sample_posterior_predictive(
        idata, model=model, random_seed=1, progressbar=False
    )
    drawn = replicated.posterior_predictive["measured"].values.reshape(-1, 2)
    for j, column in enumerate(idata.observed_data["measured"].values.T):
        assert stats.ks_2samp(drawn[:, j], column).pvalue > 0.05


def test_the_graph_names_each_distribution(fits):
    source = pm.model_to_graphviz(fits["three"][0]).source
    assert "slope -> measured" in source and "MarginalNormal" in source
