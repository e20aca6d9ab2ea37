"""The quick R-hat, against that of ArviZ."""

import numpy as np
import pytest

from pymc_lrgs.diagnostics import r_hat, worst_r_hat


@pytest.mark.parametrize("draws", [100, 101])
def test_the_quick_r_hat_is_that_of_arviz(draws):
    rng = np.random.default_rng(0)
    for change in (lambda z: z + np.array([[0], [0.5], [0]]), lambda z: z * [[1], [3], [1]]):
        series = [change(z) for z in rng.standard_t(3, (2, 3, draws))]
        assert worst_r_hat(series) == pytest.approx(max(map(r_hat, series)), abs=2e-3)
