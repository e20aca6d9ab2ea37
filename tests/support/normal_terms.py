"""A model's likelihood as a sum of normal terms, at random parameters."""

import numpy as np

from support.graphs import run

UNITS = {"x_center": [1, -2], "x_scale": [2, 0.5], "y_center": [3, 0], "y_scale": [1.5, 4]}


def random_point(model, seed=0):
    """Values of the free variables, in the user's units, near the start."""
    rng = np.random.default_rng(seed)
    point = model.initial_point(0)
    for name, value in point.items():
        if value.dtype == float:
            step = 0.3 * rng.normal(size=value.shape)
            if name != "x_true_standard__":  # the points of a cluster must stay equal
                point[name] = value + step
    outputs = model.replace_rvs_by_values(model.free_RVs)
    values = evaluate(model, outputs, point)
    by_name = {rv.name: value for rv, value in zip(model.free_RVs, values, strict=True)}
    return by_name


def evaluate(model, outputs, point):
    return run(outputs, {variable: point[variable.name] for variable in model.value_vars})


def moments(v, k, outlying=False):
    """Give the mean and covariance of the true (x, y) in component k of the population."""
    p = v["slope"].shape[1]
    height = v["intercept"]
    scatter = v["scatter_cov"]
    if outlying:
        height = height + v["outlier_offset"]
        scatter = v["outlier_scale"] ** 2 * (0.1 * scatter + np.diag(v["outlier_floor"] ** 2))
    lift = np.vstack([np.eye(p), v["slope"]])
    cov = lift @ v["population_cov"][k] @ lift.T
    cov[p:, p:] += scatter
    return lift @ v["population_mean"][k] + np.r_[np.zeros(p), height], cov


def normal_terms(v):
    """Give the weight, mean and covariance of each term in the distribution of the true values."""
    fraction = v.get("outlier_fraction", 0.0)
    for k, weight in enumerate(v.get("population_weight", [1.0])):
        yield weight * (1 - fraction), *moments(v, k)
        if fraction:
            yield weight * fraction, *moments(v, k, outlying=True)
