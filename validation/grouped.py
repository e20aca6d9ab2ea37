"""Samples whose points come in groups.

As in ``surveys``, each function gives the arguments of ``model``, and true values by name.
"""

import numpy as np

import pymc_lrgs as lrgs

from .surveys import Survey

SLOPE, SCATTER = 1.5, 0.3


def hosts(
    rng: np.random.Generator,
    count: int,
    size: int,
    spread: float = 0.5,
    slope_spread: float = 0.0,
    x_error: float = 0.25,
    scatter_spread: float = 0.0,
) -> Survey:
    """Groups at different x, each with an offset. Within one, x is skewed."""
    host = np.repeat(np.arange(count), size)
    true = rng.normal(0, 1, count)[host] + (rng.gamma(8, size=len(host)) - 8) / 4
    slope = rng.normal(SLOPE, slope_spread, count)[host]
    y = rng.normal(1, spread, count)[host] + slope * true
    factors = (
        rng.lognormal(-(scatter_spread**2) / 2, scatter_spread, count)
        if scatter_spread
        else np.ones(count)
    )
    y = rng.normal(y, SCATTER * factors[host])
    x_err, y_err = np.array([[x_error], [0.2]]) * rng.uniform(0.6, 1.4, (2, len(host)))
    data = {"x": rng.normal(true, x_err), "y": rng.normal(y, y_err), "x_err": x_err, "y_err": y_err}
    truth = {"slope": SLOPE, "scatter": SCATTER, "intercept_spread": spread}
    spreads = {"slope": slope_spread, "scatter": scatter_spread}
    truth |= {f"{name}_spread": value for name, value in spreads.items() if value}
    groups = lrgs.Groups(host, ["intercept", *(name for name, value in spreads.items() if value)])
    return data | {"groups": groups}, {name: np.array([value]) for name, value in truth.items()}


def distance_errors(rng: np.random.Generator, offsets: bool) -> Survey:
    """Twenty galaxies at different radii, whose distances each move x by 0.15 and y by 0.3."""
    data, truth = hosts(rng, 20, 15, spread=0.3 * offsets, x_error=0.05)
    host = data["groups"].by
    wrong = rng.normal(size=20)[host]
    data |= {"x": data["x"] + 0.15 * wrong, "y": data["y"] + 0.3 * wrong}
    data["shared"] = [lrgs.SharedError(size={"x": 0.15, "y": 0.3}, by=host)]
    if not offsets:
        del data["groups"], truth["intercept_spread"]
    return data, truth


def measured_once(rng: np.random.Generator) -> Survey:
    """Each of 60 hosts has one noisy metallicity, which goes with its mean x."""
    host = np.repeat(np.arange(60), 5)
    metals = rng.normal(0, 1, 60)
    true = rng.normal(0.6 * metals, 0.5)[host] + rng.normal(0, 0.7, 300)
    y = rng.normal(rng.normal(0.8 * metals, 0.4)[host] + SLOPE * true, SCATTER)
    x = {"x": rng.normal(true, 0.2), "metals": rng.normal(metals, 0.5)[host]}
    data = {"x": x, "y": rng.normal(y, 0.2), "x_err": [0.2, 0.5], "y_err": 0.2}
    truth = {"slope": [SLOPE, 0.8], "scatter": [SCATTER], "intercept_spread": [0.4]}
    groups = lrgs.Groups(host, measured_once=["metals"])
    return data | {"groups": groups}, {name: np.array(value) for name, value in truth.items()}
