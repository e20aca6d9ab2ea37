"""The adapter, against linmix's own results."""

import numpy as np
import pytest
from support import assert_moments, black_holes, lrgs_toy

from pymc_lrgs.datasets import simulate_toy
from pymc_lrgs.linmix import LinMix

FIELDS = "alpha beta sigsqr pi mu tausqr mu0 usqr wsqr ximean xisig corr"


# linmix made 28,000 sweeps. It is credited with one effective draw in ten.
@pytest.mark.parametrize(
    ("load", "expected", "rounding"),
    [
        (lrgs_toy, [(-0.093, 0.327), (1.036, 0.077), (2.894, 0.255)], [5e-4] * 3),
        (black_holes, [(8.302, 0.043), (5.41, 0.22), (0.495, 0.033)], [5e-4, 5e-3, 5e-4]),
    ],
)
def test_linmix_results(load, expected, rounding):
    data = load()
    delta = 1 - data["upper_limit"] if "upper_limit" in data else None
    fit = LinMix(data["x"], data["y"], data["x_err"], data["y_err"], delta=delta, seed=1)
    fit.run_mcmc(silent=True)
    found = fit.chain["alpha"], fit.chain["beta"], np.sqrt(fit.chain["sigsqr"])
    assert len(fit.chain) == 4 * 2500
    for draws, moments, digit in zip(found, expected, rounding, strict=True):
        assert_moments(draws.reshape(4, -1), *moments, reference_ess=2800, rounding=digit)


@pytest.mark.parametrize("components", [1, 3])
def test_the_chain_of_a_large_unseeded_run(components):
    t = simulate_toy(2000, random_seed=1)
    fit = LinMix(t.x, t.y, t.x_err, t.y_err, xycov=np.zeros(2000), K=components, nchains=2)
    fit.run_mcmc(miniter=1000, silent=True)
    chain = fit.chain
    assert chain.dtype.names == tuple(FIELDS.split()) and chain["pi"].shape[1:] == (components,)
    assert all(np.isfinite(chain[name]).all() for name in chain.dtype.names)
    np.testing.assert_array_equal(chain["beta"], fit.idata.posterior["slope"].values.ravel())
    truths = {"ximean": t.x_true.mean(), "xisig": t.x_true.std(), "corr": t.x_true.corr(t.y_true)}
    for name, truth in truths.items():
        assert abs(chain[name].mean() - truth) < 3 * chain[name].std()


def test_bad_flags_and_a_run_that_is_too_short():
    t = simulate_toy(30, random_seed=1)
    with pytest.raises(ValueError, match="delta: neither 0 nor 1 in row 2"):
        LinMix(t.x, t.y, delta=np.r_[1, 0, 2, np.ones(27)])
    with pytest.warns(UserWarning, match="not converged by maxiter"):
        LinMix(t.x, t.y, t.x_err, t.y_err, seed=1).run_mcmc(maxiter=16, silent=True)
