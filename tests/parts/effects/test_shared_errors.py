"""Errors that points share, against dense linear algebra."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit
from support.monte_carlo import assert_converged, assert_moments
from support.quadrature import assert_percentiles
from support.tables import outside_table

import pymc_lrgs as lrgs
from pymc_lrgs.diagnostics import mcse
from validation.simulate import FIXED_POPULATION

N = 20
SURVEY = np.array(list("abc"))[np.arange(N) % 3]


@pytest.mark.parametrize("x_err", [0.3, 0.0])
def test_distances_calibrations_and_a_matrix_match_dense_algebra(x_err):
    rng = np.random.default_rng(0)
    true = rng.normal(size=N)
    size = rng.uniform(0.1, 0.4, N)
    x = rng.normal(true, 0.3)
    y = rng.normal(true, 0.7)
    matrix = 0.05 * np.exp(-abs(np.subtract.outer(np.arange(N), np.arange(N))) / 3)
    shared = [
        lrgs.SharedError(size={"x": size, "y": 2 * size}),
        lrgs.SharedError("y", 0.4, by=SURVEY),
        lrgs.SharedError("y", cov=matrix),
    ]
    model = lrgs.model(
        x, y, x_err=x_err, y_err=0.2, shared=shared, population=ONE, priors=lrgs.Priors.lrgs()
    )
    idata = fit(pm.do(model, FIXED_POPULATION), 5000)
    together = np.r_[size, 2 * size]
    errors = np.outer(together, together) + np.diag(np.repeat([x_err**2, 0.04], N))
    errors[N:, N:] += matrix + 0.16 * (SURVEY[:, None] == SURVEY)
    # With noisy x each survey has its own mean, and for so few the spread of those is fixed.
    spread = idata.constant_data["prior_scale"].values[0] if x_err else 0.0
    true_cov = np.eye(N) + spread**2 * (SURVEY[:, None] == SURVEY)

    def log_posterior(a, b, s):
        found = np.empty((len(a), len(b), len(s)))
        offsets = np.r_[x, y] - a[:, None] * (np.arange(2 * N) >= N)
        for i, k in np.ndindex(len(b), len(s)):
            intrinsic = np.kron([[1, b[i]], [b[i], b[i] ** 2]], true_cov)
            intrinsic[N:, N:] += s[k] ** 2 * np.eye(N)
            found[:, i, k] = stats.multivariate_normal(cov=intrinsic + errors).logpdf(offsets)
        return found

    assert_percentiles(
        {n: idata.posterior[n].values for n in ("intercept", "slope", "scatter")}, log_posterior
    )
    assert idata.posterior["mode"].values[:3].tolist() == ["x, y", "y: a", "y: b"]


def assert_generalised_least_squares(x, y, cov):
    priors = lrgs.Priors.lrgs(scatter=0)
    idata = fit(
        lrgs.model(x, y, shared=[lrgs.SharedError("y", cov=cov)], priors=priors, population=ONE)
    )
    design = np.column_stack([np.ones(len(x)), x])
    spread = np.linalg.inv(design.T @ np.linalg.solve(cov, design))
    best = spread @ design.T @ np.linalg.solve(cov, y)
    assert_converged(idata, 1500, ("intercept", "slope"))
    for i, name in enumerate(("intercept", "slope")):
        assert_moments(idata.posterior[name].values.reshape(2, -1), best[i], np.sqrt(spread[i, i]))


@pytest.mark.slow
def test_a_matrix_that_dwarfs_the_points_own_errors_gives_generalised_least_squares():
    rng = np.random.default_rng(0)
    x = rng.uniform(10, 12, 200)
    cov = np.exp(-(np.subtract.outer(x, x) ** 2) / 0.2) + np.diag(rng.uniform(0.01, 0.03, 200) ** 2)
    assert_generalised_least_squares(x, rng.multivariate_normal(2 * x, cov), cov)


def test_union3_gives_generalised_least_squares():
    z, y = np.loadtxt(outside_table("union3_lcparam.txt"), usecols=(1, 4)).T
    cov = np.loadtxt(outside_table("union3_covmat.txt"))[1:].reshape(22, 22)
    assert_generalised_least_squares(5 * np.log10(z), y, cov)


def test_true_values_have_the_shift_taken_out():
    rng = np.random.default_rng(0)
    x = rng.normal(size=90)
    offset = np.resize([-1.0, 0, 1], 90)
    shared = [lrgs.SharedError("y", 1.0, by=np.resize(SURVEY[:3], 90))]
    idata = fit(lrgs.model(x, rng.normal(x + offset, 0.1), shared=shared, population=ONE), 500)
    residual = lrgs.true_values(idata)["y_true"].values[..., 0] - x
    assert residual.std(axis=-1).max() < 0.2 and lrgs.diagnose(idata)["passed"].all()


def test_under_log_a_size_is_a_factor_or_in_dex():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    y = 1e44 * 10 ** rng.normal(x, 0.1)
    for error in (lrgs.SharedError("y", 0.1 * y), lrgs.SharedError("y", 0.0434, dex=True)):
        stored = fit(lrgs.model(x, y, log="y", shared=[error], population=ONE), 1).constant_data
        np.testing.assert_allclose(stored["shared_mode"][0, :, 1], 0.0434, rtol=1e-3)
    with pytest.raises(ValueError, match=r"shared: .*dex=True"):
        lrgs.model(x, y, log="y", shared=[lrgs.SharedError("y", 0.05)])


@pytest.mark.slow
def test_loo_scores_each_point_given_all_the_others():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    cov = 0.29 * np.eye(N) + 0.16 * (SURVEY[:, None] == SURVEY)
    y = rng.multivariate_normal(x, cov)
    precision = np.linalg.inv(cov)
    options = {"priors": lrgs.Priors(intercept=0, slope=1, scatter=0.5), "y_err": 0.2}
    shared = [lrgs.SharedError("y", 0.4, by=SURVEY)]
    with lrgs.model(x, y, **options, shared=shared, population=lrgs.Uniform()) as model:
        idata = pm.compute_log_likelihood(fit(model), progressbar=False)
    spread = np.diag(precision) ** -0.5
    exact = stats.norm.logpdf(precision @ (y - x) * spread**2, 0, spread)
    found = az.loo(idata, pointwise=True)
    found = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i
    # The estimate is minus the log of a mean of 1 / likelihood.
    weights = np.exp(exact - idata.log_likelihood["measured"].values)
    assert (abs(found - exact) < 4.5 * np.array([mcse(w) for w in weights.T.swapaxes(1, 2)])).all()
