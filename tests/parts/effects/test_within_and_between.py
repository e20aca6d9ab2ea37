"""The check "group offsets", which compares the slopes within and between pooled groups."""

import numpy as np
import pytest
from support.fitting import ONE, fit
from support.monte_carlo import sigmas_off

import pymc_lrgs as lrgs

GROUPS = np.arange(600) // 20


def narrow_groups(slope_within, x_err):
    """Simulate groups that lie far apart in x, with a slope of 1 between them."""
    rng = np.random.default_rng(0)
    means = rng.normal(0, 3, 30)
    deviations = rng.normal(0, 0.12, 600)
    x = rng.normal(means[GROUPS] + deviations, x_err)
    y = rng.normal(rng.normal(means, 0.1)[GROUPS] + slope_within * deviations, 0.3)
    return {"x": x, "y": y, "x_err": x_err, "y_err": 0.05, "population": ONE}


def group_offsets(data):
    idata = fit(lrgs.model(**data, groups=GROUPS), 200, tune=200)
    return lrgs.diagnose(idata).loc["group offsets"]


@pytest.mark.parametrize("x_err", [0, pytest.param(0.1, marks=pytest.mark.slow)])
def test_it_fails_if_the_slope_between_groups_wins_and_its_advice_works(x_err):
    data = narrow_groups(slope_within=0, x_err=x_err)
    row = group_offsets(data)
    assert not row["passed"]
    assert "pooled=False" in row["advice"]
    free = fit(lrgs.model(**data, groups=lrgs.Groups(GROUPS, pooled=False)), 200, tune=200)
    assert sigmas_off(free, "slope", 0) < 3


@pytest.mark.slow
def test_it_passes_if_only_the_errors_in_x_flatten_the_slope_within_groups():
    assert group_offsets(narrow_groups(slope_within=1, x_err=0.2))["passed"]
