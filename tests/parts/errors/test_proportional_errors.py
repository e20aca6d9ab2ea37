"""Errors that are taken at the true value, such as those of counts or a share of the value."""

import numpy as np
import pytest
from scipy import stats
from support.error_quadrature import ALONE, Line, N, assert_follows, form_of

import pymc_lrgs as lrgs

pytestmark = pytest.mark.filterwarnings("ignore:.*follow the measured values")


def growing(t, value, error, power, floor):
    """The standard deviation at each true value, as (point, grid)."""
    value = value[:, None]
    error = error[:, None]
    return np.sqrt(floor**2 + (error**2 - floor**2) * (t / value) ** (2 * power))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("kind", ["detections", "limits", "selection"])
@pytest.mark.parametrize(("power", "share", "floor"), [(1, 0.2, 0), (0.5, 0.3, 0.1)])
def test_proportional_errors_match_quadrature(log, kind, power, share, floor):
    line = Line(log)
    t = line.grid

    def quoted(value):
        return np.hypot(floor, share * line.grid[250] ** (1 - power) * value**power)

    x, y = (line.rng.normal(true, quoted(true)).clip(0.1) for true in (line.x, line.y))
    side = np.resize([0, 1, -1] if kind == "limits" else [0], N)
    of_x, of_y = (stats.norm(t, growing(t, v, quoted(v), power, floor)) for v in (x, y))
    either = of_y.pdf(y[:, None]), of_y.cdf(y[:, None]), of_y.sf(y[:, None])
    expected = line.exact(of_x.pdf(x[:, None]), np.array(either)[side, np.arange(N)])
    options = {
        f"{n}_err": lrgs.Proportional(quoted(v), power, floor)
        for n, v in zip("xy", (x, y), strict=True)
    }
    if kind == "selection":
        limit = 0.99 * y.min()
        options["selection"] = lrgs.Threshold(limit, given=[])
        expected -= line.exact(np.ones((N, len(t))), of_y.sf(limit))
    actual = line.log_density(x, y, upper_limit=side > 0, lower_limit=side < 0, **options)
    assert_follows(actual, expected, ALONE)


@pytest.mark.parametrize("background", [0, 0.3, 9, 9.02])
def test_every_net_count_has_the_variance_of_its_true_value(background):
    gross = np.arange(40.0)
    truth = np.array([[0.5], [4], [30]])
    form = form_of(gross - background, lrgs.Proportional(gross**0.5, 0.5, background**0.5))
    np.testing.assert_allclose(form.sigma(truth) ** 2, background + truth + 0 * gross)


@pytest.mark.parametrize("background", [0, 9])
def test_count_rates_keep_the_growth_of_their_own_exposures(background):
    gross = np.arange(40.0)
    exposure = np.resize([1, 5, 20, 2], 40)
    errors = np.sqrt(gross if background else gross.clip(1)) / exposure
    error = lrgs.Proportional(errors, 0.5, background**0.5 / exposure)
    form = form_of((gross - background) / exposure, error)
    np.testing.assert_allclose(
        (form.sigma(np.array(3.0)) * exposure) ** 2, background + 3 * exposure
    )


@pytest.mark.parametrize("power", [0.5, 0.7, 1])
@pytest.mark.parametrize("below_zero", [np.abs, lambda y: y.clip(0)], ids=["size", "clipped"])
def test_faint_rows_grow_as_bright_ones_do(power, below_zero):
    y = np.arange(-4, 20, 0.5)
    form = form_of(y, lrgs.Proportional(np.hypot(2, 0.3 * below_zero(y) ** power), power, 2))
    np.testing.assert_allclose(form.sigma(np.array(8.0)), np.hypot(2, 0.3 * 8**power))


def test_net_counts_match_quadrature():
    line = Line(log=True)
    background = 9
    gross = np.r_[0, 4, 8, 9, 10, line.rng.poisson(line.y + background)[5:]]
    net = gross - background
    error = lrgs.Proportional(gross**0.5, 0.5, 3)
    of_y = stats.norm.pdf(net[:, None], line.grid, np.sqrt(line.grid + background))
    expected = line.exact(stats.norm.pdf(line.grid, line.x[:, None], 0.6), of_y)
    assert_follows(line.log_density(line.x, net, x_err=0.6, y_err=error), expected, ALONE)


X = np.arange(1.0, 7)
BAD = {
    "err is below its floor in row 0": {"y_err": lrgs.Proportional(0.1, floor=0.5)},
    "err is below its floor in row 1": {"y": X - 3, "y_err": lrgs.Proportional(X % 2 + 1, 1, 2)},
    "no row says how the error grows": {"y": X - 1, "y_err": lrgs.Proportional(0 * X, 0.5)},
    "negative beyond its noise in row 0": {"y": -X, "y_err": lrgs.Proportional(0.1 * X)},
    "0.15 would be the same error in every row": {"y_err": lrgs.Proportional(0.15)},
    "0.2 would be the same": {"x_err": lrgs.Proportional({"x": 0.2}, 0.5)},
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_refused(words):
    with pytest.raises(ValueError, match=words):
        lrgs.model(**{"x": X, "y": X**1.3} | BAD[words])
