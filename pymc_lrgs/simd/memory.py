"""Find the memory that callbacks work on, so that it can be saved and put back."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .records import Callback, Record


def memory_of(callbacks: Iterable[Any]) -> list[np.ndarray]:
    """Return views of every number and array of the records that they reach, in a fixed order."""
    views, seen, reached = [], set(), list(callbacks)
    # The list grows as it is read, by the parts of each thing that is met for the first time.
    for thing in reached:
        if id(thing) in seen:
            continue
        seen.add(id(thing))
        if isinstance(thing, np.ndarray):
            views.append(thing)
        elif isinstance(thing, Callback | list):
            reached += thing.bound if isinstance(thing, Callback) else thing
        elif isinstance(thing, Record):
            views += thing.number_views()
            reached += [value for name, value in vars(thing).items() if name in thing.fields]
    return views
