"""Refuse to compare fits that are not of the same table."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.spec import Spec

_ROUNDING = 1e-6  # of a variable's spread


def _in_same_order(a: np.ndarray, b: np.ndarray) -> bool:
    """Say whether b could be a in other units, or its logarithm or magnitude."""
    if (np.isnan(a) != np.isnan(b)).any():
        return False
    a, b = a[~np.isnan(a)], b[~np.isnan(a)]
    steps = (np.diff(own[np.lexsort((own, a))]) for own in (b, -b))
    return any((each >= -_ROUNDING * b.std()).all() for each in steps)


def _difference(one: Table, other: Table) -> str | None:
    """Say how two tables differ, if they do."""
    if one.n != other.n:
        return f"they have {one.n} and {other.n} points"
    if one.m != other.m:
        return f"their responses are {list(one.responses)} and {list(other.responses)}"
    by_name = set(one.responses) == set(other.responses)
    for r, name in enumerate(one.responses):
        j, k = one.p + r, other.p + (other.responses.index(name) if by_name else r)
        a, b = one.stated_values[:, j], other.stated_values[:, k]
        same = np.isclose(a, b, rtol=0, atol=_ROUNDING * np.nanstd(a), equal_nan=True)
        if not same.all():
            return f"{name!r} differs in row {same.argmin()}"
        if (odd := one.limits[:, j] != other.limits[:, k]).any():
            return f"the limits on {name!r} differ in row {odd.argmax()}"
    for j, name in enumerate(one.covariates):
        if name in other.covariates:
            theirs = other.stated_values[:, other.covariates.index(name)]
            if not _in_same_order(one.stated_values[:, j], theirs):
                return f"{name!r} differs by more than its units (name other covariates otherwise)"
    return None


def check_same_data(datasets: Mapping[str, Spec]) -> None:
    """Raise unless all have the same responses, and agree on each covariate that they share."""
    for (first, one), (second, other) in combinations(datasets.items(), 2):
        if difference := _difference(one.table, other.table):
            raise ValueError(
                f"fits: {first!r} and {second!r} are of different data, since {difference}. Fit "
                "the same rows in the same order, with the responses in the same units. For a "
                "power law, use log= on the same columns."
            )
