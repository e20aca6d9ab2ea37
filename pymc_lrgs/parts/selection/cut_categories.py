"""Warn if, under a cut on a response, each category's population is in effect one Gaussian.

Suppose that an exact covariate takes only a few values, as a category does. A component of the
population that holds points of just one value has no width in that covariate. The more points it
holds, the narrower its posterior width, and the higher its density. So the largest component takes
every point of its category, however many components there are.

Without a cut that hardly moves a line. With a cut, P(selected) is an integral over the population,
and so is wrong if the population is not normal.

This follows from the form of the model, so there is no statistical test. The warning is given if:

1. the cut is on a response;
2. some exact covariate has few values; and
3. P(selected) is averaged over some other covariate, which is to say not conditioned on it.
"""

import numpy as np

from pymc_lrgs.spec import Spec

# The default mixture's components. A covariate with more values cannot have one for each.
_MOST_VALUES = 3


def cut_categories(spec: Spec) -> list[str]:
    """Give the one message if the three conditions hold, and else an empty list."""
    table = spec.table
    selection = spec.selection
    if selection is None or not selection.is_on_response(table):
        return []
    exact = np.flatnonzero(spec.exact[:, : table.p].all(axis=0)).tolist()
    discrete = [j for j in exact if len(np.unique(table.values[:, j])) <= _MOST_VALUES]
    averaged = [table.names[j] for j in selection.unconditioned(table) if j not in discrete]
    if not (discrete and averaged):
        return []
    column = table.column_of(discrete[0])
    remedy = (
        f"Take {column!r} out of x and pass groups=Groups({column!r}, pooled=False), which gives "
        "each value an offset and keeps the mixture."
    )
    if spec.obstacles_to("free groups"):
        remedy = "To test that, fit each value's rows by themselves, which keeps the mixture."
    return [
        f"selection: for each value of {column!r}, the population of {averaged} is in effect one "
        "Gaussian, however many components it has. Under a cut that biases the slopes, unless the "
        f"population is normal. {remedy}"
    ]
