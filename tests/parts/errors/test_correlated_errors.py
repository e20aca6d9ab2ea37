"""Correlated errors that are not normal in fit units, joined by a Gaussian copula."""

import numpy as np
import pytest
from scipy import special, stats
from support.error_quadrature import JOINT, Line, N, assert_follows
from support.fitting import fit

import pymc_lrgs as lrgs

pytestmark = pytest.mark.filterwarnings("ignore:.*follow the measured values")


def shifted_log(t, value, minus, plus):
    ratio = plus / minus
    return np.log((1 + (t - value[:, None]) * (ratio - 1) / plus).clip(1e-30)) / np.log(ratio)


@pytest.mark.parametrize("limits", [False, True])
@pytest.mark.parametrize("kind", ["sides 1.1", "sides 1.6", "bright", "faint", "proportional"])
def test_correlated_errors_match_quadrature(kind, limits):
    line = Line(log=not kind.startswith("sides"))
    rho = 0.8
    t = line.grid
    size = {"bright": 0.6, "faint": 5.0}.get(kind, 0.15)
    noise = line.rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], N).T
    values = [line.x, line.y] + size * noise * ([line.x, line.y] if kind == "proportional" else 1)
    flags = limits & (np.arange(N) % 2 == 0) & (values[1] > 0)
    if kind == "proportional":
        errors = [lrgs.Proportional(size * v) for v in values]
        z = [(t - v[:, None]) / (size * t) for v in values]
        log_units = [np.log(size * t)] * 2
    elif line.log:
        errors = [size] * 2
        z = [(t - v[:, None]) / size for v in values]
        log_units = [np.log(size)] * 2
    else:
        sides = size, size * float(kind.split()[1])
        errors = [lrgs.TwoSided(*sides, "median")] * 2
        z = [shifted_log(t, v, *sides) for v in values]
        log_ratio = np.log(sides[1] / sides[0])
        log_units = [
            np.log(log_ratio * sides[1] / np.expm1(log_ratio)) + log_ratio * score for score in z
        ]
    expected = []
    width = np.sqrt(1 - rho**2)
    for i in range(N):
        x_unit, y_unit = (np.broadcast_to(unit, z[0].shape)[i] for unit in log_units)
        rest = (z[1][i] - rho * z[0][i, :, None]) / width
        of_y = (
            special.log_ndtr(-rest)
            if flags[i]
            else stats.norm.logpdf(rest) - np.log(width) - y_unit
        )
        of_x = stats.norm.logpdf(z[0][i]) - x_unit
        expected.append(special.logsumexp(of_x[:, None] + of_y, b=line.mass))
    actual = line.log_density(
        *values, x_err=errors[0], y_err=errors[1], corr=rho, upper_limit=flags
    )
    assert_follows(actual, expected, JOINT)


@pytest.mark.slow
@pytest.mark.kernels
@pytest.mark.parametrize("center", ["peak", "median"])
def test_a_correlation_survives_sides_that_differ_by_a_tenth(center):
    rng = np.random.default_rng(0)
    n = 150
    ratio = 1.1
    sides = np.array([1, ratio]) / (1 + ratio)
    true = rng.normal(size=n)
    z = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], n).T
    x, y = [true, rng.normal(true, 0.3)] - sides[1] * np.expm1(np.log(ratio) * z) / (ratio - 1)
    plain, lopsided = (
        fit(lrgs.model(x, y, x_err=error, y_err=error, corr=0.8), 500).posterior["scatter"].values
        for error in (0.5, lrgs.TwoSided(*sides, center))
    )
    assert abs(lopsided.mean() - plain.mean()) < plain.std() / 2


def test_a_likelihood_that_cannot_be_followed_gets_a_warning():
    x, y = np.random.default_rng(0).normal(size=(2, 8))
    with pytest.warns(UserWarning, match=r"likelihood of row \d.*followed only"):
        lrgs.model(x, y, x_err=lrgs.TwoSided(1, 3), y_err=lrgs.TwoSided(3, 1), corr=0.999)
