"""Random parameters, at which to evaluate a model from the table of features."""

import numpy as np
import xarray as xr

from support.features import FIXED_SLOPE, LIFT, N

# A population's offset from the data and its width, in units of their spread.
POPULATIONS = {"near": (0.0, 1.0), "wide": (0.0, 4.0), "offset": (4.0, 2.0)}


def random_parameters(rng, model, table, population="near", alike=False):
    """Draw what the likelihood depends on, as labelled arrays in the units of the simulation.

    The relation and its scatter are near enough to the data for a curve's grid to resolve them.
    With ``alike``, the groups' effects mean the same in any order.
    """
    offset, width = POPULATIONS[population]

    def covariances(shape):
        root = np.eye(shape[-1]) + 0.15 * rng.uniform(-1, 1, shape)
        return root @ root.swapaxes(-1, -2)

    def spreads(shape):
        return 0.04 * covariances(shape) * (np.eye(shape[-1]) if alike else 1)

    def slopes(shape):
        found = rng.uniform(-0.2, 0.2, shape)
        found[:, 0] += 0.7
        if "slope" in table.priors:
            found[0, 0] = FIXED_SLOPE
        return found

    def coefficients(shape):
        return np.column_stack([rng.uniform(-0.3, 0.3, shape[0]), slopes((shape[0], shape[1] - 1))])

    cluster = np.arange(N) * 7 % 4

    def true_covariates(shape):
        if "cluster" in model.named_vars:
            return rng.normal(size=shape)[cluster]
        return rng.normal(size=shape)

    is_x = np.equal(model.coords["covariate"], "x")
    is_y = np.equal(model.coords["variable"], "y")
    fitted_x = "x_scatter" in [rv.name for rv in model.free_RVs]
    draws = {
        "intercept": lambda shape: rng.uniform(-0.3, 0.3, shape),
        "slope": slopes,
        "curve_coefficients": coefficients,
        "break_point": lambda shape: rng.uniform(-0.3, 0.3, shape),
        "scatter_trend": lambda shape: rng.uniform(-0.2, 0.2, shape),
        "scatter_cov": lambda shape: 0.3 * covariances(shape),
        "scatter_shape": lambda shape: rng.uniform(-0.7, 0.7, shape),
        "population_weight": lambda shape: rng.dirichlet(np.full(shape, 3.0)),
        "population_mean": lambda shape: offset + rng.uniform(-0.5, 0.5, shape),
        "population_cov": lambda shape: width**2 * covariances(shape),
        "cluster": lambda shape: cluster,
        "x_true": true_covariates,
        "outlier_fraction": lambda shape: rng.uniform(0.1, 0.3),
        "outlier_scale": lambda shape: rng.uniform(3.5, 5),
        "outlier_offset": lambda shape: rng.uniform(-1, 1, shape),
        "outlier_floor": lambda shape: rng.uniform(0.3, 0.6, shape),
        "shared_error": lambda shape: rng.normal(size=shape),
        "shared_size": lambda shape: rng.uniform(0.1, 0.3, shape),
        "shared_x_cov": spreads,
        "shared_x_effect": lambda shape: rng.normal(size=shape),
        "group_effect": lambda shape: np.full(shape, 0.7) if alike else rng.normal(size=shape),
        "group_cov": spreads,
        "group_mean_cov": spreads,
        "group_width_cov": spreads,
        "group_mean_slope": lambda shape: np.full(shape, 0.4) if alike else rng.normal(size=shape),
        "group_x_slope_spread": lambda shape: rng.uniform(0.1, 0.3, shape),
        "scatter_spread": lambda shape: rng.uniform(0.1, 0.3, shape),
        "group_once_mean": lambda shape: rng.uniform(-0.3, 0.3, shape),
        "scatter_corr": lambda shape: rng.uniform(-0.5, 0.5, shape),
        "error_scale": lambda shape: np.where(is_y, rng.uniform(0.6, 1.8), 1.0),
        "x_scatter": lambda shape: is_x * (rng.uniform(0.1, 0.5) if fitted_x else 0.2),
        "limit_depth": lambda shape: rng.uniform(0.1, 1, shape),
    }
    found = {}
    # The scatter's widths and correlations follow from its covariance.
    listed = [name for name in model.coords["model_parameter"] if not name.startswith("scatter")]
    listed += [
        n
        for n in ("scatter_cov", "scatter_trend", "scatter_spread", "scatter_shape")
        if n in model.named_vars
    ]
    if (groups := table.options.get("groups")) and not groups.pooled:
        listed = [name for name in listed if name not in groups.vary]
        listed += ["scatter_corr"] * ("scatter_corr" in [rv.name for rv in model.free_RVs])
    for name in listed:
        coords = {dim: list(model.coords[dim]) for dim in model.named_vars_to_dims.get(name, ())}
        found[name] = xr.DataArray(draws[name](tuple(map(len, coords.values()))), coords, [*coords])
    if "group_effect" in found and groups and not groups.pooled:
        found["group_effect"] *= 0.05  # since their prior is wide
    if table["x"].lifted:
        for name in {"population_mean", "x_true"} & set(found):
            found[name] += LIFT * (found[name][found[name].dims[-1]] == "x")
        found |= {name: found[name] + LIFT for name in {"break_point"} & set(found)}
    if "intercept" in found:
        found["intercept"].loc["y"] += LIFT * table["y"].lifted
        found["intercept"] -= LIFT * table["x"].lifted * found["slope"].values @ is_x
    heights = [name for name in model.named_vars if name.startswith("height_")]
    return found | {name: xr.DataArray(rng.uniform(1.5, 2)) for name in heights}
