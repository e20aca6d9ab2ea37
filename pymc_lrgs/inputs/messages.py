"""Refuse bad input, in words that name the argument, the row and the remedy."""

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from pymc_lrgs.inputs.table import Table

_objects: ContextVar[np.ndarray | None] = ContextVar("objects", default=None)


@contextmanager
def naming_rows(objects: np.ndarray | None) -> Iterator[None]:
    """Make messages about a row also name its object, within this context."""
    token = _objects.set(objects)
    try:
        yield
    finally:
        _objects.reset(token)


def row_name(row: Any) -> str:
    objects = _objects.get()
    if objects is None or row >= len(objects) or str(objects[row]) == str(row):
        return f"row {row}"
    return f"row {row} (object {objects[row]})"


def refuse_rows(bad: np.ndarray, argument: str, problem: str, remedy: str) -> None:
    """Raise an error that names the first rows in which anything is bad."""
    if not bad.any():
        return
    rows = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
    listed = ", ".join(map(str, rows[1:6])) + ", ..." * (len(rows) > 6)
    others = f" (and {len(rows) - 1} more: {listed})" if len(rows) > 1 else ""
    raise ValueError(f"{argument}: {problem} in {row_name(rows[0])}{others}. {remedy}")


def refuse_combination(conflict: object, first: str, second: str, remedy: str) -> None:
    if conflict:
        raise ValueError(f"{first} cannot be combined with {second}. {remedy}")


def near_matches(name: str, names: list[str]) -> str:
    """Suggest the known names that a wrong one may have meant."""
    by_lower_case = {known.lower(): known for known in names}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=4, cutoff=0.5)
    if close:
        return f"Did you mean {' or '.join(repr(by_lower_case[key]) for key in close)}?"
    return f"The names are {', '.join(map(repr, names[:30]))}{', ...' * (len(names) > 30)}."


def positions(wanted: Any, table: Table, argument: str) -> list[int]:
    """Find variables by name. "x" and "y" stand for all covariates and all responses."""
    found: list[int] = []
    roles: dict[str, Any] = {"x": table.numeric, "y": range(table.p, len(table.names))}
    for name in wanted if isinstance(wanted, list | tuple | set | np.ndarray) else [wanted]:
        if name in table.metadata.categories:
            raise ValueError(f"{argument}: {name!r} holds categories. Leave it out.")
        if name not in (*table.names, *roles):
            hint = near_matches(str(name), list(table.names))
            raise ValueError(f"{argument}: {name!r} is not in x or y. {hint}")
        found += [table.names.index(name)] if name in table.names else roles[name]
    return found
