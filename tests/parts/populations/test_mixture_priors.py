"""Each option of the conjugate model, against quadrature or a closed form."""

import numpy as np
import pymc as pm
from scipy import stats
from support.fitting import fit
from support.monte_carlo import assert_moments

import pymc_lrgs as lrgs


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
    means = post["population_mean"].values[..., 0]
    variances = post["population_cov"].values[..., 0, 0]
    squares = ((x - means[..., None]) ** 2 * (x * means[..., None] > 0)).sum(-1)
    # Chi-squares with n + K p and K + p degrees of freedom.
    assert_moments(((2 + squares) / variances).sum(-1), 12, np.sqrt(24))
    spread = (2 + ((means - 10) ** 2).sum(-1)) / post["hyper_cov"].values[..., 0, 0]
    assert_moments(spread, 3, np.sqrt(6))
