"""Read the points' names, from ``objects`` or else from a pandas index.

``objects`` is the user's argument: the names, the name of a column of the table ``data``, or None.
If it is None, the names are the first pandas index in ``data`` or in ``columns``, which are the
user's other arguments.
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_lrgs.inputs.cells import decoded, refuse_tensor
from pymc_lrgs.inputs.reader import Reader

_LARGEST_SIGNED = np.iinfo(np.int64).max


def _first_index(*holders: Any) -> Any:
    """Give the first pandas index that any of these has, or None."""
    indexes = [getattr(holder, "index", None) for holder in holders]
    return next((index for index in indexes if isinstance(index, pd.Index)), None)


def index_of_objects(objects: Any, data: Any, *columns: Any) -> Any:
    """Give the pandas index that comes with the names that `read_objects` reads, or None."""
    if objects is None:
        return _first_index(data, *columns)
    return _first_index(data[objects] if isinstance(objects, str) else objects)


def read_objects(objects: Any, data: Any, *columns: Any) -> np.ndarray | None:
    """Read the (n,) names as 64-bit integers or as text, which a saved result can hold.

    Integers become int64 if all are below 2^63, and uint64 if none is. Anything else becomes text,
    without surrounding spaces. That includes integers in an array of dtype object.
    """
    if objects is None:
        objects = _first_index(data, *columns)
    elif isinstance(objects, str):
        objects = Reader(data).column(objects, "objects")
    if objects is None:
        return None
    refuse_tensor(objects, "objects")
    names = np.asarray(objects)
    if names.ndim != 1:
        raise ValueError(f"objects: has shape {names.shape}. Pass one name for each point.")
    if names.dtype.kind == "f" and isinstance(objects, list | tuple):
        # NumPy turns a list such as [1, 2**63] into floats, which would round the names.
        names = np.array(objects, object)
    if names.dtype.kind in "iu" and names.max(initial=0) <= _LARGEST_SIGNED:
        return names.astype(np.int64)
    if names.dtype.kind == "u" and names.min() > _LARGEST_SIGNED:
        return names.astype(np.uint64)
    # Integers on both sides of 2^63 come here too, since a list of those would turn into floats.
    texts = [str(decoded(name)) for name in names.tolist()]
    return np.array([text.strip() for text in texts])
