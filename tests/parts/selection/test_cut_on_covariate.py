"""A selection that acts on a noisy covariate."""

import numpy as np
from support.fitting import ONE, fit
from support.monte_carlo import sigmas_off

import pymc_lrgs as lrgs


def test_a_cut_on_a_noisy_covariate_is_allowed_for():
    rng = np.random.default_rng(0)
    true = rng.normal(size=4000)
    x = rng.normal(true, 0.5)
    y = rng.normal(true, 0.5)
    data = {"x": x[x > 0], "y": y[x > 0], "x_err": 0.5, "population": ONE}
    assert sigmas_off(fit(lrgs.model(**data), 300), "slope", 1) > 5
    idata = fit(lrgs.model(**data, selection=lrgs.Threshold(0, covariate="x")), 500)
    assert max(sigmas_off(idata, "slope", 1), sigmas_off(idata, "population_mean", 0)) < 3
