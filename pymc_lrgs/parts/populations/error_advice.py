"""The advice for true covariates that follow the size of the errors.

The remedy is to add the logarithm of those errors as an exact covariate, whose slope is fixed at 0.
The population then describes the true covariates at each size of error, and the relation is
unchanged. It is only advised, because it is wrong for errors that were computed from the measured
values: those would give away each measurement's noise.
"""

from typing import Any

import numpy as np

from pymc_lrgs.arguments import NOT_STORED, Code, is_complete
from pymc_lrgs.fitted.advice import given_keywords, priors_with, refit_with
from pymc_lrgs.fitted.checks import Advice
from pymc_lrgs.fitted.residuals.unscored import has_samples, normal_percentiles
from pymc_lrgs.parts.populations.error_sizes import grows_with_value
from pymc_lrgs.spec import Spec

# With these features, more arguments must change than a result has a record of, or the slope of a
# covariate cannot be fixed through ``Priors``.
_NEED_MORE_CHANGES = ("relation", "DirichletProcess", "samples", "free slopes")


def _by_column(stated: Any, columns: list[str]) -> list[Any] | None:
    """Split a recorded ``x_err`` or ``y_err`` into an entry for each column, if that is known."""
    if not is_complete(stated):
        return None
    if isinstance(stated, dict):
        return [stated.get(name, 0) for name in columns] if set(stated) <= set(columns) else None
    if isinstance(stated, list | tuple):
        return list(stated) if len(stated) == len(columns) else None
    is_common = stated is None or isinstance(stated, int | float | str)
    return [stated or 0] * len(columns) if is_common or len(columns) == 1 else None


def _with_named_columns(spec: Spec, j: int, new: str) -> dict[str, Any] | None:
    """Give the changes to ``x`` and ``x_err``, if the user named columns of a table."""
    table = spec.table
    x = spec.arguments["x"]
    columns = list(x) if isinstance(x, list | tuple) else [x]
    if not all(isinstance(name, str) for name in columns):
        return None
    x_errors = _by_column(spec.arguments["x_err"], columns)
    names = columns if j < table.p else list(table.responses)
    errors = x_errors if j < table.p else _by_column(spec.arguments["y_err"], names)
    if x_errors is None or errors is None or table.names[j] not in names:
        return None
    column = errors[names.index(table.names[j])]
    if not isinstance(column, str):
        return None
    return {
        "x": {name: Code(f"data[{name!r}]") for name in columns}
        | {new: Code(f"np.log(np.asarray(data[{column!r}]))")},
        "x_err": [*x_errors, 0],
    }


def _with_arrays(spec: Spec, j: int, new: str) -> dict[str, Any] | None:
    """Give the changes to ``x`` and ``x_err``, if one x and the errors were passed as arrays."""
    table = spec.table
    argument = "x_err" if j < table.p else "y_err"
    are_arrays = all(spec.arguments[name] is NOT_STORED for name in ("x", argument))
    if not are_arrays or table.p > 1 or (j >= table.p and table.m > 1):
        return None
    name = table.covariates[0]
    return {
        "x": {name: Code("x"), new: Code(f"np.log({argument})")},
        "x_err": {name: Code("x_err"), new: 0},
    }


def _slope_priors(spec: Spec, new: str) -> dict[Any, Any] | None:
    """Give the user's priors on the slopes, with that on the new covariate fixed at 0."""
    stated = given_keywords(spec, "priors").get("slope")
    if stated is None or isinstance(stated, dict):
        return (stated or {}) | {new: 0}
    covariates = list(spec.table.covariates)
    if spec.table.m > 1 and isinstance(stated, list | tuple):
        return None
    entries = stated if isinstance(stated, list | tuple) else [stated] * len(covariates)
    if len(entries) != len(covariates):
        return None
    return dict(zip(covariates, entries, strict=True)) | {new: 0}


def _changes(spec: Spec, j: int) -> dict[str, Any] | None:
    """Give the arguments of ``model`` that make the remedy, or None if they cannot be written."""
    table = spec.table
    if "y_err" not in spec.arguments or any(map(spec.has, _NEED_MORE_CHANGES)):
        return None
    has_limits_on_x = table.limits[:, : table.p].any()
    has_logarithm = (np.array(table.error_bars(j)) > 0).all() and not table.missing[:, j].any()
    if has_limits_on_x or not has_logarithm:
        return None
    new = f"log_err_{table.names[j]}"
    changes = _with_named_columns(spec, j, new) or _with_arrays(spec, j, new)
    slope = _slope_priors(spec, new)
    if changes is None or slope is None:
        return None
    if table.log.any():  # log=True would take in the new covariate
        changes["log"] = np.array(table.names)[table.log].tolist()
    return changes | {"priors": priors_with(spec, "slope", slope)}


def advise_on_errors(spec: Spec, j: int) -> Advice:
    """Name variable j's errors, and give the remedy in words and, if possible, as arguments."""
    name = spec.table.names[j]
    seen = (
        f"The true covariates follow the size of the errors of {name}, which the population "
        "ignores. That can bias the relation, and make a line look curved."
    )
    if has_samples(spec.table, j):
        percentiles = normal_percentiles(spec.table, j)
        units = "dex" if percentiles and percentiles.in_dex else "the table's units"
        return Advice(
            seen,
            f"Take the standard deviation of each point's draws in {units}, and add its logarithm "
            "as an exact covariate, with its slope fixed at 0. But leave it out if that width "
            "depends on where the measurement happened to fall.",
        )
    if grows_with_value(spec.table, j):  # the errors themselves would give away the noise
        return Advice(
            seen,
            "They differ by more than their growth with the value. Add the logarithm of the error "
            "that each point would have at one common value, or of its percentage or exposure, as "
            "an exact covariate, with its slope fixed at 0.",
        )
    remedy = "Add the logarithm of those errors as an exact covariate, with its slope fixed at 0."
    if changes := _changes(spec, j):
        remedy += f" {refit_with(**changes)}"
    return Advice(
        seen,
        f"{remedy} But if the errors were computed from the measured values, pass them as "
        "Proportional instead.",
    )


def advise_on_width(spec: Spec, j: int) -> Advice:
    """Advise separate fits, since no argument gives covariate j, measured once, a second width."""
    seen = (
        f"The spread of the true {spec.table.names[j]} changes with the size of the errors on it, "
        "but the model gives it one width. That can bias the slope, and make equal slopes look "
        "different."
    )
    remedy = "Fit the well measured and the poorly measured separately"
    if columns := list(spec.table.metadata.categories):
        remedy += f": if the errors go by {' or '.join(columns)}, fit each by itself"
    return Advice(seen, f"{remedy}.")
