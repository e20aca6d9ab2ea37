"""Turn covariates that are text into indicators: a column of 0 and 1 for all but one category."""

from typing import Any

import numpy as np

from pymc_lrgs.capacity import MOST_VARIABLES
from pymc_lrgs.inputs.messages import near_matches, refuse_rows
from pymc_lrgs.inputs.metadata import Metadata
from pymc_lrgs.inputs.reader import IN_DAYS, Numbers, is_date
from pymc_lrgs.inputs.table import Table

_MOST_CELLS = 32
_MOST_PER_ROW = 0.8  # with more categories than this for each row, they are names


def source_columns(numbers: Numbers) -> np.ndarray:
    """Say which given column each column comes from, once categories are indicators."""
    levels = [numbers.levels.get(j) for j in range(len(numbers.names))]
    counts = [len(own) - 1 if own else 1 for own in levels]
    return np.repeat(np.arange(len(counts)), counts)


def check_categories(numbers: Numbers, limits: np.ndarray) -> None:
    too_wide = len(source_columns(numbers)) + limits.shape[1] - len(numbers.names) > MOST_VARIABLES
    most = max(map(len, numbers.levels.values()), default=0)
    for j, levels in numbers.levels.items():
        argument = f"x: {numbers.names[j]!r}"
        if j not in numbers.declared and 2 * sum(map(is_date, levels)) > len(levels):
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
        if len(levels) >= _MOST_CELLS or (too_wide and len(levels) == most):
            raise ValueError(
                f"{argument} holds text with {len(levels)} values, such as {levels[0]!r}, which "
                "are too many for a covariate. For an offset each, take it out of x and pass "
                f"groups={numbers.names[j]!r}, or Groups({numbers.names[j]!r}, pooled=False). If "
                "they stand for quantities, convert them to numbers."
            )
        if len(levels) > _MOST_PER_ROW * len(unknown):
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
    values, names = table.values[:, source], [table.names[j] for j in source]
    for j, levels in numbers.levels.items():
        own = np.flatnonzero(source == j)
        values[:, own] = table.values[:, [j]] == np.arange(1, len(levels))
        names[own[0] : own[-1] + 1] = metadata.indicators(table.names[j])
    cov, limits = table.cov[:, source][:, :, source], table.limits[:, source]
    covariates = tuple(names[: len(names) - table.m])
    return Table(values, cov, limits, covariates, table.responses, metadata=metadata), source


def as_fitted(numbers: Numbers, columns: list[str], metadata: Metadata) -> Numbers:
    """Code the categories of new points as they were coded in a fit with these columns."""
    array, levels = numbers.array.copy(), {}
    for j, column in enumerate(columns):
        if column not in metadata.categories:
            if j in numbers.levels:
                raise ValueError(f"x: {column!r} holds text, but was fitted as a number.")
            continue
        known, own = metadata.categories[column], numbers.levels.get(j)
        for i, value in enumerate(numbers.array[:, j]):
            level = own[int(value)] if own and value >= 0 else f"{value:g}"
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
    owners: dict[str, Any] = {
        n: c for c in table.metadata.categories for n in table.metadata.indicators(c)
    }
    return list(dict.fromkeys(owners.get(name, name) for name in table.covariates))


def codes_of(table: Table, column: str) -> np.ndarray:
    """Give each point's category in this column, as its number."""
    own = [table.covariates.index(name) for name in table.metadata.indicators(column)]
    return (table.values[:, own] @ np.arange(1, len(own) + 1)).round().astype(int)


def cells_of(table: Table) -> np.ndarray:
    """Number each point's combination of categories, using as many columns as keep those few."""
    cells, categories = np.zeros(table.n, int), table.metadata.categories
    for column in sorted(categories, key=lambda column: -len(categories[column])):
        finer = np.unique(cells * _MOST_CELLS + codes_of(table, column), return_inverse=True)[1]
        cells = finer if finer.max() < _MOST_CELLS else cells
    return cells
