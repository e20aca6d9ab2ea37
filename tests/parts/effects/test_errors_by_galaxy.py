"""Shared errors by group, on x and on y, under a curve."""

import numpy as np
import pymc as pm
import pytest
from support.fitting import ONE, fit, nuts
from support.monte_carlo import assert_converged, assert_same_posterior, sigmas_off

import pymc_lrgs as lrgs
from validation.surveys import resolved_galaxies

pytestmark = pytest.mark.slow


def test_the_acceleration_scale_and_the_scatter_are_recovered():
    arguments, truth = resolved_galaxies(np.random.default_rng(0), 80, 8)
    idata = fit(lrgs.model(**arguments), 1000)
    assert_converged(idata, 200, names=truth)
    assert max(sigmas_off(idata, name, value) for name, value in truth.items()) < 3.5
    without = fit(lrgs.model(**arguments | {"shared": None}), 300)
    assert sigmas_off(without, "scatter", truth["scatter"]) > 10


def test_a_straight_curve_is_the_line():
    """The line's sampler has no quadrature, and moves the groups' shifts in another way."""
    arguments, _ = resolved_galaxies(np.random.default_rng(0), 60, 4)
    arguments |= {"population": ONE}

    def straight(x):
        return pm.Normal("height", -10, 5) + pm.Normal("gradient", 1, 5) * (x + 10.5)

    curve = fit(lrgs.model(**arguments | {"relation": lrgs.Curve(straight)}))
    curve.posterior["slope"] = curve.posterior["gradient"]
    line = fit(lrgs.model(**arguments | {"relation": None}))
    assert_same_posterior(curve, line, names=["slope", "scatter", "shared_error"])


def test_nuts_agrees():
    arguments, truth = resolved_galaxies(np.random.default_rng(0), 6, 4, error=0.12)
    model = lrgs.model(**arguments, population=ONE)
    assert_same_posterior(fit(model), nuts(model), names=[*truth, "shared_error"])
