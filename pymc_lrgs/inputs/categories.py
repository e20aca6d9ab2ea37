"""Turn covariates that are text into indicators: a column of 0 and 1 for all but one category.

A column's categories are its *levels*, and a point's *code* is the number of its level. Level 0 is
the reference, so L levels give L - 1 indicators. A *cell* is one combination of the categories of
several columns, of which a numeric column with only two values is one.

``numbers`` is the argument x as it was read. ``numbers.array`` (n, p) holds codes in the columns of
text, with NaN for a blank. ``numbers.levels`` maps each such column's index to its levels.
``numbers.declared`` lists the columns to which the user gave a categorical type, such as
``pd.Categorical``, and so clearly meant as categories.
"""

import numpy as np

from pymc_lrgs.capacity import MOST_VARIABLES
from pymc_lrgs.inputs.cells import IN_DAYS, is_date
from pymc_lrgs.inputs.messages import near_matches, refuse_rows
from pymc_lrgs.inputs.metadata import Metadata
from pymc_lrgs.inputs.reader import Numbers
from pymc_lrgs.inputs.table import Table

# A table may have at most MOST_VARIABLES columns. This many levels and one response would take them
# all, so a column must have fewer levels. The cells have the same bound, because each may need its
# own component of the population.
_MOST_CELLS = MOST_VARIABLES
# If levels / rows exceeds this, most levels occur only once, as names do. It is a convention.
_MOST_LEVELS_PER_ROW = 0.8


def source_columns(numbers: Numbers) -> np.ndarray:
    """Give the column of x that each covariate comes from, once categories are indicators.

    For a numeric column and then one with three levels, that is [0, 1, 1].
    """
    counts = np.ones(len(numbers.names), int)
    for j, levels in numbers.levels.items():
        if levels:
            counts[j] = len(levels) - 1
    return np.repeat(np.arange(len(counts)), counts)


def check_categories(numbers: Numbers, limits: np.ndarray) -> None:
    """Refuse covariates whose text cannot serve as categories. ``limits`` is (n, p + m).

    A column of text is refused if:

    1. most of its levels are dates, unless it was declared categorical;
    2. an entry is blank, or is flagged as a limit;
    3. it has only one level;
    4. it has ``_MOST_CELLS`` levels or more, or has the most levels of any column in a table that
       the indicators would take beyond ``MOST_VARIABLES`` columns; or
    5. it has nearly as many levels as rows.
    """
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

    The second result gives, for each column of the new table, its column in ``table``.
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
    """Recode new points' categories, so that each level has the code that it had in the fit.

    ``columns`` names the fit's covariates as the user gave them, and ``metadata`` is the fit's.
    """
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
            # A category such as "2" may have been read as a number this time. A blank is NaN, which
            # fails ``value >= 0``, and is looked up as "nan".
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


def two_valued(table: Table) -> list[int]:
    """List the covariates that divide the points in two, as an indicator does.

    It makes no difference whether the user made such a column, or it came from text.
    """
    complete = np.flatnonzero(table.detected[:, : table.p].all(axis=0)).tolist()
    # Two points have two values, whatever the covariate is.
    return [j for j in complete if len(np.unique(table.values[:, j])) == 2 < table.n]


def cells_of(table: Table) -> np.ndarray:
    """Give each point's (n,) cell, numbered from 0.

    Each `two_valued` covariate splits the cells further, but is skipped if that would give more
    than ``_MOST_CELLS`` cells. The most uneven go first, which favours a column of many levels.
    """
    columns = table.values[:, two_valued(table)].T
    indicators = [column == column.max() for column in columns]
    cells = np.zeros(table.n, int)
    for indicator in sorted(indicators, key=lambda marks: -abs(marks.mean() - 0.5)):
        _, finer = np.unique(indicator * _MOST_CELLS + cells, return_inverse=True)
        if finer.max() < _MOST_CELLS:
            cells = finer
    return cells
