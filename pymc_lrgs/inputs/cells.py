"""Turn the cells of a column into floats or labels, whatever library holds them.

A *cell* is one entry of a column. A *blank* is a cell that stands for no value, such as None or
"--". A *label* is a cell that names something, such as a category. ``argument`` is the name of the
user's argument, with which a message begins.
"""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_lrgs.inputs.libraries import plain_text
from pymc_lrgs.inputs.messages import row_name
from pymc_lrgs.inputs.units import unit_of

# What catalogues and libraries write for no value, in lower case.
_BLANKS = {"", ".", "--", "na", "n/a", "<na>", "none", "null"}
# These are what a missing value turns into as text. "none" or "NA" may well name a category.
_NO_LABELS = {"", "--", "nan", "NaN", "<NA>"}
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
# Text that is meant as a number, though it may not be read as one: "<3.2", "1,5", "2d3", "7.1:".
_NUMBER = re.compile(r"[<>~=\s+\-\N{MINUS SIGN}]*[\d.,]+([ed][-+]?\d+)?[:*]?")

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR_FIRST = rf"\d{{4}}[-/. ]+(\d\d?|{_MONTH})[-/. ]+\d\d?(\.\d+)?"  # 2001-03-14, 2001 Mar 14.5
_YEAR_AND_MONTH = r"(19|20)\d\d-(0[1-9]|1[0-2])"  # 2001-03
# 14.03.01, 14 Mar 2001, March 14, 2001
_YEAR_LAST = rf"(\d\d?[-/. ]+(\d\d?|{_MONTH})|{_MONTH}[-/. ]+\d\d?,?)[-/. ]+(\d\d){{1,2}}"
_TIME_OF_DAY = r"[t ]\d\d?:\d\d.*"
_DATE = re.compile(
    rf"({_YEAR_FIRST}|{_YEAR_AND_MONTH}|{_YEAR_LAST})({_TIME_OF_DAY})?", re.IGNORECASE
)
_TIME_TYPES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)

# NumPy's codes for kinds of dtype.
TEXT_KINDS = "OSUT"  # objects, bytes, and strings of fixed or any length
_REAL_KINDS = "biuf"
_TIME_KINDS = "mM"

# Remedies that several messages end with.
IN_DAYS = (
    "Convert them to real numbers, such as days: (t - t.min()) / np.timedelta64(1, 'D'), after "
    "t = pd.to_datetime(t) for text or Python dates. An Astropy Time has .mjd and .decimalyear."
)
JOIN_KEYS = (
    "To label by several columns, join them as text: "
    "table[columns].astype(str).agg(' / '.join, axis=1)."
)


def refuse_tensor(value: Any, argument: str) -> None:
    """Refuse ``pm.Data`` or any other PyTensor variable, alone or in a list."""
    if isinstance(value, Variable):
        raise TypeError(
            f"{argument}: is pm.Data or another PyTensor variable, but must be numbers, since the "
            "default priors and the likelihood are worked out from them. Pass a NumPy array, such "
            "as its .eval(). For another table, build another model; for new x, use predict."
        )
    if isinstance(value, list | tuple):
        for entry in value:
            refuse_tensor(entry, argument)


def decoded(cell: Any) -> Any:
    """Turn bytes into text. What is not UTF-8 is taken to be Latin-1, as in old catalogues."""
    if not isinstance(cell, bytes):
        return cell
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("latin-1")


def is_date(cell: Any) -> bool:
    """Say whether a cell is text that is written like a date."""
    text = decoded(cell)
    return isinstance(text, str) and bool(_DATE.fullmatch(text.strip()))


def _is_time(value: Any) -> bool:
    """Say whether this is a date or a duration, of Python, NumPy, pandas or Astropy."""
    is_astropy_time = hasattr(type(value), "jd1")
    return isinstance(value, _TIME_TYPES) or is_astropy_time


def parse_number(cell: Any) -> float:
    """Read one cell, with NaN for a blank. Raises ValueError or TypeError if it is no number."""
    cell = decoded(cell)
    if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
        return np.nan
    if not isinstance(cell, str):
        return float(cell)
    text = cell.strip().lower().replace("\N{MINUS SIGN}", "-")
    if text in _BLANKS:
        return np.nan
    if text in _TRUTH_VALUES:
        return _TRUTH_VALUES[text]
    return float(text)


def has_categorical_type(column: Any) -> bool:
    """Say whether pandas or Polars declares this column to hold categories."""
    return str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum"))


