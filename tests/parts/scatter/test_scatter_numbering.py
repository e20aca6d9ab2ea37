"""A scatter's components keep their numbers, whatever tells them apart."""

import numpy as np
import pytest
from support.fitting import fit
from support.monte_carlo import SIGMAS

import pymc_lrgs as lrgs

pytestmark = pytest.mark.slow
N = 400


def assert_second_component_is(members, x, y, note):
    model = lrgs.model(x, y, y_err=0.1, scatter=lrgs.GaussianMixture(2), population=lrgs.Uniform())
    idata = fit(model, 200)
    weight = lrgs.summary(idata).loc["scatter_weight[1]"]
    error = (weight["upper"] - weight["lower"]) / 2
    assert error < 0.05
    assert abs(weight["median"] - members.mean()) < SIGMAS * error
    assert weight["note"] == note
    assert "prior-driven" not in weight["flag"]
    drawn = lrgs.true_values(idata, draws=50, random_seed=0)["scatter_component"]
    chance = (drawn == 1).mean(["chain", "draw"]).values
    assert chance[members].mean() > 0.5 > 0.15 > chance[~members].mean()


def test_sequences_in_the_second_response():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    upper = rng.random(N) < 0.3
    y = rng.normal(np.c_[x, 2 * upper - x], 0.3)
    # The first response must not tell the sequences apart, even by chance.
    first_residual = y[:, 0] - x
    y[upper, 0] -= first_residual[upper].mean() - first_residual[~upper].mean()
    assert_second_component_is(upper, x, y, "in order of offset in y1")


def test_a_core_and_a_wide_wing():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    wide = rng.random(N) < 0.15
    y = rng.normal(x, np.where(wide, 1.5, 0.2))
    assert_second_component_is(wide, x, y, "in order of width in y")
