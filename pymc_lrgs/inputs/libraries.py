"""Bring the tables of other libraries to a form in which ``table[name]`` is a column."""

from typing import Any

import numpy as np


def readable(table: Any) -> Any:
    """Convert a lazy Polars frame or an Arrow table. Give anything else back as it is."""
    library = type(table).__module__.partition(".")[0]
    if library == "polars" and hasattr(table, "collect"):
        return table.collect()
    if library == "pyarrow" and hasattr(table, "column_names"):
        return table.to_pandas()
    return table


def plain_text(column: Any) -> Any:
    """Turn a FITS column of text, which cannot become an array of objects, into a plain array."""
    return np.asarray(column) if type(column).__name__ == "chararray" else column
