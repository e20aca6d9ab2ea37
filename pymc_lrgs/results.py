"""Lay out a chain's rows as ``pm.sample`` would lay out its result."""

from datetime import UTC, datetime
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from ._compat import Result, make_result
from .bridge import Bridge, Values
from .graph.algebra import correlations_of, scatter_of
from .kernels.record import STATISTICS


def posterior_values(bridge: Bridge, rows: np.ndarray) -> Values:
    """Sampled and derived variables, each of shape (chain, draw, ...)."""
    sample = bridge.problem.sample
    values = bridge.constrain(bridge.split(rows), bridge.fixed)
    for name, value in bridge.fixed.items():
        values[name] = np.broadcast_to(value, rows.shape[:2] + value.shape)
    values["scatter"] = scatter_of(values["scatter_cov"], sample.m, np)
    if sample.m > 1:
        values["scatter_corr"] = correlations_of(values["scatter_cov"], sample.m, np)
    if "cluster" in values:
        values["n_clusters"] = _statistics(bridge, rows)["occupied_components"]
    if bridge.problem.outliers:
        values["outlier_probability"] = rows[..., -sample.n :]
    return values


def _statistics(bridge: Bridge, rows: np.ndarray) -> Values:
    end = rows.shape[-1] - bridge.problem.outliers * bridge.problem.sample.n
    return {
        name: rows[..., end - len(STATISTICS) + i].astype(dtype)
        for i, (name, dtype) in enumerate(STATISTICS.items())
    }


def assemble_result(
    model: pm.Model, bridge: Bridge, rows: np.ndarray, attrs: dict[str, Any]
) -> Result:
    labels = {dim: np.array(values) for dim, values in model.coords.items() if values is not None}
    labels.update(chain=np.arange(rows.shape[0]), draw=np.arange(rows.shape[1]))
    attrs = {"created_at": datetime.now(UTC).isoformat(), "inference_library": "pymc_lrgs", **attrs}

    def dataset(arrays: Values, *leading: str) -> xr.Dataset:
        variables = {}
        for name, array in arrays.items():
            own = model.named_vars_to_dims.get(name) or (None,) * (np.ndim(array) - len(leading))
            dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(own)]
            variables[name] = ((*leading, *dims), array)
        used = {dim for dims, _ in variables.values() for dim in dims}
        return xr.Dataset(variables, {dim: labels[dim] for dim in labels if dim in used}, attrs)

    values = posterior_values(bridge, rows)
    names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    known = {name: np.array(values[name]) for name in names if name in values}
    posterior = dataset(known, "chain", "draw")
    if added := [name for name in names if name not in values]:
        extra = pm.compute_deterministics(
            posterior, var_names=added, model=model, progressbar=False
        )
        posterior = posterior.assign({name: extra[name] for name in added})
    return make_result(
        {
            "posterior": posterior,
            "sample_stats": dataset(_statistics(bridge, rows), "chain", "draw"),
            "observed_data": dataset(find_observations(model)),
            "constant_data": dataset(find_constants(model)),
        }
    )
