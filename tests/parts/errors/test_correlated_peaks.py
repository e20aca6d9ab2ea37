"""Correlated errors about a peak are simulated as their likelihood has them."""

import numpy as np
import pytest
from support.fitting import stated_spec
from support.monte_carlo import SIGMAS

import pymc_lrgs as lrgs
from pymc_lrgs.likelihood.density import Densities, Settled

CORR = 0.7
SIDES = [(1.0, 1.6), (0.8, 1.2)]  # of x and y
DRAWS = 5000


def score(error, minus, plus):
    """The manual's z, for an error t - measured."""
    ratio = plus / minus
    return np.log((1 + error * (ratio - 1) / plus).clip(1e-30)) / np.log(ratio)


@pytest.mark.parametrize("given_x", [False, True])
def test_the_mean_error_is_that_of_the_likelihood(given_x):
    x = np.array([0.5, -1.0, 0.0])
    x_err, y_err = (lrgs.TwoSided(*sides) for sides in SIDES)
    spec = stated_spec(x, x[::-1], x_err=x_err, y_err=y_err, corr=CORR)
    settled = Settled(np.tile([given_x, False], (3, 1)))
    truth = np.zeros((DRAWS, 3, 2))
    errors = -Densities(spec).measure(np.random.default_rng(0), truth, settled, {})[:, 0]

    grid = np.linspace(-3, 40, 1000)
    of_x, of_y = np.meshgrid(-x[:1] if given_x else grid, grid)
    z_x = score(of_x, *SIDES[0])
    z_y = score(of_y, *SIDES[1])
    likelihood = np.exp(-(z_x**2 - 2 * CORR * z_x * z_y + z_y**2) / (2 * (1 - CORR**2)))
    expected = [np.average(error, weights=likelihood) for error in (of_x, of_y)]
    allowed = SIGMAS * errors.std(axis=0) / np.sqrt(DRAWS) + 1e-9
    assert (abs(errors.mean(axis=0) - expected) < allowed).all()
