"""``diagnose`` tells skewness and two sequences from heavy tails, and its advice works."""

import numpy as np
import pytest
from scipy import stats
from support.advice import failures
from support.fitting import ONE, fit

import pymc_lrgs as lrgs
from pymc_lrgs.parts.scatter.shape_checks import kurtosis_deviate
from validation import faults

N = 200
SCATTERS = {
    "two sequences": (lambda rng: rng.normal(5 * (rng.random(N) < 0.5), 0.7), "light tails"),
    "uniform": (lambda rng: rng.uniform(-2, 2, N), "light tails"),
    "skewed": (lambda rng: -rng.gamma(3, size=N), "skewed.*below"),
}


def arguments(scatter):
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 10, N)
    return {"x": x, "y": rng.normal(x + scatter(rng), 0.1), "y_err": 0.1, "population": ONE}


def test_the_deviate_of_the_kurtosis_does_not_wrap_round():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(5, N))
    np.testing.assert_allclose(kurtosis_deviate(z), stats.kurtosistest(z, axis=1).statistic)
    assert (kurtosis_deviate(np.sign(z) + z / 10) < -5).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", SCATTERS)
def test_the_shape_is_named_and_the_advice_mends_it(name):
    scatter, seen = SCATTERS[name]
    given = arguments(scatter)
    advice = failures(fit(lrgs.model(**given), 500))
    assert list(advice.index) == ["scatter shape"] and advice.str.contains(seen).all()
    mended = faults.following(advice.item(), given)
    assert mended["scatter"].n_components == 2
    assert failures(fit(lrgs.model(**mended), 500)).empty


@pytest.mark.slow
def test_blunders_to_one_side_are_heavy_tails():
    given = arguments(lambda rng: rng.normal(8.0 * (np.arange(N) < 3), 1.0))
    failed = failures(fit(lrgs.model(**given), 500)).index
    assert list(failed) == ["heavy tails", "influential points"]
