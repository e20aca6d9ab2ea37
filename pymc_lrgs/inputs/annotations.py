"""Read what a table says beside its numbers: its units, and the labels of variables and points."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrgs.inputs.messages import near_matches
from pymc_lrgs.inputs.table import Table


def _as_tex(unit: Any) -> str:
    """Write an Astropy unit as TeX, or as text if Astropy cannot."""
    try:
        return unit.to_string("latex_inline")
    except ValueError:
        return unit.to_string()


def annotated(
    table: Table, units: tuple[Any, ...], labels: Any, objects: np.ndarray | None
) -> Table:
    """Give the table with units, labels and the points' names in its metadata.

    ``units`` has an Astropy unit or None for each variable. ``labels`` is the user's mapping from a
    variable's name to the text to show for it, or None. ``objects`` has the (n,) names of the
    points.
    """
    if objects is not None and len(objects) != table.n:
        raise ValueError(f"objects: has {len(objects)} names for {table.n} points.")
    if not isinstance(labels, Mapping | None):
        raise TypeError(f"labels: must be a mapping from names to text, not {labels!r}.")
    labels = {name: str(text) for name, text in (labels or {}).items()}
    known = [*table.names, *table.metadata.categories]
    unknown = [name for name in labels if name not in known]
    if unknown:
        hint = near_matches(str(unknown[0]), known)
        raise ValueError(f"labels: {unknown[0]!r} is not in x or y. {hint}")
    unit_texts = {
        name: [unit.to_string(), _as_tex(unit)]
        for name, unit in zip(table.names, units, strict=True)
        if unit is not None and unit.to_string()
    }
    metadata = replace(table.metadata, units=unit_texts, labels=labels, objects=objects)
    return replace(table, metadata=metadata)
