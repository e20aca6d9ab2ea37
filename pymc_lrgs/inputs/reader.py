"""Read numbers from whatever holds them, without importing the libraries that made them."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lrgs.inputs.messages import near_matches, row_name
from pymc_lrgs.inputs.point_names import misplaced_row
from pymc_lrgs.inputs.units import unit_of

_BLANKS = {"", ".", "--", "na", "n/a", "<na>", "none", "null"}
_NUMBER = re.compile(r"[<>~=\s+\-\N{MINUS SIGN}]*[\d.,]+([ed][-+]?\d+)?[:*]?")
_WORDS = {"true": 1.0, "false": 0.0}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}[-/. ]+(\d\d?|{_MONTH})[-/. ]+\d\d?(\.\d+)?|(19|20)\d\d-(0[1-9]|1[0-2])"
    rf"|(\d\d?[-/. ]+(\d\d?|{_MONTH})|{_MONTH}[-/. ]+\d\d?,?)[-/. ]+(\d\d){{1,2}})"
    r"([t ]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_TIMES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)
IN_DAYS = (
    "Convert them to real numbers, such as days: (t - t.min()) / np.timedelta64(1, 'D'), after "
    "t = pd.to_datetime(t) for text or Python dates. An Astropy Time has .mjd and .decimalyear."
)
_JOIN_KEYS = (
    "To label by several columns, join them as text: table[columns].astype(str).sum(axis=1)."
)


def column_names(table: Any) -> list[Any] | None:
    """Give the names of a table's columns, or None if it is no table."""
    if isinstance(table, Mapping):
        return list(table)
    names = getattr(table, "colnames", None)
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


def is_date(text: Any) -> bool:
    text = text.decode() if isinstance(text, bytes) else text
    return isinstance(text, str) and bool(_DATE.fullmatch(text.strip()))


def _is_time(value: Any) -> bool:
    """Say whether this is a date or a duration, of Python, NumPy, pandas or Astropy."""
    return isinstance(value, _TIMES) or hasattr(type(value), "jd1")


def _parse(cell: Any) -> float:
    if isinstance(cell, bytes):
        cell = cell.decode()
    if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
        return np.nan
    if not isinstance(cell, str):
        return float(cell)
    text = cell.strip().lower().replace("\N{MINUS SIGN}", "-")
    return np.nan if text in _BLANKS else _WORDS[text] if text in _WORDS else float(text)


def _is_categorical(column: Any) -> bool:
    return str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum"))


def _holds_categories(column: Any) -> bool:
    """Say whether most of a column, blanks aside, is words. Numbers held as text are not words."""
    if _is_categorical(column):
        return True
    kind = str(getattr(column, "dtype", "float")).lower()
    if any(word in kind for word in ("float", "int", "bool")) or np.ndim(column) != 1:
        return False
    texts = [c.decode() if isinstance(c, bytes) else c for c in np.asarray(column, object)]
    texts = [c.strip().lower() for c in texts if isinstance(c, str)]
    texts = [c for c in texts if c not in (*_BLANKS, "nan")]
    words = [c for c in texts if c not in _WORDS and not _NUMBER.fullmatch(c)]
    return 2 * len(words) > len(texts)


def _without_units(value: Any, found: list[Any]) -> Any:
    """Strip the units that NumPy would drop from the entries of a list, and note them."""
    if isinstance(value, list | tuple) or (getattr(value, "dtype", None) == "O" and np.ndim(value)):
        return [_without_units(each, found) for each in value]
    unit = unit_of(value)
    if unit is not None or isinstance(value, int | float | np.ndarray | np.number):
        found.append(unit)
    return value if unit is None else getattr(value, "value", value)


def _split_unit(value: Any, argument: str) -> tuple[Any, Any]:
    """Give the unit of an array, or the one that all entries of a list have."""
    holds_objects = isinstance(value, np.ndarray | pd.Series) and value.dtype == "O"
    if unit_of(value) is not None or not (holds_objects or isinstance(value, list | tuple)):
        return value, unit_of(value)
    found: list[Any] = []
    plain = _without_units(value, found)
    if not any(unit is not None and str(unit) for unit in found):
        return value, None
    if any(unit != found[0] for unit in found):
        raise ValueError(f"{argument}: its entries differ in unit. Put one on the whole array.")
    return plain, found[0]


