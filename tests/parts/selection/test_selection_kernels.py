"""The kernels that sum and use the chance of selection."""

import numpy as np
import pytest
from scipy import stats
from support.fitting import fit

import pymc_lrgs as lrgs
from pymc_lrgs.parts.selection.kernels.gauss_quadrature import quadrature_over_variances
from validation import surveys


@pytest.mark.parametrize("margin", [-5, -2, 0, 3])
@pytest.mark.parametrize("width", [1e-4, 0.1, 1])
def test_condensed_thresholds_give_the_same_sum(margin, width):
    rng = np.random.default_rng(0)
    variances = np.r_[0, rng.lognormal(-2, 1, 4000), 0.3 + 1e-16 * np.arange(999)]
    rows = np.column_stack([rng.choice([0, 0.2], 5000), variances])
    whole = np.unique(rows, axis=0, return_counts=True)

    def total(thresholds, counts):
        limit, variance = thresholds.T
        near = stats.norm.logsf(limit, margin * np.hypot(width, 0.37), np.sqrt(width**2 + variance))
        return counts @ np.logaddexp(
            near, np.log(0.01) + stats.norm.logsf(limit, -3, np.sqrt(2 + variance))
        )

    few = quadrature_over_variances(*whole)
    assert len(few[1]) < 150
    assert total(*few) == pytest.approx(total(*whole), abs=5000 * 1e-7)


def test_the_weights_keep_their_sum_when_slice_moves_alone_change_them():
    data = surveys.clusters(np.random.default_rng(0), n=40)[0]
    weights = fit(lrgs.model(**data), 300, chains=1).posterior["population_weight"]
    assert abs(weights.sum("component") - 1).max() < 1e-15
