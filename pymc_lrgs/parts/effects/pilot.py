"""Rough offsets of the groups, without which a pilot fit would take them for scatter."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_lrgs.spec import Spec

# The share of each group's mean that is taken out before slopes are fitted. What is left decides
# only the slopes of covariates that do not change within a group.
_WITHIN = 0.97


def rough_offsets(spec: Spec) -> np.ndarray:
    """Estimate (group, m) offsets from a line, by shrunken medians of the residuals."""
    groups, p = spec.effects.groups, spec.table.p
    assert groups is not None
    values = np.ma.masked_invalid(spec.table.values)
    x = ((values - values.mean(axis=0)) / values.std(axis=0))[:, :p].filled(0.0)
    offsets = np.zeros((groups.count, spec.table.m))
    for r, y in enumerate(spec.table.values[:, p:].T):
        seen = ~np.isnan(y)
        table, own = np.column_stack([np.ones(spec.table.n), x, y])[seen], groups.rows(seen)
        within = table - _WITHIN * own.mean_of(table)[own.codes]
        coefficients = np.linalg.lstsq(within[:, :-1], within[:, -1], rcond=1e-8)[0]
        residuals = pd.Series(table[:, -1] - table[:, :-1] @ coefficients).groupby(own.codes)
        medians, sizes = residuals.median(), residuals.size()
        noise = np.nan_to_num(residuals.var().median())
        spread = max(medians.var(ddof=0) - (noise / sizes).mean(), 0.0)
        offsets[medians.index, r] = medians * spread / (spread + noise / sizes + 1e-300)
    return offsets


def levelled(spec: Spec) -> Spec:
    """Take any groups' rough offsets out of the responses, and leave a table with no groups."""
    if (groups := spec.effects.groups) is None or not groups.intercept_varies:
        return spec
    offsets = np.pad(rough_offsets(spec), ((0, 0), (spec.table.p, 0)))[groups.codes]
    return replace(
        spec,
        table=replace(spec.table, values=spec.table.values - offsets, raw=None),
        effects=spec.effects.none(),
    )
