"""Two ways in which a cut biased a fit: a precise x that was given, and many small free groups."""

import warnings

import numpy as np
import pytest
from support.fitting import ONE, fit, stated_spec
from support.monte_carlo import SIGMAS, sigmas_off

import pymc_lrgs as lrgs


def cut_at_zero(error, n=8000):
    rng = np.random.default_rng(0)
    true = rng.normal(size=n)
    x = rng.normal(true, error)
    y = rng.normal(rng.normal(true, 0.15), 0.05)
    kept = y > 0
    return {"x": x[kept], "y": y[kept], "x_err": error, "y_err": 0.05}


@pytest.mark.parametrize(("error", "given"), [(0, (0,)), (1e-3, (0,)), (0.13, ())])
def test_under_a_constant_cut_only_a_negligible_error_is_given(error, given):
    spec = stated_spec(**cut_at_zero(error), selection=lrgs.Threshold(0))
    assert spec.selection.given == given


@pytest.mark.parametrize("distance_error", [0, 0.1])
def test_of_two_precise_covariates_the_one_that_the_limit_tracks_is_given(distance_error):
    rng = np.random.default_rng(0)
    distance = rng.normal(size=3000)
    true = rng.normal(0.5 * distance)
    x = np.column_stack([rng.normal(true, 0.13), rng.normal(distance, distance_error)])
    y = rng.normal(true + distance, 0.2)
    kept = y > x[:, 1]
    cut = lrgs.Threshold(x[kept, 1])
    spec = stated_spec(x[kept], y[kept], x_err=[0.13, distance_error], selection=cut)
    assert spec.selection.given == (1,)


@pytest.mark.slow
def test_a_precise_x_under_a_constant_cut_gives_the_true_line():
    model = lrgs.model(**cut_at_zero(0.13), selection=lrgs.Threshold(0), population=ONE)
    idata = fit(model, 300, tune=200, chains=1)
    for name, truth in {"slope": 1, "intercept": 0, "scatter": 0.15}.items():
        assert sigmas_off(idata, name, truth) < SIGMAS


def free_groups(count, size, limit, side="above"):
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(count), size)
    x = rng.normal(size=len(group))
    y = rng.normal(rng.normal(0, 0.3, count)[group] + x, np.hypot(0.5, 0.1))
    kept = y > limit if side == "above" else y < limit
    groups = lrgs.Groups(group[kept], pooled=False)
    cut = lrgs.Threshold(limit, side=side)
    return lrgs.model(1e4 + 100 * x[kept], y[kept], y_err=0.1, selection=cut, groups=groups)


@pytest.mark.parametrize(("limit", "side"), [(0.3, "above"), (-0.3, "below")])
def test_many_small_free_groups_under_a_cut_warn(limit, side):
    with pytest.warns(UserWarning, match="incidental parameters"):
        free_groups(100, 40, limit, side)


@pytest.mark.parametrize(("count", "size", "limit"), [(4, 200, 0.3), (100, 20, -4)])
def test_large_groups_or_a_slight_cut_do_not_warn(count, size, limit):
    with warnings.catch_warnings(action="error"):
        free_groups(count, size, limit)


@pytest.mark.slow
def test_the_result_keeps_a_flag_for_small_free_groups():
    with pytest.warns(UserWarning, match="incidental parameters"):
        model = free_groups(40, 15, 0.3)
    flags = lrgs.summary(fit(model, 50, tune=50, chains=1))["flag"]
    assert flags[["intercept[y]", "slope[y, x]", "scatter[y]"]].str.contains("biased").all()


@pytest.mark.parametrize(
    ("count", "pooled", "warns"), [(200, False, True), (200, True, False), (5, False, False)]
)
def test_many_small_free_groups_with_limits_warn(count, pooled, warns):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    y = rng.normal(x, 0.4)
    groups = lrgs.Groups(np.arange(2000) % count, pooled=pooled)
    with warnings.catch_warnings(record=True, action="always") as caught:
        lrgs.model(x, y.clip(0), y_err=0.2, upper_limit=y < 0, groups=groups)
    assert any("too small for the limits" in str(w.message) for w in caught) == warns
