"""Find one regression in a result, and undo what ``sel`` did to the order of its labels.

A model may hold several regressions. The names of each one's variables and dimensions then begin
with its *prefix*, such as "a::". That of an unnamed regression is empty.

A result has three *sections*: the posterior, the observed data and the constants. Here a *label* is
a value of an xarray coordinate, such as a covariate's name. With xarray's ``sel`` the user may have
removed labels, reordered them, or dropped a whole dimension by picking a single label. The analysis
indexes arrays by position, so the dimensions and the order are restored here.
"""

from collections.abc import Callable
from dataclasses import dataclass

import xarray as xr

from pymc_lrgs._compat import Result
from pymc_lrgs.fitted.layout import as_sampled
from pymc_lrgs.format import NO_DATA, check_positions, pair_labels, read_description

# isort: split

_DRAW_DIMS = ("chain", "draw")
# A function that names the dimensions with which an array was stored, apart from chain and draw.
# It takes the array's name, and whether the array has a coordinate for the points.
DimsOf = Callable[[str, bool], tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class StoredRegression:
    """One regression's arrays, without its prefix and with labels in the fitted order."""

    posterior: xr.Dataset
    observed: xr.Dataset
    constants: xr.Dataset  # holds whatever pm.do or pm.observe fixed
    variables: tuple[str, ...]  # every variable of the fit, covariates first
    dropped: tuple[str, ...]  # those that ``sel`` has removed
    prefix: str
    model_posterior: xr.Dataset  # of the whole PyMC model, as it was given
    prefixes: tuple[str, ...]  # of every regression in that model
    model_constants: frozenset[str]  # the names of that model's constants and observed variables
    dims_of: DimsOf

    def in_model_posterior(self, name: str) -> xr.Dataset:
        """Give one variable of the whole model's posterior, with every dimension."""
        return with_every_dimension(self.model_posterior[[name]], _DRAW_DIMS, self.dims_of)


def locate(idata: Result, name: str | None, dims_of: DimsOf) -> StoredRegression:
    """Find the regression of this name.

    The default is the one that ``regression`` made the result for, or else the unnamed or only one.
    """
    model_posterior, model_observed, model_constants, regressed = as_sampled(idata)
    # Every regression stores the version of its format, so those names give the prefixes.
    versions = [key for key in model_constants or () if key.endswith("format_version")]
    if model_observed is None or not versions:
        raise ValueError(NO_DATA)
    prefixes = [key.removesuffix("format_version") for key in versions]
    prefix = regressed if name is None and regressed is not None else _choose_prefix(prefixes, name)
    if model_posterior is None:
        raise ValueError("idata: has no posterior. Pass what pm.sample or pymc_lrgs.sample gave.")

    def of_regression(arrays: xr.Dataset, leading: tuple[str, ...] = ()) -> xr.Dataset:
        return with_every_dimension(_strip_prefix(arrays, prefix, prefixes), leading, dims_of)

    posterior = of_regression(model_posterior, _DRAW_DIMS)
    observed = of_regression(model_observed)
    constants = of_regression(model_constants)
    sections = [posterior, observed, constants]
    description = read_description(constants)
    # Stored indices refer to some dimensions. Refuse a result in which one of those has changed.
    for section in sections:
        check_positions(section, description)

    # "variable_bis" is the second axis of the errors' covariance. Users have no reason to cut it,
    # so it still lists every variable in the order of the fit.
    variables = tuple(str(label) for label in constants["variable_bis"].values)
    p = int(constants["n_covariates"].item())
    fitted_labels = {"covariate": variables[:p], "response": variables[p:], "variable": variables}
    missing = _missing_labels(sections, fitted_labels)
    _check_some_left(fitted_labels, missing)
    orders = _label_orders(fitted_labels, missing)
    return StoredRegression(
        posterior=_in_order(posterior, orders, _DRAW_DIMS, dims_of),
        observed=_in_order(observed, orders, (), dims_of),
        constants=_in_order(constants, orders, (), dims_of),
        variables=variables,
        dropped=tuple(variable for variable in variables if variable in missing),
        prefix=prefix,
        model_posterior=model_posterior,
        prefixes=tuple(prefixes),
        model_constants=frozenset([*(model_constants or ()), *model_observed]),
        dims_of=dims_of,
    )


def _choose_prefix(prefixes: list[str], name: str | None) -> str:
    """Give the one prefix that ``name`` stands for: "b" matches "b::", or else "a::b::"."""
    if name is None:
        matching = [""] if "" in prefixes else prefixes
    elif f"{name}::" in prefixes:
        matching = [f"{name}::"]
    else:  # it may be inside a model that has a name too
        matching = [prefix for prefix in prefixes if prefix.endswith(f"::{name}::")]
    if len(matching) != 1:
        choices = ", ".join(repr(prefix.removesuffix("::") or None) for prefix in prefixes)
        raise ValueError(
            f"name: is {name!r}, and the result's regressions are {choices}. Pass one."
        )
    return matching[0]


def _strip_prefix(arrays: xr.Dataset, prefix: str, prefixes: list[str]) -> xr.Dataset:
    """Keep this regression's arrays, and take the prefix off their names.

    With the prefix "a::", that keeps "a::slope" but not "a::b::slope" of another regression
    "a::b::".
    """
    longer = tuple(other for other in prefixes if len(other) > len(prefix))
    if not prefix and not longer:
        return arrays
    new_names = {
        key: key.removeprefix(prefix)
        for key in {*arrays.variables, *arrays.dims}
        if key.startswith(prefix) and not key.startswith(longer)
    }
    # Drop other regressions' arrays, and any outside coordinate whose name a renaming would take.
    foreign = [key for key in arrays.data_vars if key not in new_names]
    clashing = [key for key in new_names.values() if key in arrays.coords and key not in new_names]
    return arrays.drop_vars(foreign + clashing).rename(new_names)


def with_every_dimension(
    arrays: xr.Dataset, leading: tuple[str, ...], dims_of: DimsOf
) -> xr.Dataset:
    """Put back the dimensions that ``sel`` drops when it is given a single label.

    ``sel(covariate="x")`` leaves "x" as a scalar coordinate, which here becomes an axis of length 1
    again. Every array also gets the ``leading`` dimensions, such as chain and draw. A leading
    dimension that has no scalar coordinate left gets the label 0.
    """
    dropped = {str(dim): [label.item()] for dim, label in arrays.coords.items() if not label.ndim}
    if not dropped and set(leading) <= set(arrays.dims):
        return arrays
    arrays = arrays.drop_vars(dropped)
    variables = {}
    for name, variable in arrays.data_vars.items():
        dims = (*leading, *dims_of(name, "point" in variable.coords))
        lost = [dim for dim in dims if dim not in variable.dims]
        labels = {dim: dropped.get(dim, [0]) for dim in lost if dim in dropped or dim in leading}
        variables[name] = variable.expand_dims(labels)
    return xr.Dataset(variables, attrs=arrays.attrs)


def _missing_labels(
    sections: list[xr.Dataset], fitted_labels: dict[str, tuple[str, ...]]
) -> set[str]:
    """Name the variables that ``sel`` has removed, from any dimension of any section."""
    missing: set[str] = set()
    for dim, labels in fitted_labels.items():
        for section in sections:
            if dim not in section.indexes:
                continue
            present = set(section.indexes[dim])
            if not present <= set(labels):
                raise ValueError("idata: variable_bis was sliced. Leave that dimension whole.")
            missing |= set(labels) - present
    return missing


def _check_some_left(fitted_labels: dict[str, tuple[str, ...]], missing: set[str]) -> None:
    """Refuse a result that has lost every covariate or every response, and with them the slope."""
    for role in ("covariate", "response"):
        labels = fitted_labels[role]
        if labels and missing.issuperset(labels):
            raise ValueError(
                f"idata: every {role} ({', '.join(labels)}) was dropped by sel, so no relation is "
                "left. Pass the whole result."
            )


def _label_orders(
    fitted_labels: dict[str, tuple[str, ...]], missing: set[str]
) -> dict[str, list[str]]:
    """List the labels that each dimension keeps, in the order of the fit."""
    orders = {
        dim: [label for label in labels if label not in missing]
        for dim, labels in fitted_labels.items()
    }
    for dim in fitted_labels:
        orders[f"{dim}_bis"] = orders[dim]  # the second axis of a matrix
    orders["pair"] = pair_labels(orders["response"])  # "y1, y2" and so on, for correlations
    return orders


def _in_order(
    arrays: xr.Dataset, orders: dict[str, list[str]], leading: tuple[str, ...], dims_of: DimsOf
) -> xr.Dataset:
    """Sort the labels as ``orders`` lists them, and transpose each array to its stored order."""
    for dim, labels in orders.items():
        if dim in arrays.indexes and arrays.indexes[dim].tolist() != labels:
            present = [label for label in labels if label in arrays.indexes[dim]]
            arrays = arrays.sel({dim: present})
    if "point" in arrays.indexes and not arrays.indexes["point"].is_monotonic_increasing:
        arrays = arrays.sortby("point")
    for name, variable in arrays.data_vars.items():
        dims = (*leading, *dims_of(name, "point" in variable.coords))
        if variable.dims != dims and set(variable.dims) == set(dims):
            arrays = arrays.assign({name: variable.transpose(*dims)})
    return arrays
