"""Match a labelled argument to the variables by name, or refuse it.

An argument's *labels* are its keys, column names, pandas index or xarray coordinates. ``names`` are
the names of the variables. For the names (a, b):

- the labels (b, a) are the names, so the entries are reordered;
- the labels (0, 1) or (e_a, e_b) are not the names, so the entries keep their order;
- the labels (e_b, e_a) suggest another order, and (a, c) lack a name, so both are refused.

``value`` is what the user passed, and ``argument`` is its name, for messages. `Numbers` holds an
argument's ``array``, with ``names`` and ``units`` for its columns, and ``levels``, which gives
the categories of each column of text by the column's index.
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


def _texts(labels: Sequence[Any] | None) -> set[str]:
    return set(map(str, labels or ()))


def _are_default(labels: Sequence[Any]) -> bool:
    """Say whether these are 0, 1, 2, ..., which pandas gives by default."""
    return list(map(str, labels)) == list(map(str, range(len(labels))))


def _hold_in_another_order(labels: Sequence[str], names: Sequence[str]) -> bool:
    """Say whether the labels contain the names one to one, but not in the order of the names.

    For the names (a, b), that is so of the labels (e_b, e_a), and of (db, da).
    """
    # holds[i, j] says whether label i has name j in it, with no letter or digit on either side.
    # ([^\W_] matches a letter or a digit.)
    patterns = [rf"(?<![^\W_]){re.escape(name)}(?![^\W_])" for name in names]
    holds = np.array([[bool(re.search(p, label)) for p in patterns] for label in labels])
    # A name that is joined to letters, as a is in "da", counts only if one prefix and one suffix
    # turn the set of names into the set of labels.
    for label in labels:
        for match in re.finditer(re.escape(names[0]), label):
            prefix = label[: match.start()]
            suffix = label[match.end() :]
            expected = [prefix + name + suffix for name in names]
            if set(expected) == set(labels):
                holds |= np.array(labels)[:, None] == np.array(expected)
    # Pair each label with a different name, so that as many as possible hold their name.
    best_pairing = linear_sum_assignment(holds, maximize=True)
    return bool(holds[best_pairing].all() and not holds.diagonal().all())


def _refuse_another_order(labels: list[str], names: Sequence[str], argument: str) -> None:
    if len(labels) != len(names) or len(names) < 2:
        return
    lower_labels = [label.lower() for label in labels]
    lower_names = [name.lower() for name in names]
    if _hold_in_another_order(labels, names) or _hold_in_another_order(lower_labels, lower_names):
        raise ValueError(
            f"{argument}: its labels {labels} seem to be in another order than {list(names)}. "
            "Reorder them, or label them with those names."
        )


def order_of(
    labels: Sequence[Any], names: Sequence[str], argument: str, optional: Collection[str] = ()
) -> list[int | None] | None:
    """Give each name's position among the labels, or None in place of the list to keep the order.

    1. If no label is a name, the order is kept, unless the labels suggest another one. The same
       goes for the labels 0, 1, 2, ... if they lack a name.
    2. Otherwise every name must be a label, and every label a name, with no repeats. But an
       ``optional`` name may be absent, and its position is then None.
    """
    texts = list(map(str, labels))
    missing = [name for name in names if name not in texts and name not in optional]
    if set(texts).isdisjoint(names) or (missing and _are_default(texts)):
        _refuse_another_order(texts, names, argument)
        return None
    if missing:
        raise ValueError(
            f"{argument}: is labelled by name, but has nothing for {missing}. Its labels are "
            f"{texts}. Give an entry for each of {list(names)}."
        )
    extra = [text for i, text in enumerate(texts) if text not in names or text in texts[:i]]
    if extra:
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
    columns = column_names(value)
    if columns is not None:
        return columns, [value[column] for column in columns]
    axes = axis_labels(value)
    if not axes:
        return None
    named_axes = [i for i, labels in enumerate(axes) if _texts(labels).intersection(names)]
    axis = named_axes[-1] if named_axes else -1
    labels = axes[axis]
    if labels is None:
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

    A Series or DataArray with one axis, whose length is the number of points ``n``, is taken to
    have an entry for each point, unless its labels are exactly the names. An ``optional`` name that
    is absent gets the entry None.
    """
    axes = axis_labels(value)
    by_point = len(axes) == 1 and len(value) == n
    if by_point and _texts(axes[0]) != set(names):
        return None
    labelled = entries_of(value, names) if names else None
    if labelled is None:
        return None
    labels, entries = labelled
    order = order_of(labels, names, argument, optional)
    if order is None:
        return entries if len(entries) == len(names) else None
    return [None if i is None else entries[i] for i in order]


def _has_length(entry: Any, n: int) -> bool:
    if isinstance(entry, list | tuple):
        return len(entry) == n
    shape = getattr(entry, "shape", None)
    return isinstance(shape, tuple) and shape == (n,)


