"""The bivariate normal distribution function, against a one-dimensional integral."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_lrgs.likelihood.bivariate import log_bivariate_cdf

H, K = np.meshgrid(np.linspace(-8, 8, 33), np.linspace(-8, 8, 29))


def integrated(rho):
    """Give the integral over x < h of phi(x) Phi((k - rho x) / sqrt(1 - rho^2))."""
    nodes, weights = special.roots_sh_legendre(1500)
    x = H[..., None] - 17 * nodes
    given_x = special.ndtr((K[..., None] - rho * x) / np.sqrt(1 - rho**2))
    return 17 * (stats.norm.pdf(x) * given_x) @ weights


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("size", [0.0, 0.2, 0.54, 0.56, 0.8, 0.99])
def test_the_error_is_as_stated(sign, size):
    found = np.exp(log_bivariate_cdf(H, K, sign * size))
    np.testing.assert_allclose(found, integrated(sign * size), rtol=1e-4, atol=1e-12)
