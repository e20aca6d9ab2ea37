"""Rough offsets of the groups, without which a pilot fit would take them for scatter.

For each response, a line is fitted mostly within the groups. Group g has n_g points, whose
residuals have the median r_g. Its offset is that median, shrunk as in a one-way random-effects
model:

    offset_g = r_g tau^2 / (tau^2 + sigma^2 / n_g).

sigma^2 is the median variance within a group. tau^2, the variance between groups, is estimated by
the method of moments: var(r_g) - mean(sigma^2 / n_g), or zero if that is negative.

The estimate is rough: it ignores the errors, takes a limit for a measurement, and puts a missing
covariate at its mean. A group with no measured response gets an offset of zero.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_lrgs.likelihood.pilot import RANK_TOLERANCE
from pymc_lrgs.spec import Spec

# The line is fitted to each column less this fraction of its group's mean. At 1, a covariate that
# is constant within groups would get no slope. At much less, the offsets would bias the slopes.
_SHARE_OF_MEAN_REMOVED = 0.97
_TINY = 1e-300  # makes 0 / 0 zero, if the points lie exactly on a line


def rough_offsets(spec: Spec) -> np.ndarray:
    """Estimate the groups' (group, m) offsets from a common line, in the units of the fit."""
    table = spec.table
    assert spec.effects.groups is not None
    values = np.ma.masked_invalid(table.values)
    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    x = standard[:, : table.p].filled(0.0)

    offsets = np.zeros((spec.effects.groups.count, table.m))
    for response, y in enumerate(table.values[:, table.p :].T):
        seen = ~np.isnan(y)
        groups = spec.effects.groups.of_points(seen)
        columns = np.column_stack([np.ones(table.n), x, y])[seen]  # the design, and then y
        within = columns - _SHARE_OF_MEAN_REMOVED * groups.mean_of(columns)[groups.codes]
        coefficients = np.linalg.lstsq(within[:, :-1], within[:, -1], rcond=RANK_TOLERANCE)[0]
        residuals = columns[:, -1] - columns[:, :-1] @ coefficients

        by_group = pd.Series(residuals).groupby(groups.codes)
        medians = by_group.median()
        variance_within = np.nan_to_num(by_group.var().median())
        sampling_variance = variance_within / by_group.size()
        variance_between = max(medians.var(ddof=0) - sampling_variance.mean(), 0.0)
        shrunk = medians * variance_between / (variance_between + sampling_variance + _TINY)
        offsets[medians.index, response] = shrunk
    return offsets


def without_offsets(spec: Spec) -> Spec:
    """Subtract the groups' rough offsets from the responses, and drop the model's effects.

    A model whose intercepts do not vary by group is returned unchanged.
    """
    groups = spec.effects.groups
    if groups is None or not groups.intercept_varies:
        return spec
    values = spec.table.values.copy()
    values[:, spec.table.p :] -= rough_offsets(spec)[groups.codes]
    # ``raw`` would still hold the unshifted measurements. Without it, the errors are normal.
    table = replace(spec.table, values=values, raw=None)
    return replace(spec, table=table, effects=spec.effects.none())
