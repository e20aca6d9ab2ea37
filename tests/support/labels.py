"""Hold the rows of ArviZ's default summary to the variables that they are labelled with."""

import arviz as az
import numpy as np
import xarray as xr

from pymc_lrgs._compat import make_result, result_section


def wrong_rows(idata):
    """List the labels of the rows whose mean is not that of the entry which they name."""
    means = az.summary(idata, kind="stats", round_to="none")["mean"]
    expected = {}
    for name, variable in result_section(idata, "posterior").data_vars.items():
        mean = variable.mean(["chain", "draw"])
        for index in np.ndindex(mean.shape):
            where = [str(mean[dim].values[i]) for dim, i in zip(mean.dims, index, strict=True)]
            expected[f"{name}[{', '.join(where)}]" if where else name] = mean.values[index]
    assert sorted(means.index) == sorted(expected)
    return [row for row, mean in expected.items() if not np.isclose(means[row], mean, 1e-9, 0)]


def stand_in(model, names):
    """Give a result with these of the model's variables, in this order, holding random numbers."""
    rng = np.random.default_rng(0)
    coords = {dim: list(labels) for dim, labels in model.coords.items()}
    coords |= {"chain": [0, 1], "draw": range(4)}
    arrays = {}
    for name in names:
        dims = ("chain", "draw", *model.named_vars_to_dims.get(name, ()))
        values = rng.normal(size=[len(coords[dim]) for dim in dims])
        arrays[name] = xr.DataArray(values, {dim: coords[dim] for dim in dims}, dims)
    return make_result({"posterior": xr.Dataset(arrays)})
