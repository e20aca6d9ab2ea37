"""A hierarchy of traced variables, whose highest place holds none of the posterior."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from support.fitting import ONE, fit
from support.monte_carlo import assert_moments
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs.diagnostics import bulk_ess
from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.graph.hierarchy import find_hierarchy

SCATTER = 0.5


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_the_spread_of_six_like_slopes_has_its_exact_posterior(centred):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, 30))
    y = rng.normal(x, SCATTER)
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 5)
        spread = pm.HalfNormal("spread", 1)
        if centred:
            slopes = pm.Normal("slopes", mean, spread, shape=6)
        else:
            slopes = mean + spread * pm.Normal("z", shape=6)
        for k in range(6):
            priors = lrgs.Priors(slope=slopes[k], intercept=0, scatter=SCATTER)
            lrgs.model(x[k], y[k], priors=priors, population=lrgs.Uniform(), name=f"r{k}")
    draws = np.log(fit(model, 2000).posterior["spread"].values)

    # The least-squares slopes are normal, once the true ones and their mean are integrated out.
    estimates = (x * y).sum(axis=1) / (x**2).sum(axis=1)
    errors = np.diag(SCATTER**2 / (x**2).sum(axis=1))
    grid = np.linspace(-14, 2, 161)  # log spread
    covs = [errors + np.exp(2 * value) * np.eye(6) + 5**2 for value in grid]
    logp = [stats.multivariate_normal.logpdf(estimates, cov=cov) for cov in covs]
    mass = special.softmax(logp + grid - np.exp(2 * grid) / 2)
    expected = mass @ grid
    assert_moments(draws, expected, np.sqrt(mass @ (grid - expected) ** 2))
    assert bulk_ess(draws) > 400


def test_the_non_centred_formulas_invert_each_other_with_the_right_jacobian():
    with pm.Model() as model:
        top = pm.HalfNormal("top", pm.Data("unit", 2.0))
        middle = pm.LogNormal("middle", 0.3, top, shape=2)
        spread = pm.Exponential("spread", scale=middle[0])
        slope = pm.StudentT("low", nu=4, mu=middle, sigma=spread * top).sum()
        lrgs.model(**simulate(n=10), priors=lrgs.Priors(slope=slope), population=ONE, name="r")
    hierarchy = find_hierarchy(model, read_model(model).traced)
    assert sorted(hierarchy.hyperparameters) == [0, 1, 2, 3]

    u = np.random.default_rng(0).normal(size=6)
    v = hierarchy.to_non_centred(np.r_[u, 2.0])[1:]
    assert v[1] == pytest.approx((u[1] - 0.3) / np.exp(u[0]))
    log_jacobian, *back = hierarchy.to_centred(np.r_[v, 2.0])
    np.testing.assert_allclose(back, u)
    step = 1e-6
    moved = hierarchy.to_centred(np.column_stack([v + step * np.eye(6), np.full(6, 2.0)]))[:, 1:]
    assert log_jacobian == pytest.approx(np.linalg.slogdet((moved - u) / step)[1], abs=1e-4)
