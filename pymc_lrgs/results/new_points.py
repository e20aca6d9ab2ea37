"""Read the covariates and the groups that a user gives for a prediction, in the fit's units."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrgs.inputs.categories import as_fitted, columns_of, expanded
from pymc_lrgs.inputs.labels import entries_of, order_of
from pymc_lrgs.inputs.messages import near_matches, refuse_rows
from pymc_lrgs.inputs.raw import with_error_forms
from pymc_lrgs.inputs.reader import Reader, column_names
from pymc_lrgs.inputs.table import Table, exact_table
from pymc_lrgs.inputs.units import convert_new_value, stored_unit
from pymc_lrgs.parts.errors.reading import read_covariate_forms
from pymc_lrgs.reading import read_objects, read_variables
from pymc_lrgs.spec import Spec


def _as_column(values: Any, count: int = 1) -> Any:
    return values if np.ndim(values) else np.repeat(np.asanyarray(values)[None], count)


def _by_name(x: Any, columns: list[str]) -> Any:
    """Turn a table's row, or an array that is labelled with the covariates, into a mapping."""
    is_row = column_names(x) is not None and hasattr(x, "as_void")
    if (is_row or column_names(x) is None) and (found := entries_of(x, columns)):
        labels = list(map(str, found[0]))
        if is_row or set(columns) <= set(labels):
            return dict(zip(labels, found[1], strict=True))
        if np.ndim(x) == 2:
            order_of(labels, columns, "x")
    return x


def read_new_points(fitted: Spec, x: Any, x_err: Any) -> Spec:
    """Make a spec of new covariates, with the categories, units and logarithms of the fit."""
    if not fitted.table.p:
        if x is not None or x_err is not None:
            raise ValueError("x: the fit has no covariates. Pass None.")
        return fitted.of_table(exact_table(np.zeros((1, 0)), ()))
    columns = columns_of(fitted.table)
    x = _by_name(x, columns)
    is_table = column_names(x) is not None
    if isinstance(x, Mapping):
        count = max((len(each) for each in x.values() if np.ndim(each)), default=1)
        x = {name: _as_column(each, count) for name, each in x.items()}
    elif isinstance(x, list | tuple) and fitted.table.metadata.categories:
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
    numbers = as_fitted(numbers, columns, fitted.table.metadata)
    units = list(numbers.units)
    for j, name in enumerate(columns):
        numbers.array[:, j] = convert_new_value(
            numbers.array[:, j], units[j], fitted.table, name, "x"
        )
        if (target := stored_unit(fitted.table, name)) is not None:
            units[j] = target
    numbers = replace(numbers, units=tuple(units))
    forms = read_covariate_forms(reader, x_err, numbers, np.ones(numbers.array.shape))
    sizes = np.column_stack([form.size for form in forms])
    cov = sizes[:, :, None] ** 2 * np.eye(len(columns))
    table = Table(numbers.array, cov, np.zeros(sizes.shape, np.int8), tuple(columns), ())
    table, source = expanded(table, numbers)
    table = replace(table, metadata=replace(table.metadata, objects=read_objects(None, x)))
    return fitted.of_table(
        with_error_forms(table, [forms[j] for j in source], fitted.table.log[: fitted.table.p])
    )


def read_new_groups(fitted: Spec, x: Any, group: Any, n: int) -> np.ndarray | None:
    """Find the fitted group of each of n new points, or of copies of one. None is a new group."""
    groups = fitted.effects.groups
    if group is None:
        if groups and not groups.pooled:
            raise ValueError(
                "group: free groups (pooled=False) say nothing of a new one. Pass one that was "
                f"fitted, as in group={groups.labels[0]!r}, or fit with pooled=True."
            )
        return None
    if groups is None:
        raise ValueError("group: the fit has no groups=. Leave it out.")
    x = _by_name(x, columns_of(fitted.table)) if fitted.table.p else None
    if isinstance(group, str) and group in (column_names(x) or ()):
        group = x[group]
    reader = Reader(x if column_names(x) is not None and np.size(group) == n > 1 else None)
    codes, labels = reader.categories(_as_column(group), "group")
    if not len(codes) or (n > 1 and len(codes) not in (1, n)):
        raise ValueError(f"group: has {len(codes)} labels for {n} points. Pass one, or one each.")
    remedy = "Predict for those points in a call without group=."
    refuse_rows(codes < 0, "group", "the label is missing", remedy)
    places = {label: k for k, label in enumerate(groups.labels)}
    # A row of a table of numbers turns 3 into 3.0.
    spellings = ((each, each.removesuffix(".0"), f"{each}.0") for each in labels)
    found = [next((places[one] for one in own if one in places), -1) for own in spellings]
    if -1 in found:
        label = labels[found.index(-1)]
        raise ValueError(
            f"group: there is no {label!r} in the fit. {near_matches(label, list(groups.labels))}"
            + " For a new group, leave group out." * groups.pooled
        )
    return np.resize(np.array(found)[codes], max(n, len(codes)))
