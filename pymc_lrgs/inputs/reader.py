"""Read numbers from whatever holds them, without importing the libraries that made them.

An argument may be an array, the name of a column of ``data``, a list of those, or a table. A
`Reader` turns any of them into `Numbers`. Throughout, ``value`` is what the user passed, and
``argument`` is its name, for messages.

A column of categories is *coded*: its distinct labels are its *levels*, and each entry is replaced
by the number of its level.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lrgs.inputs import cells
from pymc_lrgs.inputs.libraries import readable
from pymc_lrgs.inputs.messages import near_matches, row_name, warn
from pymc_lrgs.inputs.point_names import misplaced_row

# The shortest useful column of categories is like ["a", "b", "a"]. A list of fewer words is taken
# to hold the names of columns.
_LEAST_CATEGORY_ROWS = 3


def column_names(table: Any) -> list[Any] | None:
    """Give the names of a table's columns, or None if it is no table."""
    if isinstance(table, Mapping):
        return list(table)
    names = getattr(table, "colnames", None)  # Astropy's
    if names is None and isinstance(table, np.ndarray):
        names = table.dtype.names
    elif names is None:
        names = getattr(table, "columns", None)
    return None if names is None else list(names)


def axis_labels(value: Any) -> list[list[Any] | None]:
    """Give the labels, or None, along each axis of a pandas or xarray object, and else []."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return [list(axis) for axis in value.axes]
    if isinstance(value, xr.DataArray):
        return [list(value.indexes[dim]) if dim in value.indexes else None for dim in value.dims]
    return []


@dataclass(frozen=True, eq=False)
class Numbers:
    """An argument's values. ``names`` and ``units`` have one entry, or one for each column."""

    array: np.ndarray
    names: tuple[str | None, ...]
    units: tuple[Any, ...]
    levels: dict[int, list[str]] = field(default_factory=dict)  # each coded column's categories
    declared: tuple[int, ...] = ()  # the coded columns that came with a categorical type

    def column(self, j: int) -> "Numbers":
        """Take one column of an (n, k) array that has a name and a unit for each."""
        levels = {0: self.levels[j]} if j in self.levels else {}
        return Numbers(self.array[:, [j]], (self.names[j],), (self.units[j],), levels)


