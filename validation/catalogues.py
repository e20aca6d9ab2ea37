"""Samples whose errors are quoted as catalogues quote them, from what was measured.

As in ``surveys``, each function gives the arguments of ``model``, and true values by name.
"""

import numpy as np
from scipy import special, stats

import pymc_lrgs as lrgs

from .surveys import Survey

N = 300


def _truth(intercept: float, slope: float, scatter: float) -> dict[str, np.ndarray]:
    return {
        name: np.array([value])
        for name, value in {"intercept": intercept, "slope": slope, "scatter": scatter}.items()
    }


def _counted(counts: np.ndarray) -> lrgs.Proportional:
    return lrgs.Proportional(np.sqrt(counts.clip(1)), power=0.5)


def counts_in_y(rng: np.random.Generator, n: int = N) -> Survey:
    """Poisson counts of about 2 to 50."""
    x = rng.uniform(-1, 1, n)
    y = rng.poisson(10 ** rng.normal(1 + 0.7 * x, 0.15))
    return {"x": x, "y": y, "y_err": _counted(y), "log": "y"}, _truth(1, 0.7, 0.15)


def counts_in_x(rng: np.random.Generator, n: int = N) -> Survey:
    """Mass against a richness of about 3 to 100 members."""
    true = rng.normal(1.2, 0.35, n)
    x, y = rng.poisson(10**true), rng.normal(rng.normal(1.3 * true - 1, 0.15), 0.05)
    return {"x": x, "y": y, "x_err": _counted(x), "y_err": 0.05, "log": "x"}, _truth(-1, 1.3, 0.15)


def share_of_y(rng: np.random.Generator, n: int = N) -> Survey:
    """Each error is a fifth of the value."""
    x = rng.uniform(-1, 1, n)
    y = 10 ** rng.normal(1 + 0.7 * x, 0.15) * rng.normal(1, 0.2, n)
    data = {"x": x, "y": y, "y_err": lrgs.Proportional(0.2 * abs(y)), "log": "y"}
    return data, _truth(1, 0.7, 0.15)


def share_of_y_with_cut(rng: np.random.Generator, n: int = N) -> Survey:
    """The same errors, on a steep population of which one in twenty passes a flux limit."""
    x = rng.exponential(1 / 3.45, 60 * n) - 1
    y = 10 ** rng.normal(x, 0.3) * rng.normal(1, 0.2, len(x))
    x, y = (each[np.flatnonzero(y > 1)[:n]] for each in (x, y))
    data = {"x": x, "y": y, "y_err": lrgs.Proportional(0.2 * y), "log": "y"}
    return {**data, "selection": lrgs.Threshold(1)}, _truth(0, 1, 0.3)


def _printed(log_value: np.ndarray, dex: np.ndarray) -> tuple[np.ndarray, lrgs.TwoSided]:
    value = 10**log_value
    return value, lrgs.TwoSided(value * (1 - 10**-dex), value * (10**dex - 1))


def dex_in_linear_units(rng: np.random.Generator, n: int = N, corr: float = 0.0) -> Survey:
    """Errors of 0.1 to 0.3 dex on both axes, printed as a value, less and plus."""
    true = rng.uniform(-1, 1, n)
    dex = rng.uniform([0.1, 0.1], [0.2, 0.3], (n, 2))
    noise = dex * rng.multivariate_normal([0, 0], [[1, corr], [corr, 1]], n)
    x, x_err = _printed(true + noise[:, 0], dex[:, 0])
    y, y_err = _printed(rng.normal(2 + true, 0.15) + noise[:, 1], dex[:, 1])
    data = {"x": x, "y": y, "x_err": x_err, "y_err": y_err, "corr": corr, "log": True}
    return data, _truth(2, 1, 0.15)


def dex_with_cut(rng: np.random.Generator, n: int = N) -> Survey:
    """Errors of 0.2 dex that are printed in linear units, with a flux limit."""
    x = rng.exponential(1 / 3.45, 60 * n) - 1
    log_y = rng.normal(rng.normal(x, 0.3), 0.2)
    rows = np.flatnonzero(log_y > 0)[:n]
    y, y_err = _printed(log_y[rows], np.full(n, 0.2))
    data = {"x": x[rows], "y": y, "y_err": y_err, "log": "y"}
    return {**data, "selection": lrgs.Threshold(1)}, _truth(0, 1, 0.3)


def two_peaks(rng: np.random.Generator, n: int = N, draws: int = 1000) -> Survey:
    """Each measurement of x may be an alias, and was analysed under a prior that is off centre."""
    true = rng.normal(size=n)
    y = rng.normal(rng.normal(1 + true, 0.3), 0.1)
    offsets, shares, error, prior = np.array([0, 1.5]), [0.7, 0.3], 0.2, stats.norm(0.7, 1.2)
    measured = rng.normal(true + rng.choice(offsets, n, p=shares), error)
    # Each alias gives a normal posterior, and the prior sets their odds.
    peaks, variance = measured[:, None] - offsets, 1 / (error**-2 + 1 / prior.var())
    odds = np.log(shares) + stats.norm.logpdf(peaks, prior.mean(), np.hypot(error, prior.std()))
    second = rng.random((n, draws)) < special.softmax(odds, axis=1)[:, 1:]
    means = variance * (peaks / error**2 + prior.mean() / prior.var())
    x = rng.normal(np.where(second, means[:, 1:], means[:, :1]), np.sqrt(variance))
    samples = lrgs.Samples({"x": x}, prior=prior.logpdf(x))
    return {"x": "x", "y": y, "y_err": 0.1, "samples": samples}, _truth(1, 1, 0.3)
