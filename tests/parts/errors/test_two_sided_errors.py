"""The smooth two-sided error, and two-sided errors that grow with the value."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from support.error_quadrature import ALONE, Line, N, assert_follows, form_of

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of

pytestmark = pytest.mark.filterwarnings("ignore:.*follow the measured values")


def test_the_smooth_shape_falls_by_one_half_at_each_end_and_a_side_of_zero_is_split():
    sides = lrgs.TwoSided([0.1, 0.3, 0.0], [0.25, 0.2, 0.2])
    model = lrgs.model([0, 1, 2], [0, 2, 1], y_err=sides)
    form = distribution_of(model["measured"]).likelihood.spec.table.raw.forms[1]
    values = np.zeros(3)
    low, peak, high, far = form.log_likelihood(
        np.array([-form.minus, values, form.plus, 3 * form.plus]), values
    )
    np.testing.assert_allclose(np.r_[low[:2], high] - np.r_[peak[:2], peak], -0.5, atol=0.02)
    z = np.log([1 + 3 * 1.5, 1e-300]) / np.log([2.5, 2 / 3])
    assert far[0] - peak[0] == pytest.approx(-(z[0] ** 2) / 2) and far[1] - peak[1] < -100
    assert far[2] - peak[2] == pytest.approx(-4.5, abs=0.1)


@pytest.mark.parametrize("cut", [False, True])
def test_errors_in_dex_that_are_printed_in_linear_units_are_errors_in_dex(cut):
    line = Line(log=True)
    dex = np.linspace(0.1, 0.3, N)
    sides = lrgs.TwoSided(line.y * (1 - 10**-dex), line.y * (10**dex - 1))
    selection = lrgs.Threshold(0.9 * line.y.min(), given=[]) if cut else None
    actual = line.log_density(line.x, line.y, x_err=0.3, y_err=sides, selection=selection)
    of_y = stats.norm(np.log10(line.grid), dex[:, None])
    expected = line.exact(
        stats.norm.pdf(line.grid, line.x[:, None], 0.3), of_y.pdf(np.log10(line.y)[:, None])
    )
    if cut:
        expected -= line.exact(np.ones((N, 500)), of_y.sf(np.log10(selection.limit)))
    assert_follows(actual, expected - np.log(np.log(10) * line.y), ALONE)


def one_figure(numbers):
    return np.array([float(f"{number:.1g}") for number in numbers])


@pytest.mark.parametrize("rounded", [one_figure, partial(np.round, decimals=1)])
@pytest.mark.parametrize(("power", "size"), [(1, 0.12), (1, 0.23), (1, 0.5), (0.5, 0.5), (0, 0.2)])
def test_rounded_sides_grow_as_the_same_power(rounded, power, size):
    y = 10 ** np.random.default_rng(0).exponential(0.29, 1000)
    if power == 1:
        minus = -y * np.expm1(-size)
        plus = y * np.expm1(size)
    else:
        ends = (y ** (1 - power) + (1 - power) * size * np.array([[-1], [1]])) ** (1 / (1 - power))
        minus = y - ends[0]
        plus = ends[1] - y + 0.1 * (power == 0)
    assert getattr(form_of(y, lrgs.TwoSided(rounded(minus), rounded(plus))), "power", 0) == power


def test_sides_that_differ_by_chance_do_not_grow_and_an_unusual_power_is_kept():
    rng = np.random.default_rng(0)
    y = 10 ** rng.uniform(0, 2, 1000)
    assert not hasattr(form_of(y, lrgs.TwoSided(*y * rng.uniform(0.1, 0.15, (2, 1000)))), "power")
    cubes = lrgs.TwoSided(y**3 - (y - 0.02) ** 3, (y + 0.02) ** 3 - y**3)
    assert form_of(y**3, cubes).power == pytest.approx(2 / 3, abs=1e-3)
