"""Refuse to compare fits that are not of the same table.

Scores can be compared only if they are densities of the same responses. ``stated_values`` are a
table's (n, d) measurements as the user gave them, before any ``log=``.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.spec import Spec

# Values count as equal if they differ by less than this many standard deviations of their column.
# It is a convention: above the rounding of a change of units, and far below any measurement error.
_ROUNDING = 1e-6


def check_same_data(specs: Mapping[str, Spec]) -> None:
    """Raise unless all have the same responses, and agree on each covariate that they share."""
    for first, second in combinations(specs, 2):
        difference = _difference(specs[first].table, specs[second].table)
        if difference:
            raise ValueError(
                f"fits: {first!r} and {second!r} are of different data, since {difference}. Fit "
                "the same rows in the same order, with the responses in the same units. For a "
                "power law, use log= on the same columns."
            )


def _difference(one: Table, other: Table) -> str | None:
    """Say how two tables differ, if they do."""
    if one.n != other.n:
        return f"they have {one.n} and {other.n} points"
    if one.m != other.m:
        return f"their responses are {list(one.responses)} and {list(other.responses)}"
    return _difference_in_responses(one, other) or _difference_in_covariates(one, other)


def _difference_in_responses(one: Table, other: Table) -> str | None:
    """Responses must be equal. They are paired by name if they can be, and else by position."""
    by_name = set(one.responses) == set(other.responses)
    for position, name in enumerate(one.responses):
        column = one.p + position
        other_column = other.p + (other.responses.index(name) if by_name else position)
        values = one.stated_values[:, column]
        other_values = other.stated_values[:, other_column]
        tolerance = _ROUNDING * np.nanstd(values)
        differs = ~np.isclose(values, other_values, rtol=0, atol=tolerance, equal_nan=True)
        if differs.any():
            return f"{name!r} differs in row {differs.argmax()}"
        limit_differs = one.limits[:, column] != other.limits[:, other_column]
        if limit_differs.any():
            return f"the limits on {name!r} differ in row {limit_differs.argmax()}"
    return None


def _difference_in_covariates(one: Table, other: Table) -> str | None:
    """Covariates of the same name must be monotonic functions of each other."""
    for column, name in enumerate(one.covariates):
        if name not in other.covariates:
            continue
        other_values = other.stated_values[:, other.covariates.index(name)]
        if not _is_monotonic_in(one.stated_values[:, column], other_values):
            return f"{name!r} differs by more than its units (name other covariates otherwise)"
    return None


def _is_monotonic_in(a: np.ndarray, b: np.ndarray) -> bool:
    """Say whether b never falls, or never rises, as a rises.

    It is so if b is a in other units, or its logarithm or magnitude.
    """
    missing = np.isnan(a)
    if (missing != np.isnan(b)).any():
        return False
    a = a[~missing]
    b = b[~missing]
    tolerance = _ROUNDING * b.std()
    for signed in (b, -b):
        order = np.lexsort((signed, a))  # by a, and then by the signed b among ties
        if (np.diff(signed[order]) >= -tolerance).all():
            return True
    return False
