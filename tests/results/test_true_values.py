"""Each point's true values, against their conditional distribution."""

import numpy as np
import pytest
from scipy import stats
from support.known_line import FIXED, WITH_EXACT_X, WITH_GAP, WITH_LIMIT
from support.monte_carlo import assert_moments

import pymc_lrgs as lrgs


def prior_of_true_values(idata):
    """Give the (chain, draw, 3) mean and the (3, 3) covariance of (x, y0, y1) under FIXED."""
    loadings = np.array([1.0, 1.0, 0.6])  # of x on itself, and then the slopes
    mean = idata.posterior["population_mean"].values[..., 0] * loadings + [0, 2, 1.5]
    cov = 0.8 * np.outer(loadings, loadings) + np.pad(FIXED["scatter_cov"], (1, 0))
    return mean, cov


@pytest.fixture(scope="module")
def truth(known_line):
    """The (chain, draw, point, 3) true values of the known line."""
    _, idata = known_line
    drawn = lrgs.true_values(idata, random_seed=1)
    return np.concatenate([drawn["x_true"], drawn["y_true"]], axis=-1)


@pytest.mark.parametrize("point", [0, WITH_GAP])
def test_true_values_have_their_normal_conditional(known_line, truth, point):
    data, idata = known_line
    mean, prior = prior_of_true_values(idata)
    measured = np.hstack([data["x"], data["y"]])[point]
    seen = ~np.isnan(measured)
    # Given what is seen, the mean moves by gain (measured - mean), and the covariance shrinks.
    gain = prior[:, seen] @ np.linalg.inv((prior + data["cov"][point])[seen][:, seen])
    deviation = truth[:, :, point] - mean - (measured - mean)[..., seen] @ gain.T
    cholesky = np.linalg.cholesky(prior - gain @ prior[seen])
    whitened = deviation @ np.linalg.inv(cholesky).T
    for j in range(3):
        assert_moments(whitened[..., j], 0, 1)


def test_an_exact_value_is_its_true_value(known_line, truth):
    data, _ = known_line
    assert (truth[:, :, WITH_EXACT_X, 0] == data["x"][WITH_EXACT_X, 0]).all()


def test_the_true_value_behind_a_limit_matches_rejection_sampling(known_line, truth):
    data, idata = known_line
    mean, prior = prior_of_true_values(idata)
    measured = np.hstack([data["x"], data["y"]])[WITH_LIMIT]
    # Simulate the three true values and then the three measurements, given the first two of those.
    measured_cov = prior + data["cov"][WITH_LIMIT]
    joint = np.block([[prior, prior], [prior, measured_cov]])
    gain = joint[:, 3:5] @ np.linalg.inv(measured_cov[:2, :2])
    rng = np.random.default_rng(0)
    noise = rng.multivariate_normal(np.zeros(6), joint - gain @ joint[3:5], (200, 2, 3000))
    tries = np.tile(mean, 2) + (measured - mean)[..., :2] @ gain.T + noise
    # For each draw, keep the first try whose last measurement falls below the limit.
    below = tries[..., 5] < measured[2]
    first = np.take_along_axis(tries[..., 2], below.argmax(axis=0)[None], axis=0)[0]
    kept = first[below.any(axis=0)]
    assert stats.ks_2samp(kept, truth[:, :, WITH_LIMIT, 2].ravel()).pvalue > 1e-4
