"""Read a column of ``Counts``: its exposures and backgrounds, its units and its limits."""

from typing import Any

import numpy as np

from pymc_lrgs.inputs.covariances import broadcast
from pymc_lrgs.inputs.labels import entries_by_column
from pymc_lrgs.inputs.messages import refuse_rows, row_name, warn
from pymc_lrgs.inputs.placeholders import argument_and_name
from pymc_lrgs.inputs.reader import Numbers, Reader
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.errors.description import Counts
from pymc_lrgs.parts.errors.forms import PoissonCounts

# How Astropy writes the units that a number of counts may have.
_UNITS_OF_COUNTS = ("", "ct", "ph", "electron")


def are_counts(table: Table) -> np.ndarray:
    """Mark the (d,) variables that are given as ``Counts``."""
    if table.raw is None:
        return np.zeros(len(table.names), bool)
    return np.array([isinstance(form, PoissonCounts) for form in table.raw.forms])


def _read_field(reader: Reader, value: Any, argument: str, columns: Numbers) -> Numbers:
    """Read an exposure or a background as (n, column), in whatever units it has."""
    n, count = columns.array.shape
    if value is None:
        raise ValueError(f"{argument}: is None. Give a number, an array or a column's name.")
    entries = entries_by_column(value, columns, argument)
    if entries is None:
        return broadcast(reader.read(value, argument), n, count, argument)
    by_column = [broadcast(reader.read(entry, argument), n, 1, argument) for entry in entries]
    return Numbers(
        array=np.hstack([column.array for column in by_column]),
        names=columns.names,
        units=tuple(column.units[0] for column in by_column),
    )


def read_counts(
    reader: Reader, counts: Counts, argument: str, columns: Numbers, status: np.ndarray
) -> list[PoissonCounts]:
    """Make and check a form for each column. ``status`` (n, column) is 1 for a detection."""
    if not status.shape[1]:
        raise ValueError(f"{argument}: given, but x is None. Leave it out.")

    def read(value: Any, name: str) -> np.ndarray:
        label = f"{argument}: {name}"
        numbers = _read_field(reader, value, label, columns)
        for unit in numbers.units:
            if name == "background" and unit is not None and str(unit) not in _UNITS_OF_COUNTS:
                raise ValueError(
                    f"{label}: is in {unit}, but must be a number of counts. Multiply it by the "
                    "exposure and the aperture's area."
                )
        return numbers.array

    forms = PoissonCounts.read(counts, read, columns.array)
    detections = np.where(status == 1, columns.array, np.nan)
    for form, values in zip(forms, detections.T, strict=True):
        form.check(argument, values)
    return forms


def units_of_rates(
    reader: Reader, counts: Counts, argument: str, columns: Numbers
) -> tuple[Any, ...]:
    """Give the Astropy unit of each column's true values, or None where that is unknown."""
    exposure = _read_field(reader, counts.exposure, argument, columns)
    units = []
    for unit, exposure_unit, numbers in zip(
        columns.units, exposure.units, exposure.array.T, strict=True
    ):
        if exposure_unit is not None:
            units.append(exposure_unit**-1 if unit is None else unit / exposure_unit)
        else:
            units.append(unit if (numbers == 1).all() else None)
    return tuple(units)


def check_counts(table: Table, j: int) -> None:
    """Check column j's limits, and that it has any counts. ``table`` is in its own units."""
    argument = argument_and_name(table, j)
    values = table.values[:, j]
    sides = table.limits[:, j]
    refuse_rows(
        (sides != 0) & (values <= 0),
        argument,
        "a limit on a count is not positive",
        "A count of zero is a measurement like any other: do not mark it as a limit.",
    )
    if table.detected[:, j].any() and not (values[sides <= 0] > 0).any():
        raise ValueError(
            f"{argument} has no count above zero, so the prior alone would set the answer. Leave "
            "it out."
        )
    # "Below 3" and "at most 3" differ by a whole count, and catalogues mean either.
    is_whole = (sides != 0) & (values == values.round())
    if is_whole.any():
        row = is_whole.argmax()
        limit = values[row]
        words = "at most" if sides[row] > 0 else "at least"
        warn(
            f"{argument}: a limit on a count includes its own value, so {row_name(row)} is read as "
            f"{words} {limit:g}. To leave no doubt, put each limit between two whole numbers: "
            f"{limit + sides[row] / 2:g} for that reading, or {limit - sides[row] / 2:g} if a "
            f"count of {limit:g} would have been recorded."
        )