def entries_by_column(value: Any, columns: Numbers, argument: str) -> list[Any] | None:
    """Split errors or flags into an entry for each of the k ``columns``, or else give None.

    A labelled argument is split by name, and may leave out the columns of categories. A list is
    split only if it has k entries, k is not n, and an entry has a unit or holds n values.
    """
    n, k = columns.array.shape
    if isinstance(value, list | tuple):
        is_by_column = len(value) == k and k != n
        if is_by_column and any(
            unit_of(entry) is not None or _has_length(entry, n) for entry in value
        ):
            return list(value)
        return None
    names = list(map(str, columns.names))
    categorical = [names[j] for j in columns.levels]
    return by_variable(value, names, argument, n, optional=categorical)


def _labelled_matrices(value: Any, argument: str) -> tuple[Numbers, list[Any]] | None:
    """Read labelled matrices, or give None if ``value`` is not such.

    The second result is [labels of the rows, labels of the columns]. Either may be None.
    """
    if isinstance(value, Mapping) and all(
        isinstance(entry, Mapping | pd.Series) for entry in value.values()
    ):
        value = pd.DataFrame(value)
    axes = axis_labels(value)
    if not axes and column_names(value) is not None:
        axes = [None, column_names(value)]
    if len(axes) < 2:
        return None
    # The rows are not points, so their index need not be the table's.
    numbers = Reader().read(value, argument)
    if any(unit != numbers.units[0] for unit in numbers.units):
        raise ValueError(f"{argument}: its columns differ in unit. Pass plain numbers.")
    return numbers, axes[-2:]


def _reordered(numbers: Numbers, rows: Any, columns: Any) -> Numbers:
    """Index the last two axes by these positions. If one list is None, the other serves both.

    The matrices are symmetric, so an axis whose labels are not the names is taken to be in the
    order of the other axis. If both lists are None, or the shape does not match, the order stays.
    """
    array = numbers.array
    rows = rows or columns
    columns = columns or rows
    if rows and array.shape[-2:] == (len(rows), len(columns)):
        array = array[..., rows, :][..., columns]
    return Numbers(array, (None,), numbers.units[:1])


def _columns_as_rows(rows: Any, columns: Any, argument: str) -> list[int] | None:
    """Find each row's label among the columns, or give None if the two are unrelated."""
    if rows is None or columns is None:
        return None
    rows = list(map(str, rows))
    columns = list(map(str, columns))
    if rows == columns or set(rows).isdisjoint(columns):
        return None
    position = {label: i for i, label in enumerate(columns)}
    if set(rows) == set(columns) and len(position) == len(rows) == len(columns):
        return [position[label] for label in rows]
    if _are_default(rows) or _are_default(columns):
        return None
    raise ValueError(
        f"{argument}: the labels of its rows and columns differ, or repeat. Give both the same "
        "labels in the same order."
    )


def _aligned(numbers: Numbers, axes: list[Any], argument: str) -> Numbers:
    """Put the columns in the order of the rows, if the two have the same labels."""
    columns = _columns_as_rows(axes[0], axes[1], argument)
    rows = None if columns is None else list(range(len(columns)))
    return _reordered(numbers, rows, columns)


def read_between_variables(
    reader: Reader, value: Any, names: Sequence[str], argument: str
) -> Numbers:
    """Read matrices with a row and a column for each variable, in the order of these names."""
    labelled = _labelled_matrices(value, argument)
    if labelled is None:
        return reader.read(value, argument)
    numbers, axes = labelled
    if numbers.array.ndim == 3:
        reader.check_index(value, argument)
    rows, columns = (order_of(labels, names, argument) if labels else None for labels in axes)
    if rows or columns:
        return _reordered(numbers, rows, columns)
    return _aligned(numbers, axes, argument)


def read_between_points(
    reader: Reader, value: Any, objects: np.ndarray | None, argument: str
) -> Numbers:
    """Read an (n, n) matrix with a row and a column for each point.

    If an axis is labelled by exactly the points' names, ``objects``, the matrix is put in their
    order. Otherwise its rows keep their order, and its index must agree with the other arguments'.
    """
    labelled = _labelled_matrices(value, argument)
    if labelled is None:
        return reader.read(value, argument)
    numbers, axes = labelled
    aligned = _aligned(numbers, axes, argument)
    names = [] if objects is None else list(map(str, objects))
    for labels in axes:
        if not labels or _are_default(labels):
            continue
        position = {str(label): i for i, label in enumerate(labels)}
        if len(position) == len(names) and set(position) == set(names):
            # Columns that have the rows' labels are by now in the rows' order.
            order = [position[name] for name in names]
            return _reordered(aligned, order, order)
    reader.check_index(value, argument)
    return aligned


def as_mapping(value: Any) -> Any:
    """Turn a Series, DataFrame or DataArray into a mapping by label, or a list if it has none.

    With several axes, a key is a tuple of labels, such as (row, column). Anything else is returned
    as it is.
    """
    axes = axis_labels(value)
    if not axes:
        return value
    array = value.data if hasattr(value, "dims") else value.values
    if all(labels is None or _are_default(labels) for labels in axes):
        return list(array)
    if len(axes) == 1:
        return dict(zip(axes[0] or (), array, strict=True))
    keys = [labels or range(size) for labels, size in zip(axes, array.shape, strict=True)]
    return dict(zip(product(*keys), array.ravel(), strict=True))