def _to_floats(value: Any, argument: str) -> np.ndarray:
    """Copy values to a float64 array, with NaN for whatever is masked or blank."""
    times = ValueError(f"{argument}: holds dates or times. {IN_DAYS}")
    if _is_time(value):
        raise times
    mask = getattr(value, "mask", None)
    value = getattr(value, "unmasked", value)
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{argument}: cannot be read as an array ({error}). Rows must be equally long."
        ) from None
    mask = mask if isinstance(mask, np.ndarray | np.bool_) else False
    masked = np.broadcast_to(mask, array.shape)
    if array.dtype.kind in "biuf":
        return np.where(masked, np.nan, array.astype(np.float64))
    if array.dtype.kind in "mM" or any(_is_time(cell) or is_date(cell) for cell in array.flat):
        raise times
    if array.dtype.kind not in "OSUT":
        raise ValueError(f"{argument}: holds {array.dtype} values. Convert them to real numbers.")
    result = np.full(array.shape, np.nan)
    for index, cell in np.ndenumerate(array):
        try:
            result[index] = np.nan if masked[index] else _parse(cell)
        except (ValueError, TypeError):
            where = f" in {row_name(index[0])}" if index else ""
            raise ValueError(
                f"{argument}: {str(cell)!r}{where} is not a number. Use NaN for a missing value, "
                "and upper_limit or lower_limit for a limit."
            ) from None
    return result


@dataclass(frozen=True, eq=False)
class Numbers:
    """An argument's values. ``names`` and ``units`` have one entry, or one for each column."""

    array: np.ndarray
    names: tuple[str | None, ...]
    units: tuple[Any, ...]
    levels: dict[int, list[str]] = field(default_factory=dict)  # of columns that hold codes
    declared: tuple[int, ...] = ()  # those of them that came with a categorical type

    def column(self, j: int) -> "Numbers":
        """Take one column of an (n, k) array that has a name and a unit for each."""
        levels = {0: self.levels[j]} if j in self.levels else {}
        return Numbers(self.array[:, [j]], (self.names[j],), (self.units[j],), levels)


def _cells_of_labels(column: Any, argument: str) -> list[Any]:
    """List labels as Python values, which read as they do when the user prints them."""
    column = column.value if isinstance(column, np.ndarray) and hasattr(column, "value") else column
    kind = getattr(column, "dtype", None)
    if isinstance(kind, np.dtype) and kind.kind == "M" and np.ndim(column) == 1:
        column = pd.DatetimeIndex(column)
    elif isinstance(kind, np.dtype) and kind.kind == "f" and kind.itemsize < 8:
        column = np.ma.asarray(column).astype(str).astype(float)
    cells = np.ma.asarray(column.to_list() if hasattr(column, "to_list") else column, object)
    if cells.ndim != 1:
        raise ValueError(
            f"{argument}: its labels have shape {cells.shape}. Pass (n,). {_JOIN_KEYS}"
        )
    texts = (c.decode() if isinstance(c, bytes) else c for c in cells.tolist())
    return [(c.strip() or None) if isinstance(c, str) else c for c in texts]


