"""Match whatever has labels to the variables by name, or refuse it.

Labels that have nothing to do with the names say nothing, and leave the order as it is.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from pymc_lrgs.inputs.reader import Numbers, Reader, axis_labels, column_names
from pymc_lrgs.inputs.units import unit_of


def _is_count(labels: Sequence[Any]) -> bool:
    """Say whether these are the labels that pandas gives by default."""
    return list(map(str, labels)) == list(map(str, range(len(labels))))


def _hold_in_another_order(labels: Sequence[str], names: Sequence[str]) -> bool:
    """Say whether each label is made from one name, but not from the one in its own place."""
    holds = np.array(
        [
            [bool(re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", label)) for name in names]
            for label in labels
        ]
    )
    # With nothing to set the name off, as in "db" and "da", all must be made in the same way.
    for label in labels:
        for found in re.finditer(re.escape(names[0]), label):
            made = [label[: found.start()] + name + label[found.end() :] for name in names]
            if set(made) == set(labels):
                holds |= np.array(labels)[:, None] == np.array(made)
    return bool(holds[linear_sum_assignment(holds, True)].all() and not holds.diagonal().all())


def order_of(
    labels: Sequence[Any], names: Sequence[str], argument: str, optional: Collection[str] = ()
) -> list[int | None] | None:
    """Find each name among the labels, or give None if the labels are unrelated to the names."""
    texts = list(map(str, labels))
    missing = [name for name in names if name not in texts and name not in optional]
    if set(texts).isdisjoint(names) or (missing and _is_count(texts)):
        lower = [text.lower() for text in texts], [name.lower() for name in names]
        if len(texts) == len(names) > 1 and (
            _hold_in_another_order(texts, names) or _hold_in_another_order(*lower)
        ):
            raise ValueError(
                f"{argument}: its labels {texts} seem to be in another order than {list(names)}. "
                "Reorder them, or label them with those names."
            )
        return None
    if missing:
        raise ValueError(
            f"{argument}: is labelled by name, but has nothing for {missing}. Its labels are "
            f"{texts}. Give an entry for each of {list(names)}."
        )
    if extra := [text for i, text in enumerate(texts) if text not in names or text in texts[:i]]:
        raise ValueError(
            f"{argument}: has entries for {extra} beside one for each of {list(names)}. "
            "Leave those out."
        )
    return [texts.index(name) if name in texts else None for name in names]


def entries_of(value: Any, names: Sequence[str] = ()) -> tuple[list[Any], list[Any]] | None:
    """Split a table, a mapping, a Series or a DataArray into its labels and its entries.

    A DataArray is split along the axis that has one of these names, or else along its last.
    """
    if isinstance(value, pd.Series):
        return list(value.index), list(value if unit_of(value) is None else value.values)
    if (columns := column_names(value)) is not None:
        return columns, [value[column] for column in columns]
    axes = axis_labels(value)
    named = [i for i, own in enumerate(axes) if not set(map(str, own or ())).isdisjoint(names)]
    if not axes or (labels := axes[axis := named[-1] if named else -1]) is None:
        return None
    if len(axes) == 1:
        return labels, list(value.data)
    return labels, [value.isel({value.dims[axis]: i}) for i in range(len(labels))]


def by_variable(
    value: Any,
    names: Sequence[str],
    argument: str,
    n: int | None = None,
    optional: Collection[str] = (),
) -> list[Any] | None:
    """Give a labelled argument's entry for each variable, or None if it is not by variable.

    One axis of length ``n`` is by point, unless it has just these names. An ``optional`` name
    that is absent gets None.
    """
    axes = axis_labels(value)
    by_point = len(axes) == 1 and len(value) == n
    if by_point and set(map(str, axes[0] or ())) != set(names):
        return None
    if not names or (found := entries_of(value, names)) is None:
        return None
    labels, entries = found
    if (order := order_of(labels, names, argument, optional)) is None:
        return entries if len(entries) == len(names) else None
    return [None if i is None else entries[i] for i in order]


def entries_by_column(value: Any, columns: Numbers, argument: str) -> list[Any] | None:
    """Split errors or flags by column, if they have labels, or a list has a unit for some."""
    (n, k), names = columns.array.shape, list(map(str, columns.names))
    if isinstance(value, list | tuple):
        has_units = len(value) == k != n and any(unit_of(each) is not None for each in value)
        return list(value) if has_units else None
    return by_variable(value, names, argument, n, [names[j] for j in columns.levels])


def _square(value: Any, argument: str) -> tuple[Numbers, list[Any]] | None:
    """Read labelled matrices, with the labels of their rows and columns, which may be None."""
    if isinstance(value, Mapping) and all(
        isinstance(each, Mapping | pd.Series) for each in value.values()
    ):
        value = pd.DataFrame(value)
    axes = axis_labels(value)
    if not axes and (columns := column_names(value)) is not None:
        axes = [None, columns]
    if len(axes) < 2:
        return None
    # The rows are not points, so their index need not be the table's.
    numbers = Reader().read(value, argument)
    if any(unit != numbers.units[0] for unit in numbers.units):
        raise ValueError(f"{argument}: its columns differ in unit. Pass plain numbers.")
    return numbers, axes[-2:]


def _reordered(numbers: Numbers, rows: Any, columns: Any) -> Numbers:
    """Reorder matrices. An axis with no order of its own has that of the other."""
    array, rows, columns = numbers.array, rows or columns, columns or rows
    if rows and array.shape[-2:] == (len(rows), len(columns)):
        array = array[..., rows, :][..., columns]
    return Numbers(array, (None,), numbers.units[:1])


def _columns_as_rows(rows: Any, columns: Any, argument: str) -> list[int] | None:
    """Find each row's label among the columns, or give None if the two are unrelated."""
    if rows is None or columns is None:
        return None
    rows, columns = list(map(str, rows)), list(map(str, columns))
    if rows == columns or set(rows).isdisjoint(columns):
        return None
    place = {label: i for i, label in enumerate(columns)}
    if set(rows) == set(columns) and len(place) == len(rows) == len(columns):
        return [place[label] for label in rows]
    if _is_count(rows) or _is_count(columns):
        return None
    raise ValueError(
        f"{argument}: the labels of its rows and columns differ, or repeat. Give both the same "
        "labels in the same order."
    )


