"""Tell whether an argument's labels are the points' names, and whether they are in their order."""

from typing import Any

import numpy as np
import pandas as pd

# Few tables are longer, so a larger whole number is an identifier, and not the number of a row.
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
    """Say whether an index is made of these names, in any order."""
    if _is_default(index) or len(index) != len(names):
        return False
    labels = set(map(_text, index))
    known = set(map(_text, names))
    # The row numbers that a filter leaves meet some of any numbered names by chance.
    if index.dtype.kind in "iuf" and index.max() < _MOST_ROWS:
        return labels == known
    return not labels.isdisjoint(known)


def misplaced_row(index: pd.Index, names: np.ndarray, names_index: Any = None) -> int | None:
    """Find the first row that an index gives to another point than ``names`` does, if any.

    ``names_index`` is the pandas index that the names came with. It labels the points too.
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
    # The index does not hold the names, but it may be theirs in another order.
    if (
        names_index is not None
        and len(index) == len(names_index)
        and set(index) == set(names_index)
    ):
        return int(np.argmax(index != names_index))
    return None