class Reader:
    """It reads the arguments of one call, and checks that their pandas indexes agree.

    They must also agree with ``objects``, the points' names, and with the index that those had.
    """

    def __init__(
        self, data: Any = None, objects: np.ndarray | None = None, objects_index: Any = None
    ) -> None:
        self.data, self.objects, self._objects_index = data, objects, objects_index
        self.names = column_names(data)
        if data is not None and self.names is None:
            raise TypeError(
                f"data: a {type(data).__name__} has no named columns. Pass a pandas, Astropy or "
                "Polars table, a dict or a structured array."
            )
        self.first_index: tuple[str, Any] | None = None
        self._offered: dict[str, Any] = {}

    def offer(self, name: str, column: Any) -> None:
        """Let this column be found by name, unless the table has one of that name."""
        if name not in (self.names or ()):
            self._offered[name] = column

    def read(self, value: Any, argument: str, words: bool = False) -> Numbers:
        """Read numbers, a column's name or a list of those. ``words`` allows categories too."""
        read_one = self._words if words else self._numbers
        if isinstance(value, str) and self._names_a_column(value):
            return read_one(self.column(value, argument), argument, value)
        if (names := column_names(value)) is not None:
            return _side_by_side([read_one(value[c], argument, str(c)) for c in names], argument)
        if isinstance(value, list | tuple) and self._lists_columns(value, words):
            parts = [self.read(0 if part is None else part, argument, words) for part in value]
            return _side_by_side(parts, argument)
        axes = axis_labels(value)
        if len(axes) == 2 and axes[1] and all(isinstance(label, str) for label in axes[1]):
            columns = [read_one(value[:, j], argument, own) for j, own in enumerate(axes[1])]
            return _side_by_side(columns, argument)
        name = getattr(value, "name", None)
        return read_one(value, argument, name if isinstance(name, str) and name else None)

    def categories(
        self, value: Any, argument: str, n: int | None = None
    ) -> tuple[np.ndarray, list[str]]:
        """Give each row's code, which is -1 if it is blank, and the labels that occur, in order."""
        column = self.column(value, argument) if isinstance(value, str) else value
        self.check_index(column, argument)
        if not isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
            column = _cells_of_labels(column, argument)
        found = pd.Categorical(column).remove_unused_categories()
        if n not in (None, len(found)):
            raise ValueError(
                f"{argument}: has {len(found)} labels for {n} points. Pass one for each. "
                + _JOIN_KEYS
            )
        # Labels that read the same, such as 1 and "1" from two catalogues, are one label.
        merged, labels = pd.factorize(np.array([str(level) for level in found.categories], object))
        return np.r_[merged, -1][found.codes], list(labels)

    def _lists_columns(self, value: Any, words: bool) -> bool:
        """Say whether a list names columns, and is not itself a column of values."""
        # Without a table, a long list of words can only be a column of categories.
        if (
            words
            and self.names is None
            and len(value) > 2
            and all(isinstance(v, str) for v in value)
        ):
            return len(set(value)) == len(value) and any(map(self._names_a_column, value))
        return any(map(self._names_a_column, value))

    def _words(self, value: Any, argument: str, name: str | None) -> Numbers:
        """Read one column, or an array of them, that may hold categories."""
        if isinstance(value, list | tuple) and any(
            isinstance(cell, str) for row in value[:1] for cell in np.array(row, object).flat
        ):
            value = np.array(value, object)
        if getattr(value, "ndim", 1) == 2 and value.dtype.kind in "OSUT":
            return _side_by_side([self._words(each, argument, None) for each in value.T], argument)
        if not _holds_categories(value):
            return self._numbers(value, argument, name)
        codes, levels = self.categories(value, argument)
        declared = (0,) * _is_categorical(value)
        return Numbers(np.where(codes < 0, np.nan, codes), (name,), (None,), {0: levels}, declared)

    def _names_a_column(self, value: Any) -> bool:
        if not isinstance(value, str):
            return False
        if value in self._offered or value in (self.names or ()):
            return True
        try:
            _parse(value)
        except ValueError:
            # Without a table, text that starts like a number is reported as a bad number.
            return self.names is not None or value[:1].isalpha()
        return False

    def column(self, name: str, argument: str) -> Any:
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
        if index is not None and hasattr(index, "equals"):
            if self.first_index is None:
                self._check_names(index, argument)
                self.first_index = argument, index
            if not index.equals(self.first_index[1]):
                raise ValueError(
                    f"{argument}: its pandas index differs from that of {self.first_index[0]}, so "
                    "rows may not match. Align them, or pass .to_numpy() to match by position."
                )

    def _check_names(self, index: Any, argument: str) -> None:
        if self.objects is None or not isinstance(index, pd.Index):
            return
        if (row := misplaced_row(index, self.objects, self._objects_index)) is not None:
            raise ValueError(
                f"{argument}: its labels are not in the order of objects: {row_name(row)} has the "
                f"label {index[row]}. Reorder it, as with .loc[names], or pass .to_numpy() to "
                "match by position."
            )

    def _numbers(self, value: Any, argument: str, name: str | None) -> Numbers:
        self.check_index(value, argument)
        value, unit = _split_unit(value, argument)
        return Numbers(_to_floats(value, argument), (name,), (unit,))


def _side_by_side(parts: list[Numbers], argument: str) -> Numbers:
    shapes = {part.array.shape for part in parts} - {()}
    if len(shapes) != 1 or len(next(iter(shapes))) != 1:
        raise ValueError(f"{argument}: its columns must be equally long and one-dimensional.")
    array = np.column_stack(np.broadcast_arrays(*[part.array for part in parts]))
    levels = {j: part.levels[0] for j, part in enumerate(parts) if part.levels}
    names, units = tuple(p.names[0] for p in parts), tuple(p.units[0] for p in parts)
    declared = tuple(j for j, part in enumerate(parts) if part.declared)
    return Numbers(array, names, units, levels, declared)
