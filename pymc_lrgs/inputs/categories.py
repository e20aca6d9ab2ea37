"""Turn covariates that are text into indicators: a column of 0 and 1 for all but one category.

A column's categories are its ``levels``, and a point's *code* is the number of its level. Level 0
is the reference. A *cell* is one combination of the categories of several columns.
"""

import numpy as np

from pymc_lrgs.capacity import MOST_VARIABLES
from pymc_lrgs.inputs.cells import IN_DAYS, is_date
from pymc_lrgs.inputs.messages import near_matches, refuse_rows
from pymc_lrgs.inputs.metadata import Metadata
from pymc_lrgs.inputs.reader import Numbers
from pymc_lrgs.inputs.table import Table

# The indicators of so many levels would fill a table. It also bounds the cells, each of which may
# need a component of the population.
_MOST_CELLS = MOST_VARIABLES
# With more levels than this for each row, most occur once, as names do. The value is a convention.
_MOST_LEVELS_PER_ROW = 0.8


def source_columns(numbers: Numbers) -> np.ndarray:
    """Say which given column each column comes from, once categories are indicators."""
    counts = np.ones(len(numbers.names), int)
    for j, levels in numbers.levels.items():
        if levels:
            counts[j] = len(levels) - 1
    return np.repeat(np.arange(len(counts)), counts)


def check_categories(numbers: Numbers, limits: np.ndarray) -> None:
    """Refuse covariates whose text cannot serve as categories. ``limits`` is (n, p + m)."""
    m = limits.shape[1] - len(numbers.names)
    too_wide = len(source_columns(numbers)) + m > MOST_VARIABLES
    most_levels = max(map(len, numbers.levels.values()), default=0)
    for j, levels in numbers.levels.items():
        argument = f"x: {numbers.names[j]!r}"
        mostly_dates = sum(map(is_date, levels)) > len(levels) / 2
        if mostly_dates and j not in numbers.declared:
            raise ValueError(
                f"{argument} holds dates as text, such as {levels[0]!r}. {IN_DAYS} For an offset "
                "on each date, make it a pd.Categorical."
            )
        unknown = np.isnan(numbers.array[:, j]) | (limits[:, j] != 0)
        refuse_rows(unknown, argument, "the category is missing", "Give it one, such as 'other'.")
        if len(levels) < 2:
            raise ValueError(
                f"{argument} holds text with the one value {levels[0]!r}. Leave it out."
            )
        if len(levels) >= _MOST_CELLS or (too_wide and len(levels) == most_levels):
            raise ValueError(
                f"{argument} holds text with {len(levels)} values, such as {levels[0]!r}, which "
                "are too many for a covariate. For an offset each, take it out of x and pass "
                f"groups={numbers.names[j]!r}, or Groups({numbers.names[j]!r}, pooled=False). If "
                "they stand for quantities, convert them to numbers."
            )
        if len(levels) > _MOST_LEVELS_PER_ROW * len(unknown):
            raise ValueError(
                f"{argument} has {len(levels)} categories in {len(unknown)} rows, so nearly every "
                "row would have an offset of its own. Merge them, convert the column to numbers, "
                "or pass it as objects= if it names the points."
            )


def expanded(table: Table, numbers: Numbers) -> tuple[Table, np.ndarray]:
    """Replace the codes of categories by indicators, in a table whose covariates are ``numbers``.

    The second result is the column that each new one comes from.
    """
    source = np.r_[source_columns(numbers), table.p + np.arange(table.m)].astype(int)
    if not numbers.levels:
        return table, source
    metadata = Metadata({str(numbers.names[j]): levels for j, levels in numbers.levels.items()})
    values = table.values[:, source]
    names = [table.names[j] for j in source]
    for j, levels in numbers.levels.items():
        indicators = np.flatnonzero(source == j)
        values[:, indicators] = table.values[:, [j]] == np.arange(1, len(levels))
        names[indicators[0] : indicators[-1] + 1] = metadata.indicators(table.names[j])
    with_indicators = Table(
        values=values,
        cov=table.cov[:, source][:, :, source],
        limits=table.limits[:, source],
        covariates=tuple(names[: len(names) - table.m]),
        responses=table.responses,
        metadata=metadata,
    )
    return with_indicators, source


def as_fitted(numbers: Numbers, columns: list[str], metadata: Metadata) -> Numbers:
    """Code the categories of new points as they were coded in a fit with these columns."""
    array = numbers.array.copy()
    levels = {}
    for j, column in enumerate(columns):
        if column not in metadata.categories:
            if j in numbers.levels:
                raise ValueError(f"x: {column!r} holds text, but was fitted as a number.")
            continue
        known = metadata.categories[column]
        given = numbers.levels.get(j)
        for i, value in enumerate(numbers.array[:, j]):
            # A category such as "2" may have been read as a number this time.
            level = given[int(value)] if given and value >= 0 else f"{value:g}"
            if level not in known:
                raise ValueError(
                    f"x: {column!r} was fitted with no category {level!r}, which is in row {i}. "
                    + near_matches(level, known)
                )
            array[i, j] = known.index(level)
        levels[j] = known
    return Numbers(array, tuple(columns), numbers.units, levels)


def columns_of(table: Table) -> list[str]:
    """Name the covariates as they were given, with one name for each column of categories."""
    metadata = table.metadata
    column_of = {
        indicator: column
        for column in metadata.categories
        for indicator in metadata.indicators(column)
    }
    return list(dict.fromkeys(column_of.get(name, name) for name in table.covariates))


def codes_of(table: Table, column: str) -> np.ndarray:
    """Give each point's code in this column of categories."""
    indicators = [table.covariates.index(name) for name in table.metadata.indicators(column)]
    return (table.values[:, indicators] @ np.arange(1, len(indicators) + 1)).round().astype(int)


def cells_of(table: Table) -> np.ndarray:
    """Number each point's combination of categories, using as many columns as keep those few."""
    categories = table.metadata.categories
    cells = np.zeros(table.n, int)
    for column in sorted(categories, key=lambda column: -len(categories[column])):
        pairs = cells * _MOST_CELLS + codes_of(table, column)  # one number for each (cell, code)
        _, finer = np.unique(pairs, return_inverse=True)
        if finer.max() < _MOST_CELLS:
            cells = finer
    return cells
