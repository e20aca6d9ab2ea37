"""A steep mass function, with a mass limit that rises with redshift."""

import numpy as np
import pytest
from scipy import stats
from support.fitting import ONE, fit
from support.graphs import log_density
from support.monte_carlo import assert_converged, sigmas_off

import pymc_lrgs as lrgs
from validation.surveys import main_sequence


@pytest.mark.slow
@pytest.mark.parametrize("n", [8000, 25_000], ids=["from the usual start", "from the peak"])
def test_it_converges_on_the_truth(n):
    arguments, truth = main_sequence(np.random.default_rng(0), n, cuts=["mass"])
    idata = fit(lrgs.model(**arguments), 1000)
    assert_converged(idata, 200)
    assert max(sigmas_off(idata, name, value) for name, value in truth.items()) < 3.5


@pytest.mark.slow
def test_so_it_does_with_an_interaction_and_a_flux_limit():
    rng = np.random.default_rng(0)
    arguments, truth = main_sequence(rng, 6000, cuts=["mass", "sfr"], interaction=0.5)
    idata = fit(lrgs.model(**arguments), 1000)
    assert_converged(idata, 200, names=truth)
    assert max(sigmas_off(idata, name, value) for name, value in truth.items()) < 3.5


def test_the_given_covariates_count_as_fifty_points():
    """To shift the population in z alone changes p(z), and nothing that is conditional on z."""
    arguments, _ = main_sequence(np.random.default_rng(0), 200, cuts=["mass"])
    log_likelihood = log_density(lrgs.model(**arguments, population=ONE))

    def at_mean(mean):
        parameters = {"intercept": [1.0], "slope": [[0.75, 2.5]], "scatter_cov": [[0.1]]}
        parameters |= {"population_mean": [[-1, mean]], "population_cov": [np.diag([0.5, 0.04])]}
        log_p_of_z = stats.norm.logpdf(arguments["data"]["epoch"], mean, 0.2)
        return log_likelihood(parameters) - 50 / 200 * log_p_of_z

    np.testing.assert_allclose(at_mean(0.0), at_mean(0.3), rtol=1e-9)