def holds_categories(column: Any) -> bool:
    """Say whether a column is categorical by type, or over half of its filled text is words.

    A *word* is text that is not a blank, "true", "false" or something like a number. So a numeric
    column with a stray "<3.2" or "bad" is not taken for categories, and is later refused.
    """
    if has_categorical_type(column):
        return True
    dtype = str(getattr(column, "dtype", "float")).lower()
    if any(word in dtype for word in ("float", "int", "bool")) or np.ndim(column) != 1:
        return False
    cells = map(decoded, np.asarray(column, object))
    texts = [cell.strip().lower() for cell in cells if isinstance(cell, str)]
    filled = [text for text in texts if text not in _BLANKS and text != "nan"]
    words = [text for text in filled if text not in _TRUTH_VALUES and not _NUMBER.fullmatch(text)]
    return len(words) > len(filled) / 2


def _without_units(value: Any, units: list[Any]) -> Any:
    """Give a nested list with its entries' units removed, and append those units to ``units``.

    A plain number appends None, so that the caller can see a mixture of plain numbers and units.
    """
    is_array_of_objects = getattr(value, "dtype", None) == "O" and np.ndim(value)
    if isinstance(value, list | tuple) or is_array_of_objects:
        return [_without_units(entry, units) for entry in value]
    unit = unit_of(value)
    if unit is not None or isinstance(value, int | float | np.ndarray | np.number):
        units.append(unit)
    return value if unit is None else getattr(value, "value", value)


def split_unit(value: Any, argument: str) -> tuple[Any, Any]:
    """Give the values and the unit of an array, or of a list whose entries all have one unit."""
    holds_objects = isinstance(value, np.ndarray | pd.Series) and value.dtype == "O"
    entries_may_have_units = holds_objects or isinstance(value, list | tuple)
    if unit_of(value) is not None or not entries_may_have_units:
        return value, unit_of(value)
    units: list[Any] = []
    stripped = _without_units(value, units)
    if not any(unit is not None and str(unit) for unit in units):
        return value, None
    if any(unit != units[0] for unit in units):
        raise ValueError(f"{argument}: its entries differ in unit. Put one on the whole array.")
    return stripped, units[0]


def _array_and_mask(value: Any, argument: str) -> tuple[np.ndarray, np.ndarray]:
    """Give the cells as a NumPy array, and mark those that are masked."""
    mask = getattr(value, "mask", None)
    if not isinstance(mask, np.ndarray | np.bool_):  # in pandas it is a method
        mask = False
    value = getattr(value, "unmasked", value)  # Astropy's Masked
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{argument}: cannot be read as an array ({error}). Rows must be equally long."
        ) from None
    return array, np.broadcast_to(mask, array.shape)


def to_floats(value: Any, argument: str) -> np.ndarray:
    """Copy values to a float64 array, with NaN for whatever is masked or blank."""
    refuse_tensor(value, argument)
    holds_times = f"{argument}: holds dates or times. {IN_DAYS}"
    if _is_time(value):
        raise ValueError(holds_times)
    array, masked = _array_and_mask(value, argument)
    kind = array.dtype.kind
    if kind in _REAL_KINDS:
        return np.where(masked, np.nan, array.astype(np.float64))
    if kind in _TIME_KINDS or any(_is_time(cell) or is_date(cell) for cell in array.flat):
        raise ValueError(holds_times)
    if kind not in TEXT_KINDS:
        raise ValueError(f"{argument}: holds {array.dtype} values. Convert them to real numbers.")
    floats = np.full(array.shape, np.nan)
    for index, cell in np.ndenumerate(array):
        if masked[index]:
            continue
        try:
            floats[index] = parse_number(cell)
        except (ValueError, TypeError):
            where = f" in {row_name(index[0])}" if index else ""
            raise ValueError(
                f"{argument}: {str(cell)!r}{where} is not a number. Use NaN for a missing value, "
                "and upper_limit or lower_limit for a limit."
            ) from None
    return floats


def is_no_label(cell: Any) -> bool:
    """Say whether a cell is text that stands for a missing label."""
    return isinstance(cell, str) and cell.strip() in _NO_LABELS


def _as_label(cell: Any) -> Any:
    cell = decoded(cell)
    if is_no_label(cell):
        return None
    return cell.strip() if isinstance(cell, str) else cell


def to_labels(column: Any, argument: str) -> list[Any]:
    """List labels as Python values, which read as they do when the user prints them."""
    refuse_tensor(column, argument)
    column = plain_text(column)
    if isinstance(column, np.ndarray) and hasattr(column, "value"):  # Astropy's
        column = column.value
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype):
        if dtype.kind == "M" and np.ndim(column) == 1:
            column = pd.DatetimeIndex(column)
        elif dtype.kind == "f" and dtype.itemsize < np.dtype(float).itemsize:
            # By way of text, so that a float32 of 0.1 does not become 0.10000000149.
            column = np.ma.asarray(column).astype(str).astype(float)
    if hasattr(column, "to_list"):
        column = column.to_list()
    cells = np.ma.asarray(column, object)
    if cells.ndim != 1:
        raise ValueError(f"{argument}: its labels have shape {cells.shape}. Pass (n,). {JOIN_KEYS}")
    return [_as_label(cell) for cell in cells.tolist()]
