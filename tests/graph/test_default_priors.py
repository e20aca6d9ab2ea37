"""The default priors must not set the answer."""

import numpy as np
import pytest
from scipy import stats
from support.fitting import ONE, fit, nuts
from support.marks import slow_except
from support.monte_carlo import assert_converged, assert_moments, assert_same_posterior, sigmas_off
from support.tables import simulate

import pymc_lrgs as lrgs
from validation import surveys


@pytest.mark.parametrize("degree", slow_except([2, 3, 4], 3))
def test_uncentred_powers_give_least_squares(degree):
    rng = np.random.default_rng(0)
    n = 400
    t = rng.uniform(13.5, 15, n)
    y = rng.normal(-0.9 * (t - 14.25) ** 2, 0.1)
    best, cov = np.polyfit(t - 14.25, y, degree, cov=True)
    idata = fit(lrgs.model(t[:, None] ** np.arange(1, degree + 1), y, y_err=0.05, population=ONE))
    dof = n - degree - 1
    assert_moments(
        idata.posterior["slope"].values[..., 0, -1], best[0], np.sqrt(cov[0, 0] * dof / (dof - 3))
    )
    assert_converged(idata)


@pytest.mark.slow
def test_nuts_takes_uncentred_powers():
    model = lrgs.model(**surveys.cubic(np.random.default_rng(0))[0], population=lrgs.Uniform())
    assert_same_posterior(fit(model), nuts(model))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"intercept": False}, {"outliers": True}], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_mixing_exact_covariates_leaves_predictions_unchanged(seed, options):
    # So few points that the priors count.
    rng = np.random.default_rng(seed)
    x = 3 + rng.normal(size=(9, 3))
    new = 3 + 2 * rng.normal(size=(2, 3))
    y = rng.normal(x.sum(1), 1)
    left, _, right = np.linalg.svd(rng.normal(size=(3, 3)))
    found = []
    for mixing in (np.eye(3), left * [100, 1, 0.01] @ right):
        idata = fit(
            lrgs.model(x @ mixing, y, y_err=0.5, population=ONE, **options), 3000, len(found)
        )
        idata.posterior["new"] = lrgs.predict(idata, new @ mixing)["y_mean"].rename(point="at")
        found.append(idata)
    assert_same_posterior(*found, names=("new", "scatter"))


@pytest.mark.parametrize("variable", ["x", "y"])
@pytest.mark.parametrize("count", [1, 80])
def test_values_with_huge_errors_change_nothing(variable, count):
    rng = np.random.default_rng(0)
    true = rng.normal(size=50 + count)
    data = {"x": rng.normal(true, 0.5), "y": rng.normal(true, 0.6)}
    data.update(x_err=np.full(len(true), 0.5), y_err=np.full(len(true), 0.3))
    gapped = {**data, variable: np.r_[data[variable][:50], np.full(count, np.nan)]}
    data[variable][50:], data[f"{variable}_err"][50:] = rng.normal(0, 1e3, count), 1e3
    assert_same_posterior(*(fit(lrgs.model(**each, population=ONE)) for each in (data, gapped)))


@pytest.mark.parametrize("error", [0.1, 0])
@pytest.mark.parametrize("side", [1, -1])
def test_limits_at_one_depth_do_not_shrink_the_priors(error, side):
    data = surveys.mostly_limits(np.random.default_rng(0), 1000)[0]
    flags = {"upper_limit" if side > 0 else "lower_limit": data["upper_limit"]}
    idata = fit(lrgs.model(data["x"], side * data["y"], y_err=error, population=ONE, **flags), 500)
    assert 0.7 < idata.constant_data["prior_scale"][1] < 2
    assert max(sigmas_off(idata, "slope", side), sigmas_off(idata, "scatter", 0.5)) < 3


def test_centre_and_scale_are_those_of_a_censored_normal():
    data = simulate(n=200)
    y = data["y"][:, 0]
    limit = data["y"][:, 0] < 2.5
    stored = fit(lrgs.model(data["x"], y.clip(2.5), upper_limit=limit), 1).constant_data
    expected = stats.norm.fit(stats.CensoredData(y[~limit], left=np.full(limit.sum(), 2.5)))
    np.testing.assert_allclose(
        [stored["prior_center"][1], stored["prior_scale"][1]], expected, 0.02
    )


def repeated(filled, x=None, **options):
    rng = np.random.default_rng(1)
    y = rng.normal(1, 1, 14)
    error = np.ones(14)
    y[:filled] = error[:filled] = 0
    return lrgs.model(x, y, y_err=error, **options)


@pytest.mark.parametrize(
    ("x", "x_err", "least"), [(None, None, 2), (np.arange(14), 0, 3), (np.arange(14), 1, 3)]
)
def test_repeated_exact_responses_are_refused(x, x_err, least):
    assert fit(repeated(least - 1, x, x_err=x_err)).posterior["scatter"].median() > 0.1
    with pytest.raises(ValueError, match=r"y_err: 'y' has no error.*row 0.*NaN"):
        repeated(least, x, x_err=x_err)
    with pytest.warns(UserWarning, match="forces the scatter to zero"):
        repeated(least, x, x_err=x_err, priors=lrgs.Priors(scatter=lrgs.InverseWishart(1, 3)))
