"""Poisson counts, of which up to 70% are zero.

As in ``surveys``, each function gives the arguments of ``model``, and true values by name.
"""

import numpy as np

import pymc_lrgs as lrgs

from .surveys import Survey

N = 300
SLOPE = 0.4


def _truth(**values: float) -> dict[str, np.ndarray]:
    return {name: np.array([value]) for name, value in values.items()}


def in_y(rng: np.random.Generator, intercept: float, scatter: float = 0.1, n: int = N) -> Survey:
    """An exact x. Intercepts of 0.6, 0 and -0.55 give about 10%, 40% and 70% zeros."""
    x = rng.normal(size=n)
    y = rng.poisson(10 ** rng.normal(intercept + SLOPE * x, scatter))
    data = {"x": x, "y": y, "y_err": lrgs.Counts(), "log": "y"}
    return data, _truth(intercept=intercept, slope=SLOPE, scatter=scatter)


def with_background(rng: np.random.Generator, n: int = N) -> Survey:
    """A noisy x, and four exposures. About 70% are zero, and a fifth of the rest is background."""
    true = rng.normal(size=n)
    exposure = rng.choice([50.0, 100.0, 200.0, 400.0], n)
    background = 6e-4 * exposure
    y = rng.poisson(exposure * 10 ** rng.normal(-2.95 + SLOPE * true, 0.3) + background)
    data = {"x": rng.normal(true, 0.5), "x_err": 0.5, "y": y, "log": "y"}
    data["y_err"] = lrgs.Counts(exposure, background)
    return data, _truth(intercept=-2.95, slope=SLOPE, scatter=0.3)


def with_limits(rng: np.random.Generator, n: int = N) -> Survey:
    """Half of the catalogue lists no count below 3, and the background is 1."""
    x = rng.normal(size=n)
    y = rng.poisson(10 ** rng.normal(0.2 + SLOPE * x, 0.3) + 1)
    unlisted = (y < 3) & (np.arange(n) % 2 == 0)
    data = {"x": x, "y": np.where(unlisted, 2.5, y), "upper_limit": unlisted, "log": "y"}
    data["y_err"] = lrgs.Counts(background=1)
    return data, _truth(intercept=0.2, slope=SLOPE, scatter=0.3)


def in_groups(rng: np.random.Generator, n: int = N) -> Survey:
    """Groups of 10 with their own offsets, and about 65% zeros."""
    group = np.arange(n) // 10
    x = rng.normal(size=n)
    offset = rng.normal(0, 0.3, group.max() + 1)[group]
    y = rng.poisson(10 ** rng.normal(-0.45 + offset + SLOPE * x, 0.2))
    data = {"x": x, "y": y, "y_err": lrgs.Counts(), "log": "y", "groups": group}
    return data, _truth(intercept=-0.45, slope=SLOPE, intercept_spread=0.3, scatter=0.2)


def in_x(rng: np.random.Generator, n: int = N) -> Survey:
    """The counts are the covariate, and about half are zero."""
    true = rng.normal(-0.15, 0.5, n)
    y = rng.normal(rng.normal(1 + 1.3 * true, 0.3), 0.1)
    data = {"x": rng.poisson(10**true), "x_err": lrgs.Counts(), "y": y, "y_err": 0.1, "log": "x"}
    return data, _truth(intercept=1, slope=1.3, scatter=0.3)