class Reader:
    """A reader for the arguments of one call, which checks that their rows are in the same order.

    ``data`` is the table in which names of columns are looked up. Every argument that has a pandas
    index must have the same one. That index must not contradict ``objects``, the points' names, nor
    ``objects_index``, the index that those names came with.
    """

    def __init__(
        self, data: Any = None, objects: np.ndarray | None = None, objects_index: Any = None
    ) -> None:
        self.data = readable(data)
        self.objects = objects
        self._objects_index = objects_index
        self.names = column_names(self.data)
        if data is not None and self.names is None:
            raise TypeError(
                f"data: a {type(data).__name__} has no named columns. Pass a pandas, Astropy, "
                "Polars or Arrow table, a dict or a structured array."
            )
        # The first argument that had an index, and that index.
        self.first_index: tuple[str, Any] | None = None
        self._offered: dict[str, Any] = {}

    def offer(self, name: str, column: Any) -> None:
        """Let later arguments refer to this extra column by name, unless ``data`` has that name."""
        if name not in (self.names or ()):
            self._offered[name] = column

    def read(self, value: Any, argument: str, words: bool = False) -> Numbers:
        """Read a column's name, a table, a list of columns, or an array, tried in that order.

        With ``words``, a column may hold categories. In a list of columns, a number is repeated
        down its column, and None stands for 0.
        """
        cells.refuse_tensor(value, argument)
        value = readable(value)
        read_column = self._numbers_or_categories if words else self._numbers
        if self._names_a_column(value):
            return read_column(self.column(value, argument), argument, value)

        names = column_names(value)
        if names is not None:  # a table
            columns = [read_column(value[name], argument, str(name)) for name in names]
            return _side_by_side(columns, argument)

        if isinstance(value, list | tuple) and self._lists_columns(value, words):
            entries = [0 if entry is None else entry for entry in value]
            return _side_by_side([self.read(entry, argument, words) for entry in entries], argument)

        axes = axis_labels(value)
        labels = axes[1] if len(axes) == 2 else None
        if labels and all(isinstance(label, str) for label in labels):  # a DataArray of columns
            columns = [read_column(value[:, j], argument, label) for j, label in enumerate(labels)]
            return _side_by_side(columns, argument)

        name = getattr(value, "name", None)
        return read_column(value, argument, name if isinstance(name, str) and name else None)

    def categories(
        self, value: Any, argument: str, n: int | None = None
    ) -> tuple[np.ndarray, list[str]]:
        """Give each row's code, which is -1 if it is blank, and the labels that occur, in order."""
        column = self.column(value, argument) if isinstance(value, str) else value
        self.check_index(column, argument)
        if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
            column = pd.Categorical(column)
            column = column.remove_categories(list(filter(cells.is_no_label, column.categories)))
        else:
            column = cells.to_labels(column, argument)
        categorical = pd.Categorical(column).remove_unused_categories()
        if n is not None and len(categorical) != n:
            raise ValueError(
                f"{argument}: has {len(categorical)} labels for {n} points. Pass one for each. "
                + cells.JOIN_KEYS
            )
        # Labels that read the same, such as 1 and "1" from two catalogues, are one label.
        texts = np.array([str(level) for level in categorical.categories], object)
        merged_codes, labels = pd.factorize(texts)
        _warn_of_case(labels, argument)
        merged_codes = np.append(merged_codes, -1)  # so that a blank's code of -1 stays -1
        return merged_codes[categorical.codes], list(labels)

    def _lists_columns(self, value: Any, words: bool) -> bool:
        """Say whether a list has an entry for each column, and is not itself a column of values.

        It has if any entry is a column's name. The exception is a list of words with a repeat, when
        categories are allowed and there is no ``data``: that is a column of categories.
        """
        may_be_categories = (
            words
            and self.names is None
            and len(value) >= _LEAST_CATEGORY_ROWS
            and all(isinstance(entry, str) for entry in value)
        )
        if may_be_categories and len(set(value)) < len(value):  # names would not repeat
            return False
        return any(map(self._names_a_column, value))

    def _numbers_or_categories(self, value: Any, argument: str, name: str | None) -> Numbers:
        """Read one column, or an array of them, that may hold categories."""
        if isinstance(value, list | tuple) and value:
            first_row = np.array(value[0], object)
            if any(isinstance(cell, str) for cell in first_row.flat):
                value = np.array(value, object)
        if getattr(value, "ndim", 1) == 2 and value.dtype.kind in cells.TEXT_KINDS:
            columns = [self._numbers_or_categories(column, argument, None) for column in value.T]
            return _side_by_side(columns, argument)
        if not cells.holds_categories(value):
            return self._numbers(value, argument, name)
        codes, levels = self.categories(value, argument)
        return Numbers(
            array=np.where(codes < 0, np.nan, codes),
            names=(name,),
            units=(None,),
            levels={0: levels},
            declared=(0,) if cells.has_categorical_type(value) else (),
        )

    def _names_a_column(self, value: Any) -> bool:
        """Say whether this is text that is meant as a column's name, rightly spelt or not."""
        if not isinstance(value, str):
            return False
        if value in self._offered or value in (self.names or ()):
            return True
        try:
            cells.parse_number(value)
        except ValueError:
            # Without a table, text that starts like a number is reported as a bad number.
            return self.names is not None or value[:1].isalpha()
        return False

    def column(self, name: str, argument: str) -> Any:
        """Find a column by its name."""
        if name in self._offered:
            return self._offered[name]
        if self.names is None:
            raise ValueError(f"{argument}: {name!r} is no number. If it is a column, pass data=.")
        if name not in self.names:
            hint = near_matches(name, [str(known) for known in self.names])
            raise ValueError(f"{argument}: data has no column {name!r}. {hint}")
        return self.data[name]

    def check_index(self, value: Any, argument: str) -> None:
        """Refuse rows whose labels differ from an earlier argument's, or from the points' names."""
        index = getattr(value, "index", None)
        if isinstance(value, xr.DataArray):
            index = value.indexes.get(value.dims[0]) if value.ndim else None
        if not isinstance(index, pd.Index):  # a list's ``index`` is a method
            return
        if self.first_index is None:
            self._check_names(index, argument)
            self.first_index = argument, index
        first_argument, first_index = self.first_index
        if not index.equals(first_index):
            raise ValueError(
                f"{argument}: its pandas index differs from that of {first_argument}, so "
                "rows may not match. Align them, or pass .to_numpy() to match by position."
            )

    def _check_names(self, index: Any, argument: str) -> None:
        if self.objects is None:
            return
        row = misplaced_row(index, self.objects, self._objects_index)
        if row is not None:
            raise ValueError(
                f"{argument}: its labels are not in the order of objects: {row_name(row)} has the "
                f"label {index[row]}. Reorder it, as with .loc[names], or pass .to_numpy() to "
                "match by position."
            )

    def _numbers(self, value: Any, argument: str, name: str | None) -> Numbers:
        self.check_index(value, argument)
        value, unit = cells.split_unit(value, argument)
        return Numbers(cells.to_floats(value, argument), (name,), (unit,))


def _warn_of_case(labels: np.ndarray, argument: str) -> None:
    """Warn of labels that differ only in case, which are usually one name typed in two ways."""
    by_folded: dict[str, str] = {}
    for label in labels:
        first = by_folded.setdefault(label.casefold(), label)
        if first != label:
            warn(
                f"{argument}: {first!r} and {label!r} differ only in case, and count as two "
                "labels. If they are one, spell them alike."
            )
            return


def _side_by_side(columns: list[Numbers], argument: str) -> Numbers:
    """Join columns into an (n, k) array. A single number is repeated down its column."""
    shapes = {column.array.shape for column in columns} - {()}
    if len(shapes) != 1 or any(len(shape) != 1 for shape in shapes):
        raise ValueError(f"{argument}: its columns must be equally long and one-dimensional.")
    shape = shapes.pop()
    return Numbers(
        array=np.column_stack([np.broadcast_to(column.array, shape) for column in columns]),
        names=tuple(column.names[0] for column in columns),
        units=tuple(column.units[0] for column in columns),
        levels={j: column.levels[0] for j, column in enumerate(columns) if column.levels},
        declared=tuple(j for j, column in enumerate(columns) if column.declared),
    )
