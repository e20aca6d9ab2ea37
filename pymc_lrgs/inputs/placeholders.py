"""Notice numbers, such as -99, that a catalogue writes where it has no value."""

import numpy as np

from pymc_lrgs.inputs.messages import refuse_rows, row_name, warn
from pymc_lrgs.inputs.table import Table

# What catalogues conventionally write for "no value".
PLACEHOLDERS = (-9.9, -9.99, -99, -99.9, -99.99, -999, -999.9, -1234, -9999, -99999)

# One wild value may be real. Real ones are seldom equal, and placeholders are.
_LEAST_REPEATS = 2
# With fewer other distinct values, the column is a flag or a code, whose values repeat anyway.
_LEAST_OTHER_VALUES = 3
# A gap, in standard deviations of the other values. It is a convention: a whole normal sample of
# a few hundred spans about this much, so the gap could hold all the other values.
_FAR = 6

# A convention: enough detections to show a gap, and few enough that their density is near uniform.
_NEAREST_DETECTIONS = 10
_WARNING_P_VALUE = 0.05  # the conventional level
_REFUSAL_P_VALUE = 1e-3  # stricter, since a false refusal stops the fit


def argument_and_name(table: Table, j: int) -> str:
    """Begin a message about variable j, as in "x: 'mass'"."""
    argument = "x" if j < table.p else "y"
    return f"{argument}: {table.names[j]!r}"


def warn_of_placeholder_values(table: Table) -> None:
    """Warn of a repeated extreme value that may stand for a missing one.

    The least and the greatest detection of each column are tried. Such a value is suspect if it
    repeats, the column has at least three other distinct values, and either:

    1. the gap to the nearest other value exceeds ``_FAR`` standard deviations of the others, and
       the column is not under ``log=``; or
    2. it is one of ``PLACEHOLDERS``, and no other value is negative.
    """
    detected = table.detected
    for j in range(len(table.names)):
        column = table.stated_values[detected[:, j], j]
        for extreme in (column.min(), column.max()):
            others = column[column != extreme]
            repeats = len(column) - len(others)
            if repeats < _LEAST_REPEATS or len(np.unique(others)) < _LEAST_OTHER_VALUES:
                continue
            gap = abs(others - extreme).min()
            # A column under log= may span decades, so a wide gap in it is no surprise.
            is_far = gap > _FAR * others.std() and not table.log[j]
            is_known = extreme in PLACEHOLDERS and others.min() >= 0
            if is_far or is_known:
                rows = np.flatnonzero(table.stated_values[:, j] == extreme)
                warn(
                    f"{argument_and_name(table, j)} is {extreme:g} in {len(rows)} rows "
                    f"(first in {row_name(rows[0])}), far from its other values. If that is a "
                    "placeholder for a missing value, replace it with NaN."
                )


def _p_value_of_gap(heights: np.ndarray) -> float:
    """Give the p value of the gap between a limit and the detections above it.

    ``heights`` are h_0 <= h_1 <= ..., the detections less the limit. The null hypothesis is that
    the limit is real, so that detections have a roughly constant density from the limit upwards.
    Given h_k, the k lower heights are then independent and uniform on (0, h_k). The chance that all
    of them are at least h_0 is (1 - h_0 / h_k)^k.
    """
    k = min(len(heights), _NEAREST_DETECTIONS) - 1
    return (1 - heights[0] / heights[k]) ** k


def check_placeholder_limits(table: Table) -> None:
    """Catch limits of 0 or -99, which catalogues hold when the limit is in another column.

    A column is tested if at least two of its limits are 0 or in ``PLACEHOLDERS``, and all of its
    detections lie above those limits. An improbably wide gap between them gives a warning or an
    error.
    """
    for j in np.flatnonzero(table.limits.any(axis=0)).tolist():
        values = table.stated_values[:, j]
        suspect = (table.limits[:, j] != 0) & np.isin(values, (0, *PLACEHOLDERS))
        if suspect.sum() < _LEAST_REPEATS:
            continue
        heights = np.sort(values[table.detected[:, j]]) - values[suspect].max()
        if heights[0] <= 0:  # the limit lies among the detections
            continue
        argument = argument_and_name(table, j)
        problem = f"a limit is {values[suspect][0]:g}, which looks like a placeholder,"
        remedy = "Put each limit's own value there."
        p_value = _p_value_of_gap(heights)
        if p_value < _REFUSAL_P_VALUE:
            refuse_rows(suspect, argument, problem, remedy)
        if p_value < _WARNING_P_VALUE:
            warn(f"{argument}: {problem} in {row_name(suspect.argmax())}. {remedy}")
