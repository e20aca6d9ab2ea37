"""Each option of the conjugate model, against quadrature or a closed form."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import ONE, assert_moments, assert_on_grid, fit, simulate

import pymc_lrgs as lrgs


def test_uniform_covariates():
    data = simulate(n=40)
    x, y, cov = data["x"][:, 0], data["y"][:, 0], data["cov"]

    def log_posterior(a, b, s):
        variance = s**2 + cov[:, 1, 1] - 2 * b * cov[:, 0, 1] + b**2 * cov[:, 0, 0]
        return stats.norm.logpdf(y, a + b * x, np.sqrt(variance)).sum(-1)

    model = lrgs.model(**data, population=lrgs.Uniform(), priors=lrgs.Priors.lrgs())
    assert_on_grid(fit(model, 4000), log_posterior)


def test_a_joint_normal_prior_with_the_scatter_fixed():
    rng, data = np.random.default_rng(0), simulate(n=15, p=2, m=2)
    x, y, scatter = data["x"] + 2, data["y"], np.array([[1.0, 0.5], [0.5, 2.0]])
    mean, cov = rng.normal(size=6), stats.wishart.rvs(8, np.eye(6) / 40, random_state=rng)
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
    x, y = data["x"][:, 0] + 1, data["y"][:, 0]
    model = lrgs.model(x, y, x_err=0.5, y_err=0.3, population=ONE, priors=lrgs.Priors.lrgs())
    population = {"population_mean": [[1.2]], "population_cov": [[[0.75]]]}
    values = {name: np.array(value) for name, value in (fixed | population).items()}
    idata = fit(pm.do(model, values, prune_vars=True), 4000)

    def log_posterior(a, b, s):
        shrunk = 1.2 + 0.75 * (x - 1.2)
        return stats.norm.logpdf(y, a + b * shrunk, np.sqrt(s**2 + 0.09 + b**2 * 0.1875)).sum(-1)

    assert_on_grid(idata, log_posterior, **{name: np.ravel(v)[0] for name, v in fixed.items()})


def test_the_weights_concentration():
    rng = np.random.default_rng(0)
    x = np.repeat([-20.0, 20.0], [6, 14]) + rng.normal(size=20)
    model = lrgs.model(x, x + rng.normal(size=20), population=lrgs.GaussianMixture(2, [9, 2]))
    fixed = {"population_mean": np.array([[-20.0], [20]]), "population_cov": np.ones((2, 1, 1))}
    weight = fit(pm.do(model, fixed, prune_vars=True)).posterior["population_weight"].values
    assert_moments(weight[..., 0], stats.beta.mean(15, 16), stats.beta.std(15, 16))


def test_the_hierarchy_has_p_degrees_of_freedom():
    rng = np.random.default_rng(0)
    x = np.repeat([-50.0, 50.0], [4, 6]) + rng.normal(size=10)
    model = lrgs.model(
        x, x + rng.normal(size=10), population=lrgs.GaussianMixture(2), priors=lrgs.Priors.lrgs()
    )
    fixed = {"hyper_scale": np.array([[2.0]]), "hyper_mean": np.array([10.0])}
    post = fit(pm.do(model, fixed), 4000).posterior
    means, variances = (
        post["population_mean"].values[..., 0],
        post["population_cov"].values[..., 0, 0],
    )
    squares = ((x - means[..., None]) ** 2 * (x * means[..., None] > 0)).sum(-1)
    # Chi-squares with n + K p and K + p degrees of freedom.
    assert_moments(((2 + squares) / variances).sum(-1), 12, np.sqrt(24))
    spread = (2 + ((means - 10) ** 2).sum(-1)) / post["hyper_cov"].values[..., 0, 0]
    assert_moments(spread, 3, np.sqrt(6))