def _aligned(numbers: Numbers, axes: list[Any], argument: str) -> Numbers:
    columns = _columns_as_rows(axes[0], axes[1], argument)
    return _reordered(numbers, columns and list(range(len(columns))), columns)


def read_between_variables(
    reader: Reader, value: Any, names: Sequence[str], argument: str
) -> Numbers:
    """Read matrices with a row and a column for each variable, in the order of these names."""
    if (found := _square(value, argument)) is None:
        return reader.read(value, argument)
    numbers, axes = found
    if numbers.array.ndim == 3:
        reader.check_index(value, argument)
    orders = [own and order_of(own, names, argument) for own in axes]
    return _reordered(numbers, *orders) if any(orders) else _aligned(numbers, axes, argument)


def read_between_points(
    reader: Reader, value: Any, objects: np.ndarray | None, argument: str
) -> Numbers:
    """Read a matrix with a row and a column for each point, in the order of their names."""
    if (found := _square(value, argument)) is None:
        return reader.read(value, argument)
    numbers, axes = found
    aligned = _aligned(numbers, axes, argument)
    names = [] if objects is None else list(map(str, objects))
    for own in axes:
        place = {str(label): i for i, label in enumerate(own or ())}
        if own and not _is_count(own) and len(place) == len(names) and set(place) == set(names):
            # Columns that have the rows' labels are by now in the rows' order.
            order = [place[name] for name in names]
            return _reordered(aligned, order, order)
    reader.check_index(value, argument)
    return aligned


def as_mapping(value: Any) -> Any:
    """Turn a Series, DataFrame or DataArray into a mapping by label, or a list if it has none."""
    axes = axis_labels(value)
    if not axes:
        return value
    array = value.data if hasattr(value, "dims") else value.values
    if all(own is None or _is_count(own) for own in axes):
        return list(array)
    if len(axes) == 1:
        return dict(zip(axes[0] or (), array, strict=True))
    keys = [own or range(size) for own, size in zip(axes, array.shape, strict=True)]
    return dict(zip(product(*keys), array.ravel(), strict=True))
