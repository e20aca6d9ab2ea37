"""Read the covariates at which a prediction is asked for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import read_covariate_forms, read_objects, read_variables
from ..data.categories import as_fitted, columns_of, expanded
from ..data.dataset import Dataset, exact_dataset
from ..data.raw import with_error_forms
from ..data.reader import Reader, column_names, refuse_rows
from .quantities import converted, fitted_unit_of


def _as_column(values: Any, count: int = 1) -> Any:
    if np.ndim(values):
        return values
    return np.repeat(np.asanyarray(values)[None], count)


def read_new_points(fitted: Dataset, x: Any, x_err: Any) -> Dataset:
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
    numbers = read_variables(
        reader, columns if is_table else x if isinstance(x, list | tuple) else _as_column(x), "x"
    )
    if numbers.array.shape[1] != len(columns):
        raise ValueError(
            f"x: has {numbers.array.shape[1]} columns, and the fit has the covariates {columns}. "
            f"Pass shape (k, {len(columns)}), or a table with those columns."
        )
    refuse_rows(np.isnan(numbers.array), "x", "missing value", "Give it, with a large x_err.")
    numbers = as_fitted(numbers, columns, fitted.metadata)
    for j, (name, unit) in enumerate(zip(columns, numbers.units, strict=True)):
        numbers.array[:, j] = converted(numbers.array[:, j], unit, fitted, name, "x")
    units = (fitted_unit_of(fitted, name) for name in columns)
    numbers = replace(
        numbers,
        units=tuple(
            own if unit is None else unit for unit, own in zip(units, numbers.units, strict=True)
        ),
    )
    forms = read_covariate_forms(reader, x_err, numbers, np.ones(numbers.array.shape))
    sizes = np.column_stack([form.size for form in forms])
    cov = sizes[:, :, None] ** 2 * np.eye(len(columns))
    table, source = expanded(
        Dataset(numbers.array, cov, np.zeros(sizes.shape, np.int8), tuple(columns), ()), numbers
    )
    table = replace(table, metadata=replace(table.metadata, objects=read_objects(None, x)))
    return with_error_forms(table, [forms[j] for j in source], fitted.log[: fitted.p])
