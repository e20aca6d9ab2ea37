"""``to_log`` converts values and their errors to logarithms."""

import astropy.units as u
import numpy as np
import pytest

import pymc_lrgs as lrgs


def test_to_log_gives_half_the_interval_as_the_error():
    value, error = lrgs.to_log([100, 10, np.nan], [10, 1, 1], [12, 1, 1])
    np.testing.assert_allclose(value, [2, 1, np.nan])
    np.testing.assert_allclose(error, np.log10([112 / 90, 11 / 9, np.nan]) / 2)
    natural = lrgs.to_log(2 * u.km, 200 * u.m, base=np.e)
    np.testing.assert_allclose(natural, [np.log(2), np.log(2.2 / 1.8) / 2])


def test_to_log_objects_to_values_near_zero():
    with pytest.warns(UserWarning, match="asymmetric"):
        lrgs.to_log([1.0], 0.8)
    with pytest.raises(ValueError, match=r"value: not positive.*row 1"):
        lrgs.to_log([1, 0], 0.1)
    with pytest.raises(ValueError, match=r"minus.*row 0"):
        lrgs.to_log([1, 3], 2)
