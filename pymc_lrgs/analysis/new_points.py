"""Read the covariates that a user gives for a prediction or a pivot, in the fit's units."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import read_covariate_forms, read_objects, read_variables
from ..data.categories import as_fitted, columns_of, expanded
from ..data.dataset import Dataset, exact_dataset
from ..data.raw import with_error_forms
from ..data.reader import Reader, column_names, refuse_rows
from ..matrices import Array


def _astropy_unit(dataset: Dataset, name: str) -> Any:
    """Give a variable's Astropy unit, or None. Unless Astropy is loaded, no Quantity needs it."""
    units, stored = sys.modules.get("astropy.units"), dataset.metadata.units.get(name)
    return units.Unit(stored[0], parse_strict="silent") if units and stored else None


def converted(values: Array, unit: Any, dataset: Dataset, name: str, argument: str) -> Array:
    """Convert values from ``unit`` to a variable's own. Those with no unit are in it already."""
    target = _astropy_unit(dataset, name)
    if unit is None or unit == target or (target is None and not str(unit)):
        return values
    if target is None:
        warnings.warn(
            f"{argument}: {name!r} was fitted with no unit, so these numbers in {unit} are taken "
            "as they are. Convert them yourself.",
            stacklevel=4,
        )
        return values
    try:
        return unit.to(target, values)
    except (ValueError, TypeError):
        raise ValueError(
            f"{argument}: {unit} cannot be converted to {target}, the unit of {name!r}."
        ) from None


def _as_column(values: Any, count: int = 1) -> Any:
    return values if np.ndim(values) else np.repeat(np.asanyarray(values)[None], count)


def read_new_points(fitted: Dataset, x: Any, x_err: Any) -> Dataset:
    """Make a dataset of new covariates, with the categories, units and logarithms of the fit."""
    if not fitted.p:
        if x is not None or x_err is not None:
            raise ValueError("x: the fit has no covariates. Pass None.")
        return exact_dataset(np.zeros((1, 0)), ())
    columns, is_table = columns_of(fitted), column_names(x) is not None
    if isinstance(x, Mapping):
        count = max((len(each) for each in x.values() if np.ndim(each)), default=1)
        x = {name: _as_column(each, count) for name, each in x.items()}
    elif isinstance(x, list | tuple) and fitted.metadata.categories:
        x = np.array(x, object)
    # A table is read by name, so that the order of its columns cannot mislead.
    reader = Reader(x if is_table else None)
    wanted = columns if is_table else x if isinstance(x, list | tuple) else _as_column(x)
    numbers = read_variables(reader, wanted, "x")
    if numbers.array.shape[1] != len(columns):
        raise ValueError(
            f"x: has {numbers.array.shape[1]} columns, and the fit has the covariates {columns}. "
            f"Pass shape (k, {len(columns)}), or a table with those columns."
        )
    refuse_rows(np.isnan(numbers.array), "x", "missing value", "Give it, with a large x_err.")
    numbers = as_fitted(numbers, columns, fitted.metadata)
    units = list(numbers.units)
    for j, name in enumerate(columns):
        numbers.array[:, j] = converted(numbers.array[:, j], units[j], fitted, name, "x")
        if (target := _astropy_unit(fitted, name)) is not None:
            units[j] = target
    numbers = replace(numbers, units=tuple(units))
    forms = read_covariate_forms(reader, x_err, numbers, np.ones(numbers.array.shape))
    sizes = np.column_stack([form.size for form in forms])
    cov = sizes[:, :, None] ** 2 * np.eye(len(columns))
    table = Dataset(numbers.array, cov, np.zeros(sizes.shape, np.int8), tuple(columns), ())
    table, source = expanded(table, numbers)
    table = replace(table, metadata=replace(table.metadata, objects=read_objects(None, x)))
    return with_error_forms(table, [forms[j] for j in source], fitted.log[: fitted.p])
