"""From a table with two-sided errors, or to be fitted in logarithms, to a sample that has a rough
normal error for each value. The likelihood itself uses ``options``."""

from dataclasses import replace

import numpy as np

from ..likelihood.errors.additive import ErrorShape
from ..matrices import outer
from .dataset import Dataset, RawMeasurements
from .reader import refuse_rows

_IMPOSSIBLE_SIGMAS = 20


def _check_logarithms(
    table: Dataset, minus: np.ndarray, plus: np.ndarray, median: np.ndarray, log: np.ndarray
) -> None:
    for j in np.flatnonzero(log):
        argument, values = f"{'x' if j < table.p else 'y'}: {table.names[j]!r}", table.values[:, j]
        refuse_rows(
            (values <= 0) & (table.limits[:, j] != 0),
            argument,
            "under log=, a limit is not positive",
            "Put the limit's own value there, not a placeholder or the measurement.",
        )
        size, shape = table.errors[:, j], ErrorShape.of(minus[:, j], plus[:, j], bool(median[j]))
        far = shape.deviate(-values / np.where(size > 0, size, 1.0)) > _IMPOSSIBLE_SIGMAS
        refuse_rows(
            (values <= 0) & ((size == 0) | far),
            argument,
            "under log=, a value is not positive and its error leaves no doubt of that",
            "Give it its error, or use NaN if it is a placeholder.",
        )


def with_errors_as_stated(
    table: Dataset, minus: np.ndarray, plus: np.ndarray, median: np.ndarray, log: np.ndarray
) -> Dataset:
    """From a sample in the table's units, whose errors are the means of the two sides."""
    if not log.any() and (minus == plus).all():
        return table
    _check_logarithms(table, minus, plus, median, log)
    size = table.errors
    values = table.values + np.where(median, 0.5, 0.8) * (plus - minus) * (table.limits == 0)
    level = np.where(log, np.where(table.limits == 0, np.maximum(values, size), values), 1.0)
    factor = np.nan_to_num(np.where(log, 1 / (np.log(10) * level), 1.0))
    return replace(
        table,
        values=np.where(log, np.log10(level), values),
        cov=table.cov * outer(factor),
        raw=RawMeasurements(table.values, table.cov, minus, plus, median, log),
    )
