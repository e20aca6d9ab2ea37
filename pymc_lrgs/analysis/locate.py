"""Find one regression in a result, and undo what ``sel`` did to the order of its labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._compat import Result, group
from ..parameters import PARAMETERS
from ..stored import NO_DATA, pair_labels, stored_dims


@dataclass(frozen=True, eq=False)
class Located:
    """Groups without their prefix, and with labels in the order in which they were fitted."""

    posterior: xr.Dataset
    observed: xr.Dataset
    constants: xr.Dataset
    fitted: tuple[str, ...]  # every variable of the fit, covariates first
    left_out: tuple[str, ...]  # those that ``sel`` has dropped
    prefix: str
    everything: xr.Dataset  # the posterior of the whole model


def _prefixes(constants: xr.Dataset) -> list[str]:
    """Of each regression in a result."""
    names = [str(key) for key in constants.data_vars]
    return [key.removesuffix("format_version") for key in names if key.endswith("format_version")]


def _prefix(found: list[str], name: str | None) -> str:
    if not found:
        raise ValueError(NO_DATA)
    if name is None:
        matching = [""] if "" in found else found
    else:
        matching = [p for p in found if p == f"{name}::"] or [
            p for p in found if p.endswith(f"::{name}::")
        ]
    if len(matching) != 1:
        choices = ", ".join(repr(prefix[:-2] or None) for prefix in found)
        raise ValueError(
            f"name: is {name!r}, and the result's regressions are {choices}. Pass one."
        )
    return matching[0]


def _own(arrays: xr.Dataset, prefix: str, others: list[str]) -> xr.Dataset:
    def ours(key: Any) -> bool:
        return key.startswith(prefix) and not key.startswith(tuple(others))

    if not prefix and not others:
        return arrays
    arrays = arrays.drop_vars([key for key in arrays.data_vars if not ours(key)])
    names = {
        key: key.removeprefix(prefix) for key in {*arrays.variables, *arrays.dims} if ours(key)
    }
    taken = [key for key in names.values() if key in arrays.coords and key not in names]
    return arrays.drop_vars(taken).rename(names)


def _dims_of(name: Any, variable: xr.DataArray) -> tuple[str, ...]:
    return (
        PARAMETERS[name].dims
        if name in PARAMETERS
        else stored_dims(name, "point" in variable.coords)
    )


def with_every_dimension(arrays: xr.Dataset, leading: tuple[str, ...]) -> xr.Dataset:
    """To select one label drops its dimension."""
    dropped = {str(dim): [c.item()] for dim, c in arrays.coords.items() if not c.ndim}
    if not dropped and set(leading) <= set(arrays.dims):
        return arrays
    arrays, variables = arrays.drop_vars(dropped), {}
    for name, variable in arrays.data_vars.items():
        lost = [dim for dim in (*leading, *_dims_of(name, variable)) if dim not in variable.dims]
        labels = {dim: dropped.get(dim, [0]) for dim in lost if dim in (*dropped, *leading)}
        variables[name] = variable.expand_dims(labels)
    return xr.Dataset(variables, attrs=arrays.attrs)


def _in_order(
    arrays: xr.Dataset, orders: dict[str, list[Any]], leading: tuple[str, ...]
) -> xr.Dataset:
    for dim, labels in orders.items():
        if dim in arrays.indexes and arrays.indexes[dim].tolist() != labels:
            arrays = arrays.sel({dim: [each for each in labels if each in arrays.indexes[dim]]})
    if "point" in arrays.indexes and not arrays.indexes["point"].is_monotonic_increasing:
        arrays = arrays.sortby("point")
    for name, variable in arrays.data_vars.items():
        own = (*leading, *_dims_of(name, variable))
        if variable.dims != own and set(variable.dims) == set(own):
            arrays = arrays.assign({name: variable.transpose(*own)})
    return arrays


def locate(idata: Result, name: str | None) -> Located:
    groups = [group(idata, each) for each in ("posterior", "observed_data", "constant_data")]
    if groups[1] is None or groups[2] is None:
        raise ValueError(NO_DATA)
    every = _prefixes(groups[2])
    prefix = _prefix(every, name)
    if groups[0] is None:
        raise ValueError("idata: has no posterior. Pass what pm.sample or pymc_lrgs.sample gave.")
    others = [each for each in every if len(each) > len(prefix)]
    leading = (("chain", "draw"), (), ())
    own = [
        with_every_dimension(_own(g, prefix, others), d)
        for g, d in zip(groups, leading, strict=True)
    ]
    # The second axis of the errors keeps the order of the fit, since no one selects along it.
    fitted = [str(each) for each in own[2]["variable_bis"].values]
    p = int(own[2]["n_covariates"].item())
    roles = {"covariate": fitted[:p], "response": fitted[p:], "variable": fitted}
    kept = set(fitted)
    for dim, labels in roles.items():
        for found in (set(each.indexes[dim]) for each in own if dim in each.indexes):
            if not found <= set(labels):
                raise ValueError("idata: variable_bis was selected along. Leave it as it was.")
            kept -= set(labels) - found
    orders = {dim: [each for each in labels if each in kept] for dim, labels in roles.items()}
    orders |= {f"{dim}_bis": labels for dim, labels in orders.items()}
    orders["pair"] = pair_labels(orders["response"])
    posterior, observed, constants = map(_in_order, own, [orders] * 3, leading)
    left_out = tuple(np.array(fitted)[~np.isin(fitted, list(kept))].tolist())
    return Located(posterior, observed, constants, tuple(fitted), left_out, prefix, groups[0])
