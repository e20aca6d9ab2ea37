"""Errors that were computed from a response do not win `compare_fits` by giving it away."""

import warnings

import numpy as np
import pytest
from support.fitting import fit

import pymc_lrgs as lrgs

pytestmark = pytest.mark.slow


def fits_of(x, y, errors):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ``model`` has its own warning of such errors
        options = {"log": "y", "population": lrgs.Uniform()}
        return {key: fit(lrgs.model(x, y, y_err=e, **options), 200) for key, e in errors.items()}


@pytest.fixture
def power_law():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 500)
    return rng, x, 10 ** rng.normal(1 + x, 0.15)


def test_the_right_reading_of_a_percentage_comes_first(power_law):
    rng, x, truth = power_law
    y = rng.normal(truth, 0.2 * truth)
    fits = fits_of(x, y, {"fixed": 0.2 * y, "proportional": lrgs.Proportional(0.2 * y)})
    with pytest.warns(UserWarning, match=r"fits\['fixed'\].*computed from"):
        assert lrgs.compare_fits(fits).index[0] == "proportional"
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "fits")
        lrgs.compare_fits({"one": fits["fixed"], "other": fits["fixed"]})


def test_errors_that_follow_no_law_cannot_be_ranked_against_proportional_ones(power_law):
    rng, x, truth = power_law
    errors = rng.uniform(0.5, 1.5, len(x))
    fits = fits_of(x, rng.normal(truth, errors), {"a": errors, "b": lrgs.Proportional(errors)})
    with pytest.warns(UserWarning, match="as Proportional in another fit"):
        lrgs.compare_fits(fits)
