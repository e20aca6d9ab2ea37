"""Priors on a line's coefficients, against closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit
from support.monte_carlo import assert_moments, assert_on_grid
from support.tables import simulate

import pymc_lrgs as lrgs


def test_a_joint_normal_prior_with_the_scatter_fixed():
    rng = np.random.default_rng(0)
    data = simulate(n=15, p=2, m=2)
    x = data["x"] + 2
    y = data["y"]
    scatter = np.array([[1.0, 0.5], [0.5, 2.0]])
    mean = rng.normal(size=6)
    cov = stats.wishart.rvs(8, np.eye(6) / 40, random_state=rng)
    priors = lrgs.Priors(coefficients=pm.MvNormal.dist(mean, cov))
    model = pm.do(lrgs.model(x, y, y_err=0.7, priors=priors), {"scatter_cov": scatter})
    post = fit(model, 4000).posterior
    design = np.kron(np.eye(2), np.column_stack([np.ones(15), x]))
    weight = design.T @ np.kron(np.linalg.inv(scatter + 0.49 * np.eye(2)), np.eye(15))
    spread = np.linalg.inv(weight @ design + np.linalg.inv(cov))
    centre = spread @ (weight @ y.T.ravel() + np.linalg.solve(cov, mean))
    drawn = np.concatenate([post["intercept"].values[..., None], post["slope"].values], axis=-1)
    for i in range(6):
        assert_moments(drawn[..., i // 3, i % 3], centre[i], np.sqrt(spread[i, i]))
    np.testing.assert_allclose(post["scatter"][0, 0], [1, np.sqrt(2)])


@pytest.mark.parametrize("fixed", [{"slope": [[0.7]]}, {"intercept": [1.5]}, {"scatter": [0.9]}])
def test_a_fixed_part_of_the_relation(fixed):
    data = simulate(n=40)
    x = data["x"][:, 0] + 1
    y = data["y"][:, 0]
    model = lrgs.model(x, y, x_err=0.5, y_err=0.3, population=ONE, priors=lrgs.Priors.lrgs())
    population = {"population_mean": [[1.2]], "population_cov": [[[0.75]]]}
    values = {name: np.array(value) for name, value in (fixed | population).items()}
    idata = fit(pm.do(model, values, prune_vars=True), 4000)

    def log_posterior(a, b, s):
        shrunk = 1.2 + 0.75 * (x - 1.2)
        return stats.norm.logpdf(y, a + b * shrunk, np.sqrt(s**2 + 0.09 + b**2 * 0.1875)).sum(-1)

    assert_on_grid(idata, log_posterior, **{name: np.ravel(v)[0] for name, v in fixed.items()})
