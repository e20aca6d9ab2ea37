"""Where a broken line's break may lie."""

import astropy.units as u
import numpy as np
import pymc as pm
import pytest
from support.fitting import fit
from support.monte_carlo import SIGMAS, sigmas_off

import pymc_lrgs as lrgs
from pymc_lrgs.storage import read_fit

rng = np.random.default_rng(0)
X = rng.exponential(1, 600)
Y = rng.normal(2 * np.minimum(X, 3.5), 0.2)


def broken(between=None, x=X, **options):
    relation = lrgs.BrokenLine(between=between)
    return lrgs.model(
        x, Y[: len(x)], y_err=0.1, relation=relation, population=lrgs.Uniform(), **options
    )


def range_of(model):
    return model["measured"].owner.op.dist.likelihood.spec.relation.breaks


@pytest.mark.parametrize("side", [1, -1])
def test_a_break_is_found_beyond_the_95th_percentile(side):
    assert 8 < (X > 3.5).sum() < 0.04 * len(X)
    idata = fit(broken(x=side * X), 150)
    # The line rises to the break and is then level. Mirrored in x, it is level and then falls.
    slopes = {"slope": 2, "slope_above": 0} if side > 0 else {"slope": 0, "slope_above": -2}
    for name, truth in {"break_point": side * 3.5, **slopes}.items():
        assert sigmas_off(idata, name, truth) < SIGMAS
    assert idata.posterior["break_point"].std() < 0.1


@pytest.mark.parametrize(("n", "beyond"), [(20, 3), (100, 5), (300, 8), (600, 8)])
def test_each_side_keeps_a_count_of_points(n, beyond):
    low, high = range_of(broken(x=X[:n]))
    assert (X[:n] < low).sum() == (X[:n] > high).sum() == beyond


def test_between_is_the_prior_and_is_saved():
    idata = fit(broken((3.6, 5)), 50)
    assert read_fit(idata).relation.bounds()["break_point"] == [3.6, 5]
    assert ((idata.posterior["break_point"] > 3.6) & (idata.posterior["break_point"] < 5)).all()


@pytest.mark.parametrize("between", [(1, 4), [1000, 4000] * u.eV, (1000 * u.eV, 4 * u.keV)])
def test_between_is_in_the_units_of_the_table(between):
    np.testing.assert_allclose(range_of(broken(between, X * u.keV)), [1, 4])
    np.testing.assert_allclose(range_of(broken(between, X * u.keV, log="x")), np.log10([1, 4]))


@pytest.mark.parametrize(
    ("between", "words"),
    [
        *((bad, "two numbers") for bad in (3, "12", (1, 2, 3), (None, 2), ([1, 2], 3), {1, 2})),
        ((1, np.inf), "finite"),
        ((2, 1), "lower first"),
        ((2, 2), "pm.do"),
        ((-1, 1), "must be positive"),
        ((50, 60), "points on both sides"),
        ([1, 2] * u.m, "cannot be converted"),
    ],
)
def test_a_bad_between_is_refused(between, words):
    with pytest.raises((TypeError, ValueError), match=f"BrokenLine: between.*{words}"):
        broken(between, X * u.keV, log="x")


@pytest.mark.parametrize("between", [None, (3.5, 4)])
def test_a_fixed_break_gives_least_squares(between):
    idata = fit(pm.do(broken(between), {"break_point": np.array([3.5])}), 150)
    design = np.column_stack([np.ones(len(X)), np.minimum(X, 3.5), (X - 3.5).clip(0)])
    best = np.linalg.lstsq(design, Y)[0]
    for name, value in zip(("intercept", "slope", "slope_above"), best, strict=True):
        draws = idata.posterior[name].values.reshape(2, -1)
        assert abs(draws.mean() - value) < SIGMAS * lrgs.diagnostics.mcse(draws)


@pytest.mark.parametrize("edit", [pm.do, pm.observe])
@pytest.mark.parametrize("use", [fit, pm.Model.logp])
def test_a_break_that_is_fixed_outside_its_range_is_refused(edit, use):
    with pytest.raises(ValueError, match=r"break_point: must be from 1 to 3, .*between="):
        use(edit(broken((1, 3)), {"break_point": np.array([3.5])}))
