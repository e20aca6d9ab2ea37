"""Simulated measurements pass the selection."""

import numpy as np
from scipy import stats
from support.monte_carlo import SIGMAS
from support.normal_terms import normal_terms, random_point
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of, parents_of


def test_simulated_measurements_obey_the_selection():
    data = simulate(n=4000, m=2)
    rng = np.random.default_rng(0)
    data["cov"] = data["cov"][0]
    model = lrgs.model(**data, outliers=True, selection=lrgs.Threshold(3.0, 0.5, given=[]))
    v = random_point(model)
    assert set(parents_of(model["measured"])) - set(v) == {"scatter", "scatter_corr", "error_cov"}
    ours = distribution_of(model["measured"]).draw(rng, v)
    pool = np.vstack(
        [
            rng.multivariate_normal(mean, cov + data["cov"], int(2e5 * w))
            for w, mean, cov in normal_terms(v)
        ]
    )
    kept = pool[pool[:, 1] + 0.5 * rng.normal(size=len(pool)) > 3.0]
    for j in range(3):
        assert stats.ks_2samp(ours[:, j], kept[:, j]).pvalue > 2 * stats.norm.sf(SIGMAS)


def test_simulated_measurements_keep_the_given_covariates():
    data = simulate(n=4000, p=2)
    rng = np.random.default_rng(0)
    n = 4000
    data["x"][:, 1] = np.resize([-1.0, 1.5], n)
    data["cov"] = data["cov"][0]
    model = lrgs.model(**data, selection=lrgs.Threshold(3 + data["x"][:, 1], 0.5, given="x1"))
    v = random_point(model)
    ours = distribution_of(model["measured"]).draw(rng, v)
    np.testing.assert_array_equal(ours[:, 1], data["x"][:, 1])
    pool = np.vstack(
        [
            rng.multivariate_normal(m, cov + data["cov"], int(2e6 * w))
            for w, m, cov in normal_terms(v)
        ]
    )
    pool = pool[(abs(pool[:, 1] - 1.5) < 0.02) & (rng.normal(pool[:, 2], 0.5) > 4.5)]
    assert len(pool) > 500
    for j in (0, 2):
        assert stats.ks_2samp(ours[1::2, j], pool[:, j]).pvalue > 2 * stats.norm.sf(SIGMAS)
