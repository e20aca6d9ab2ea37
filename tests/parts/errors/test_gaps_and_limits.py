"""Gaps and limits at their extremes."""

import numpy as np
import pytest
from scipy import stats
from support.fitting import ONE, fit
from support.monte_carlo import assert_converged, assert_on_grid, assert_same_posterior, sigmas_off
from support.tables import simulate

import pymc_lrgs as lrgs


def hard_case(name):
    """With exact x, so that the posterior of the line is a three-dimensional integral."""
    rng = np.random.default_rng(1)
    n = 100
    x = rng.normal(size=n)
    error = np.full(n, 0.3)
    if name == "errors of 1e-12 beside 1":
        error = np.resize([1e-12, 1.0], n)
    y = 2 + x + rng.normal(0, np.hypot(0.5, error))
    side = np.zeros(n)
    if name == "a limit 10 sigma below":
        y[0], side[0] = 2 + x[0] - 10 * np.hypot(0.5, 0.3), 1
    elif name == "limits with zero error":
        side = 1.0 * (y < 1.2) - (y > 3)
        y = y.clip(1.2, 3)
        error = error * (side == 0)
    elif name == "80% censored":
        bound = np.quantile(y, 0.8)
        y, side = y.clip(bound), 1.0 * (y < bound)
    return x, y, error, side


@pytest.mark.parametrize(
    "name",
    [
        "a limit 10 sigma below",
        "limits with zero error",
        "80% censored",
        "errors of 1e-12 beside 1",
    ],
)
def test_hard_cases_match_quadrature(name):
    x, y, error, side = hard_case(name)

    def log_posterior(a, b, s):
        spread = np.hypot(s, error)
        z = (y - a - b * x) / spread
        return np.where(side, stats.norm.logcdf(side * z), -z * z / 2 - np.log(spread)).sum(-1)

    flags = {"upper_limit": side > 0, "lower_limit": side < 0}
    idata = fit(lrgs.model(x, y, y_err=error, population=ONE, priors=lrgs.Priors.lrgs(), **flags))
    assert_converged(idata)
    assert_on_grid(idata, log_posterior)


@pytest.mark.slow
def test_five_points_match_quadrature():
    x = np.array([-1.0, -0.4, 0.1, 0.6, 1.3])
    y = np.array([0.9, 1.8, 1.9, 2.9, 3.0])
    post = fit(lrgs.model(x, y, y_err=0.2), 10_000).posterior
    scatter = np.geomspace(1e-5, 100, 4000)
    design = np.column_stack([np.ones(5), (x - x.mean()) / x.std()]) * 10 * y.std()
    mass = [
        stats.multivariate_normal(cov=design @ design.T + (s * s + 0.04) * np.eye(5)).pdf(
            y - y.mean()
        )
        for s in scatter
    ] * (scatter * stats.t.pdf(scatter / (2 * y.std()), 2))
    ranks = np.interp(post["scatter"].values[..., 0], scatter, mass.cumsum() / mass.sum())
    assert stats.kstest(ranks[:, ::5].ravel(), "uniform").pvalue > 1e-4


@pytest.mark.slow
def test_a_third_of_each_response_missing():
    data = simulate(n=300, m=2)
    data["y"][0::3, 0] = data["y"][1::3, 1] = np.nan
    idata = fit(lrgs.model(**data, population=ONE))
    assert_converged(idata)
    for name, truth in {"intercept": 2, "slope": 1, "scatter": 0.6, "scatter_corr": 0.5}.items():
        assert sigmas_off(idata, name, truth) < 3.5
    # A missing value is one with a huge error.
    gaps = np.isnan(np.hstack([data["x"], data["y"]]))
    scales = {"y_center": np.nanmean(data["y"], 0), "y_scale": np.nanstd(data["y"], 0)}
    vague = lrgs.model(
        data["x"],
        np.nan_to_num(data["y"], nan=2.0),
        cov=data["cov"] + 1e8 * gaps[:, :, None] * np.eye(3),
        population=ONE,
        priors=lrgs.Priors(**scales),
    )
    assert_same_posterior(idata, fit(vague, seed=2))
