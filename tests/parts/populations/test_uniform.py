"""The flat population, against quadrature."""

import numpy as np
from scipy import stats
from support.fitting import fit
from support.monte_carlo import assert_on_grid
from support.tables import simulate

import pymc_lrgs as lrgs


def test_uniform_covariates():
    data = simulate(n=40)
    x = data["x"][:, 0]
    y = data["y"][:, 0]
    cov = data["cov"]

    def log_posterior(a, b, s):
        variance = s**2 + cov[:, 1, 1] - 2 * b * cov[:, 0, 1] + b**2 * cov[:, 0, 0]
        return stats.norm.logpdf(y, a + b * x, np.sqrt(variance)).sum(-1)

    model = lrgs.model(**data, population=lrgs.Uniform(), priors=lrgs.Priors.lrgs())
    assert_on_grid(fit(model, 4000), log_posterior)
