"""The two layouts of a result: as it was sampled, and as ``regression`` gives it.

``regression`` moves arrays so that ArviZ finds only a regression of y on x. It loses none:

- Some of the posterior goes to the section ``nuisance``. What stays is put in a new order, and any
  dimension "variable" of it is renamed.
- The model's observed variables go to ``constant_data``, to make room for the responses.
- ``constant_data`` gains the covariates. If those have fewer points than the table, the arrays
  that were there already take another name for their dimension of points.

It notes all that as JSON, in an attribute of ``constant_data``, from which `as_sampled` undoes it.
"""

import json
from typing import Any, NamedTuple

import xarray as xr

from pymc_lrgs._compat import Result, result_section
from pymc_lrgs.graph.ordering import Sizes, in_order_of_dimensions
from pymc_lrgs.inputs.saved_names import saved_name

_ATTRIBUTE = "pymc_lrgs_layout"
# The summary of ArviZ 1.3 fails on a dimension of this name, which ``error_scale`` has.
_TAKEN_BY_ARVIZ = "variable"


class Sections(NamedTuple):
    """The whole PyMC model's arrays, as they were sampled. A section that is absent is None."""

    posterior: xr.Dataset | None
    observed: xr.Dataset | None
    constants: xr.Dataset | None
    regressed: str | None = None  # the prefix of the regression that the result was laid out for


def _in_order_for_arviz(posterior: xr.Dataset) -> xr.Dataset:
    """Make the variables obey the rule of ``graph/ordering.py``, for a summary's labels.

    They are reordered. If no order will do, as when one is the transpose of another, the later one
    is transposed.
    """
    sizes: dict[str, Sizes] = {}
    for name, variable in posterior.data_vars.items():
        lengths = variable.isel(chain=0, draw=0).sizes
        sizes[str(name)] = {str(dim): length for dim, length in lengths.items() if length > 1}

    ordered = posterior[["chain", "draw"]]
    appeared: dict[str, int] = {}
    for name in in_order_of_dimensions(sizes):
        appeared |= sizes[name]
        dims = [dim for dim in appeared if dim in sizes[name]]
        variable = posterior[name]
        if dims != list(sizes[name]):
            variable = variable.transpose("chain", "draw", *dims, ...)
        ordered[name] = variable
    return ordered


def as_regression(
    sampled: Sections, prefix: str, shown: list[str], columns: xr.Dataset
) -> dict[str, xr.Dataset]:
    """Give the sections ``posterior``, ``nuisance`` and ``constant_data`` of the second layout.

    ``shown`` names the variables that stay in the posterior, in order. ``columns`` holds the arrays
    that ``constant_data`` gains, which come first in it.
    """
    posterior, observed, constants, _ = sampled
    assert posterior is not None
    assert observed is not None
    assert constants is not None
    stored = constants.assign(observed)
    renamed = {
        dim: saved_name(f"table_{dim}", taken={*stored.variables, *stored.dims, *columns})
        for dim, labels in columns.indexes.items()
        if not labels.equals(stored.indexes[dim])
    }
    draws = posterior[[*shown, "chain", "draw"]]
    renamed_in_posterior = {}
    if _TAKEN_BY_ARVIZ in draws.dims:
        taken = {*posterior.variables, *posterior.dims}
        renamed_in_posterior[_TAKEN_BY_ARVIZ] = saved_name(_TAKEN_BY_ARVIZ, taken)
    record = {
        "prefix": prefix,
        "posterior": {name: variable.dims for name, variable in posterior.data_vars.items()},
        "observed": list(observed.data_vars),
        "constants": list(constants.data_vars),
        "added": list(columns.data_vars),
        "renamed": renamed,
        "renamed_in_posterior": renamed_in_posterior,
    }
    all_constants = columns.merge(stored.rename(renamed), join="exact", compat="override")
    return {
        "posterior": _in_order_for_arviz(draws.rename(renamed_in_posterior)),
        "nuisance": posterior.drop_vars(shown),
        "constant_data": all_constants.assign_attrs(
            constants.attrs | {_ATTRIBUTE: json.dumps(record)}
        ),
    }


def _with_old_names(arrays: xr.Dataset, renamed: dict[str, str]) -> xr.Dataset:
    """Undo the renaming of dimensions, of which ``sel`` may have left only a label."""
    return arrays.rename({new: old for old, new in renamed.items() if new in arrays.coords})


def _whole_posterior(idata: Result, record: dict[str, Any]) -> xr.Dataset | None:
    """Join ``posterior`` and ``nuisance``, with the variables and their axes in the old order."""
    posterior = result_section(idata, "posterior")
    nuisance = result_section(idata, "nuisance")
    if posterior is None:
        return None
    posterior = _with_old_names(posterior, record["renamed_in_posterior"])
    if nuisance is not None:  # the user may have cut draws from just one of the two
        posterior = posterior.merge(nuisance, join="inner", compat="override")
    in_order = {
        name: posterior[name].transpose(*dims, ..., missing_dims="ignore")
        for name, dims in record["posterior"].items()
        if name in posterior
    }
    later = {name: posterior[name] for name in posterior.data_vars if name not in in_order}
    return xr.Dataset(in_order | later, posterior.coords, posterior.attrs)


def as_sampled(idata: Result) -> Sections:
    """Give the sections of a result in either layout, as they were sampled."""
    constants = result_section(idata, "constant_data")
    if constants is None or _ATTRIBUTE not in constants.attrs:
        posterior = result_section(idata, "posterior")
        return Sections(posterior, result_section(idata, "observed_data"), constants)

    record = json.loads(constants.attrs[_ATTRIBUTE])
    stored = constants.drop_vars([*record["added"], *record["renamed"]], errors="ignore")
    stored = _with_old_names(stored, record["renamed"])
    stored.attrs = {key: value for key, value in constants.attrs.items() if key != _ATTRIBUTE}
    only_observed = [name for name in record["observed"] if name not in record["constants"]]
    return Sections(
        posterior=_whole_posterior(idata, record),
        observed=stored[record["observed"]],
        constants=stored.drop_vars(only_observed),
        regressed=record["prefix"],
    )
