"""Lay out a chain's rows as ``pm.sample`` would lay out its result."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymc_lrgs._compat import Result, make_result
from pymc_lrgs.mcmc.updates import Derivation
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.chain import STATISTICS
from pymc_lrgs.sampling.parameter_map import ParameterMap


def posterior_values(
    mapping: ParameterMap, draws: Values, varying: Values, derivations: Sequence[Derivation]
) -> Values:
    """Convert (chain, draw, ...) arrays to the user's units, and add the derived variables."""
    spec, values = mapping.problem.spec, mapping.in_user_units(draws, varying)
    for name, value in mapping.fixed.items():
        values[name] = np.broadcast_to(value, draws["sweeps"].shape + value.shape)
    if "scatter_cov" not in values:
        return values
    for derive in derivations:
        values |= derive(spec, values, draws)
    return values


def assemble_result(
    model: pm.Model, values: Values, statistics: Values, attrs: dict[str, float]
) -> Result:
    """Label the draws, compute any deterministics that the user added, and attach the data."""
    labels = {dim: np.array(values) for dim, values in model.coords.items() if values is not None}
    labels.update(zip(("chain", "draw"), map(np.arange, statistics["sweeps"].shape), strict=True))
    about = {"created_at": datetime.now(UTC).isoformat(), "inference_library": "pymc_lrgs", **attrs}
    indexed = xr.Coordinates(labels)  # once, since indexes are slow to make

    def labelled(arrays: Values, *leading: str) -> xr.Dataset:
        variables = {}
        for name, array in arrays.items():
            own = model.named_vars_to_dims.get(name) or (None,) * (np.ndim(array) - len(leading))
            dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(own)]
            variables[name] = ((*leading, *dims), array)
        used = {dim for dims, _ in variables.values() for dim in dims}
        kept = {dim: index for dim, index in indexed.xindexes.items() if dim in used}
        coords = xr.Coordinates({dim: indexed.variables[dim] for dim in kept}, kept)
        return xr.Dataset(variables, coords, about)

    names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    known = {name: np.array(values[name]) for name in names if name in values}
    posterior = labelled(known, "chain", "draw")
    if added := [name for name in names if name not in values]:
        extra = pm.compute_deterministics(
            posterior, var_names=added, model=model, progressbar=False
        )
        posterior = posterior.assign({name: extra[name] for name in added})
    statistics = {name: statistics[name].astype(kind) for name, kind in STATISTICS.items()}
    datasets = {"posterior": posterior, "sample_stats": labelled(statistics, "chain", "draw")}
    datasets["observed_data"] = labelled(find_observations(model))
    return make_result(datasets | {"constant_data": labelled(find_constants(model))})
