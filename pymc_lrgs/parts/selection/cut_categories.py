"""Warn of a cut on a response whose chance rests on one Gaussian for each category.

A component that holds one value of an exact covariate has no width in it, and the more points it
has, the narrower it is. So the largest takes all of its category, however many components there
are. Without a cut that hardly moves a line. With one, the Gaussian stands for all that was lost.

This follows from the form of the model, and so there is no test and no false alarm.
"""

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.spec import Spec

# The default mixture's components. A covariate with more values cannot have one for each.
_MOST_VALUES = 3


def _column_of(table: Table, j: int) -> str:
    """Name the user's column from which covariate j came."""
    name = table.names[j]
    for column in table.metadata.categories:
        if name in table.metadata.indicators(column):
            return column
    return name


def cut_categories(spec: Spec) -> list[str]:
    table = spec.table
    selection = spec.selection
    if selection is None or not selection.is_on_response(table):
        return []
    exact = np.flatnonzero(spec.exact[:, : table.p].all(axis=0)).tolist()
    discrete = [j for j in exact if len(np.unique(table.values[:, j])) <= _MOST_VALUES]
    averaged = [table.names[j] for j in selection.unconditioned(table) if j not in discrete]
    if not (discrete and averaged):
        return []
    column = _column_of(table, discrete[0])
    return [
        f"selection: for each value of {column!r}, the population of {averaged} is in effect one "
        "Gaussian, however many components it has. Under a cut that biases the slopes, unless the "
        f"population is normal. Take {column!r} out of x and pass groups=Groups({column!r}, "
        "pooled=False), which gives each value an offset and keeps the mixture."
    ]
