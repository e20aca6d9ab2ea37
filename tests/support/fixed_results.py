"""Make a result whose draws are all one value of the parameters, without sampling."""

import numpy as np
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymc_lrgs._compat import make_result
from support.graphs import evaluate


def _section(model, arrays, leading=()):
    variables = {}
    for name, values in arrays.items():
        own = np.ndim(values) - len(leading)
        dims = model.named_vars_to_dims.get(name) or [f"{name}_{axis}" for axis in range(own)]
        variables[name] = ((*leading, *dims), values)
    used = {dim for dims, _ in variables.values() for dim in dims}
    return xr.Dataset(variables, {dim: list(model.coords[dim]) for dim in used & {*model.coords}})


def result_at(model, parameters, draws):
    """``parameters`` must settle every variable that the likelihood depends on."""
    constants = find_constants(model)
    names = [name for name in model.coords["model_parameter"] if name not in constants]
    names = list(dict.fromkeys([*names, *parameters]))
    values = evaluate(model, [model[name] for name in names], parameters)
    repeated = {
        name: np.broadcast_to(value, (1, draws, *value.shape))
        for name, value in zip(names, values, strict=True)
    }
    posterior = _section(model, repeated, ("chain", "draw"))
    return make_result(
        {
            "posterior": posterior.assign_coords(chain=[0], draw=np.arange(draws)),
            "observed_data": _section(model, find_observations(model)),
            "constant_data": _section(model, constants),
        }
    )
