"""Read the points' names, from ``objects`` or else from a pandas index."""

from typing import Any

import numpy as np

from pymc_lrgs.inputs.reader import Reader

_LARGEST_SIGNED = np.iinfo(np.int64).max


def _first_index(*holders: Any) -> Any:
    """Give the first pandas index that any of these has, or None."""
    indexes = [getattr(holder, "index", None) for holder in holders]
    return next((index for index in indexes if hasattr(index, "equals")), None)


def index_of_objects(objects: Any, data: Any, *columns: Any) -> Any:
    """Give the pandas index that comes with the names that `read_objects` reads, or None."""
    if objects is None:
        return _first_index(data, *columns)
    return _first_index(data[objects] if isinstance(objects, str) else objects)


def read_objects(objects: Any, data: Any, *columns: Any) -> np.ndarray | None:
    """Read the (n,) names as whole numbers or text, which a saved result can hold."""
    if objects is None:
        objects = _first_index(data, *columns)
    elif isinstance(objects, str):
        objects = Reader(data).column(objects, "objects")
    if objects is None:
        return None
    names = np.asarray(objects)
    if names.ndim != 1:
        raise ValueError(f"objects: has shape {names.shape}. Pass one name for each point.")
    if names.dtype.kind == "f" and isinstance(objects, list | tuple):
        # NumPy rounds a list of whole numbers if only some need an unsigned type.
        names = np.array(objects, object)
    if names.dtype.kind in "iu" and names.max(initial=0) <= _LARGEST_SIGNED:
        return names.astype(np.int64)
    # Numbers on both sides of that bound would be rounded to floats, so those become text.
    if names.dtype.kind == "u" and names.min() > _LARGEST_SIGNED:
        return names.astype(np.uint64)
    texts = [name.decode() if isinstance(name, bytes) else str(name) for name in names.tolist()]
    return np.array([text.strip() for text in texts])
