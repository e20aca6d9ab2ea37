"""A fit whose parameters are all fixed, so that true values have a closed form."""

import numpy as np
import pymc as pm
import pytest

import pymc_lrgs as lrgs
from support.fitting import ONE, fit
from support.tables import simulate

FIXED = {
    "intercept": np.array([2.0, 1.5]),
    "slope": np.array([[1.0], [0.6]]),
    "scatter_cov": np.array([[0.4, 0.2], [0.2, 0.5]]),
    "population_cov": np.array([[[0.8]]]),
}


# The points of the known line that are not ordinary ones.
WITH_GAP = 1
WITH_EXACT_X = 2
WITH_LIMIT = 3


@pytest.fixture(scope="module")
def known_line():
    """Everything fixed but the population's mean, which the closed forms take draw by draw."""
    data = simulate(n=12, m=2)
    data["y"][WITH_GAP, 0] = np.nan
    data["cov"][WITH_EXACT_X, 0, :] = 0
    data["cov"][WITH_EXACT_X, :, 0] = 0
    flags = np.zeros((12, 2), bool)
    flags[WITH_LIMIT, 1] = True
    return data, fit(pm.do(lrgs.model(**data, upper_limit=flags, population=ONE), FIXED), 3000)
