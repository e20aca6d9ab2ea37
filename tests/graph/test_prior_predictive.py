"""Draws from the priors."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.normal_terms import UNITS
from support.tables import simulate

import pymc_lrgs as lrgs


@pytest.mark.slow
def test_prior_predictive_has_the_stated_marginals():
    model = lrgs.model(**simulate(n=8, p=2, m=2), priors=lrgs.Priors(**UNITS), outliers=True)
    names = ["scatter", "scatter_corr", "slope", "hyper_scale", "hyper_cov", "measured"]
    prior = pm.sample_prior_predictive(2000, model=model, var_names=names, random_seed=1)
    draws = prior.prior.isel(chain=0)
    whitened = draws["hyper_scale"].values[:, 0, 0] / draws["hyper_cov"].values[:, 0, 0]
    for uniform in (
        2 * stats.t.cdf(draws["scatter"].values[:, 1] / 8, 2) - 1,
        (draws["scatter_corr"].values[:, 0] + 1) / 2,
        stats.norm.cdf(draws["slope"].values[:, 1, 0] / 20),
        stats.chi2.cdf(whitened, 1),
    ):
        assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    assert np.isfinite(prior.prior_predictive["measured"].values).all()


@pytest.mark.slow
def test_an_improper_prior_cannot_be_drawn_from():
    model = lrgs.model(**simulate(), priors=lrgs.Priors.lrgs())
    with pytest.raises(ValueError, match="improper"):
        pm.sample_prior_predictive(2, model=model)
