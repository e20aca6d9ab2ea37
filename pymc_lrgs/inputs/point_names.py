"""Tell whether an argument's labels are the points' names, and whether they are in their order.

``index`` is the pandas index of one of the user's arguments, and ``names`` are the (n,) names of
the points. The aim is to catch a column that was sorted differently from the table.
"""

from typing import Any

import numpy as np
import pandas as pd

# Few tables have more rows, so a larger number in an index is an identifier, not a row's number.
_MOST_ROWS = 10**7


def _text(label: Any) -> str:
    """Write a label so that 7, 7.0, "7" and b"7 " are the same."""
    text = label.decode() if isinstance(label, bytes) else str(label)
    return text.strip().removesuffix(".0")


def _is_default(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def _levels(index: pd.Index) -> list[pd.Index]:
    """List the index, and then each of its levels if it has several."""
    if index.nlevels == 1:
        return [index]
    return [index, *map(index.get_level_values, range(index.nlevels))]


def holds_names(index: pd.Index, names: Any) -> bool:
    """Say whether an index is meant to hold these names, in any order.

    1. The default index 0, 1, 2, ..., or one of another length, is not.
    2. An index of small numbers is, only if it has exactly the same set as the names. It may be the
       row numbers that were left by filtering a table, which can equal some names by chance.
    3. Any other index is, if it has even one of the names.
    """
    if _is_default(index) or len(index) != len(names):
        return False
    labels = set(map(_text, index))
    known = set(map(_text, names))
    if index.dtype.kind in "iuf" and index.max() < _MOST_ROWS:
        return labels == known
    return not labels.isdisjoint(known)


def misplaced_row(index: pd.Index, names: np.ndarray, names_index: Any = None) -> int | None:
    """Give the first row that ``index`` and ``names`` assign to different points, or None.

    ``names_index`` is the pandas index that the names came with, if any. The first rule that
    applies decides:

    1. If ``index`` equals ``names_index``, no row is misplaced.
    2. If the index, or a level of it, holds the names in their order, no row is misplaced.
    3. If it holds them in another order, the first row that differs is misplaced.
    4. If it is ``names_index`` in another order, the first row that differs is misplaced.
    5. Otherwise nothing can be told, and the result is None.
    """
    if names_index is not None and index.equals(names_index):
        return None
    rows = []
    for level in _levels(index):
        if holds_names(level, names):
            differ = [_text(a) != _text(b) for a, b in zip(level, names, strict=True)]
            if not any(differ):
                return None
            rows.append(differ.index(True))
    if rows:
        return min(rows)
    if (
        names_index is not None
        and len(index) == len(names_index)
        and set(index) == set(names_index)
    ):
        return int(np.argmax(index != names_index))
    return None
