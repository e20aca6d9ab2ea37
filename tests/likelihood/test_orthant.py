"""The chance that a normal vector passes several limits."""

import numpy as np
import pytest
from scipy import special
from scipy.stats import norm

from pymc_lrgs.likelihood.orthant import log_orthant

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables
QUADRATURE = 2e-3  # the accuracy of the rule for a second limit, and of a curve's grid
SUMS = 0.02  # that of sums of normals, which are fitted to a mean square misfit of 0.0004


@pytest.mark.parametrize(("count", "tolerance"), [(2, QUADRATURE), (3, QUADRATURE), (5, SUMS)])
def test_the_chance_of_passing_several_limits(count, tolerance):
    rng = np.random.default_rng(0)
    z = np.linspace(-15, 15, 3001)
    # With one common factor it is a single integral.
    mean = rng.uniform(-4, 3, (count, 50))
    loading = rng.uniform(-0.9, 0.9, (count, 50))
    cov = np.where(np.eye(count)[..., None], 1.0, loading * loading[:, None])
    sigmas = (mean[..., None] + loading[..., None] * z) / np.sqrt(1 - loading**2)[..., None]
    expected = special.logsumexp(norm.logcdf(sigmas).sum(axis=0) + norm.logpdf(z), 1, b=0.01)
    np.testing.assert_allclose(log_orthant(mean, cov), expected, rtol=0, atol=tolerance)
