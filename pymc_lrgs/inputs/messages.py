"""Refuse bad input, in words that name the argument, the row and the remedy.

Here a *row* is a point of the user's table, counted from 0, and its *object* is that point's name.
"""

import contextlib
import difflib
import inspect
import os
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from pymc_lrgs.inputs.table import Table

# Code in these files is not the user's: this package, and contextlib, which its decorators run in.
_NOT_THE_USERS = (f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__)
_MOST_NAMES = 30  # in a list of the known names, which then takes a few lines
_MOST_SUGGESTIONS = 4  # more would be no quicker to read than that list
_LEAST_SIMILARITY = 0.5  # a suggestion shares at least half its letters with the wrong name
_MOST_LISTED = 5  # further rows in a message: enough to show a pattern
_objects: ContextVar[np.ndarray | None] = ContextVar("objects", default=None)


@contextmanager
def naming_rows(objects: np.ndarray | None) -> Iterator[None]:
    """Make messages about a row also name its object, within this context."""
    token = _objects.set(objects)
    try:
        yield
    finally:
        _objects.reset(token)


def warn(message: str) -> None:
    """Give a warning that points at the user's call, however deep in the package it arises."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    outside = (depth for depth, file in enumerate(files) if not file.startswith(_NOT_THE_USERS))
    warnings.warn(message, stacklevel=1 + next(outside, 0))


def row_name(row: Any) -> str:
    """Write "row 3", or "row 3 (object M31)" if the point has a name other than its number."""
    objects = _objects.get()
    if objects is None or row >= len(objects) or str(objects[row]) == str(row):
        return f"row {row}"
    return f"row {row} (object {objects[row]})"


def rows_named(marked: np.ndarray) -> str:
    """Name the first rows in which anything is marked, and count the others."""
    first, *others = np.flatnonzero(marked.reshape(len(marked), -1).any(axis=1))
    if not others:
        return row_name(first)
    listed = ", ".join(map(str, others[:_MOST_LISTED]))
    if len(others) > _MOST_LISTED:
        listed += ", ..."
    return f"{row_name(first)} (and {len(others)} more: {listed})"


def refuse_rows(bad: np.ndarray, argument: str, problem: str, remedy: str) -> None:
    """Raise an error that names the rows in which anything is bad, if there are any."""
    if bad.any():
        raise ValueError(f"{argument}: {problem} in {rows_named(bad)}. {remedy}")


def near_matches(name: str, names: list[str]) -> str:
    """Suggest the known names that a wrong one may have meant."""
    by_lower_case = {known.lower(): known for known in names}
    close = difflib.get_close_matches(
        name.lower(), by_lower_case, _MOST_SUGGESTIONS, _LEAST_SIMILARITY
    )
    if close:
        return f"Did you mean {' or '.join(repr(by_lower_case[key]) for key in close)}?"
    listed = ", ".join(map(repr, names[:_MOST_NAMES]))
    if len(names) > _MOST_NAMES:
        listed += ", ..."
    return f"The names are {listed}."


def positions(wanted: Any, table: Table, argument: str) -> list[int]:
    """Give the indices, among the d variables, of one name or a list of names.

    Unless a variable has that name, "x" stands for all numeric covariates and "y" for all
    responses.
    """
    roles = {"x": table.numeric, "y": list(range(table.p, len(table.names)))}
    names = wanted if isinstance(wanted, list | tuple | set | np.ndarray) else [wanted]
    indices = []
    for name in names:
        if name in table.metadata.categories:
            raise ValueError(f"{argument}: {name!r} holds categories. Leave it out.")
        if name in table.names:
            indices.append(table.names.index(name))
        elif name in roles:
            indices += roles[name]
        else:
            hint = near_matches(str(name), list(table.names))
            raise ValueError(f"{argument}: {name!r} is not in x or y. {hint}")
    return indices
