"""Find one regression in a result, and undo what ``sel`` did to the order of its labels."""

from dataclasses import dataclass

import xarray as xr

from pymc_lrgs._compat import Result, group
from pymc_lrgs.format import NO_DATA, check_positions, pair_labels, read_description, stored_dims
from pymc_lrgs.parameters import PARAMETERS


@dataclass(frozen=True, eq=False)
class StoredRegression:
    """One regression's ArviZ groups, without its prefix and with labels in the fitted order."""

    posterior: xr.Dataset
    observed: xr.Dataset
    constants: xr.Dataset  # holds whatever pm.do or pm.observe fixed
    variables: tuple[str, ...]  # every variable of the fit, covariates first
    dropped: tuple[str, ...]  # those that ``sel`` has removed
    prefix: str
    model_posterior: xr.Dataset  # of the whole PyMC model, as it was given


def _choose_prefix(prefixes: list[str], name: str | None) -> str:
    if name is None:
        matching = [""] if "" in prefixes else prefixes
    else:
        exact = [p for p in prefixes if p == f"{name}::"]
        matching = exact or [p for p in prefixes if p.endswith(f"::{name}::")]
    if len(matching) != 1:
        choices = ", ".join(repr(prefix[:-2] or None) for prefix in prefixes)
        raise ValueError(
            f"name: is {name!r}, and the result's regressions are {choices}. Pass one."
        )
    return matching[0]


def _strip_prefix(arrays: xr.Dataset, prefix: str, longer: tuple[str, ...]) -> xr.Dataset:
    """Keep the variables that have this prefix and no ``longer`` one, and take it off."""
    keys = {*arrays.variables, *arrays.dims}
    ours = [key for key in keys if key.startswith(prefix) and not key.startswith(longer)]
    names = {key: key.removeprefix(prefix) for key in ours}
    foreign = [key for key in arrays.data_vars if key not in names]
    taken = [key for key in names.values() if key in arrays.coords and key not in names]
    return arrays.drop_vars(foreign + taken).rename(names) if prefix or longer else arrays


def _dims_of(name: str, variable: xr.DataArray) -> tuple[str, ...]:
    if name in PARAMETERS:
        return PARAMETERS[name].dims
    return stored_dims(name, "point" in variable.coords)


def with_every_dimension(arrays: xr.Dataset, leading: tuple[str, ...]) -> xr.Dataset:
    """Put back the dimensions that ``sel`` drops when it is given a single label."""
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
    arrays: xr.Dataset, orders: dict[str, list[str]], leading: tuple[str, ...]
) -> xr.Dataset:
    """Sort the labels as ``orders`` lists them, and transpose each array to its stored order."""
    for dim, labels in orders.items():
        if dim in arrays.indexes and arrays.indexes[dim].tolist() != labels:
            arrays = arrays.sel({dim: [each for each in labels if each in arrays.indexes[dim]]})
    if "point" in arrays.indexes and not arrays.indexes["point"].is_monotonic_increasing:
        arrays = arrays.sortby("point")
    for name, variable in arrays.data_vars.items():
        dims = (*leading, *_dims_of(name, variable))
        if variable.dims != dims and set(variable.dims) == set(dims):
            arrays = arrays.assign({name: variable.transpose(*dims)})
    return arrays


def locate(idata: Result, name: str | None) -> StoredRegression:
    """Find the regression of this name, or else the unnamed or only one."""
    groups = [group(idata, each) for each in ("posterior", "observed_data", "constant_data")]
    versions = [key for key in groups[2] or () if key.endswith("format_version")]
    if groups[1] is None or not versions:
        raise ValueError(NO_DATA)
    prefixes = [key.removesuffix("format_version") for key in versions]
    prefix = _choose_prefix(prefixes, name)
    if groups[0] is None:
        raise ValueError("idata: has no posterior. Pass what pm.sample or pymc_lrgs.sample gave.")
    longer = tuple(each for each in prefixes if len(each) > len(prefix))
    leading = (("chain", "draw"), (), ())
    ours = [_strip_prefix(each, prefix, longer) for each in groups]
    ours = list(map(with_every_dimension, ours, leading))
    for arrays in ours:
        check_positions(arrays, read_description(ours[2]))
    # The second axis of the errors keeps the order of the fit, since no one selects along it.
    variables = tuple(map(str, ours[2]["variable_bis"].values))
    p = int(ours[2]["n_covariates"].item())
    roles = {"covariate": variables[:p], "response": variables[p:], "variable": variables}
    kept = set(variables)
    for dim, labels in roles.items():
        for present in (set(each.indexes[dim]) for each in ours if dim in each.indexes):
            if not present <= set(labels):
                raise ValueError("idata: variable_bis was selected along. Leave it as it was.")
            kept -= set(labels) - present
    orders = {dim: [each for each in labels if each in kept] for dim, labels in roles.items()}
    orders |= {f"{dim}_bis": labels for dim, labels in orders.items()}
    orders["pair"] = pair_labels(orders["response"])
    posterior, observed, constants = map(_in_order, ours, [orders] * 3, leading)
    dropped = tuple(each for each in variables if each not in kept)
    return StoredRegression(posterior, observed, constants, variables, dropped, prefix, groups[0])
