"""Put posterior draws in the table, as the values and error bars that summarise them.

A user may give a measurement as draws from an earlier analysis of each point, by passing
``samples=Samples({name: draws}, prior)``. One ``Samples`` holds joint draws of one or more
variables. It is read into a `Draws`, which is here called a *set*.

A value that has draws becomes their median, with their central 68% interval as its error bar. Those
serve for starting values and plots, while the likelihood is fitted to the draws themselves. A point
with no draws keeps what the table has.

The draws are the whole measurement, so an error or a correlation that the user states for a value
with draws is never used. What happens to it depends on the variable's other values:

- If they all have draws or are missing, it is refused (`_refuse_errors` has one exception).
- If some are ordinary measurements, it is dropped without a message, at the points that have draws.

Throughout, ``drawn`` (n, d) marks the values that have draws. ``xs`` and ``ys`` are the columns of
covariates and of responses, and ``xs.levels`` has the indices of those that are categories.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrgs.inputs.covariances import read_correlations
from pymc_lrgs.inputs.error_form import ErrorForm
from pymc_lrgs.inputs.messages import near_matches, refuse_rows
from pymc_lrgs.inputs.reader import Numbers, Reader
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.errors.draws import Draws
from pymc_lrgs.parts.errors.forms import SplitNormal
from pymc_lrgs.parts.errors.samples import read_samples


class SampledColumns:
    """The draws, while a table is read. Call `fill`, `with_error_bars`, then `checked_draws`."""

    def __init__(self, reader: Reader, samples: Any) -> None:
        """Read the draws, and give the reader a column for each name that the table lacks."""
        self.sets = read_samples(reader, samples)
        self._reader = reader
        self._bars: dict[str, np.ndarray] = {}  # by name, (2, n): below and above the median
        for draws in self.sets:
            for name, unit in zip(draws.names, draws.units, strict=True):
                blank = np.full(len(draws.points), np.nan)
                reader.offer(name, blank if unit is None else blank * unit)

    def fill(self, xs: Numbers, ys: Numbers) -> np.ndarray:
        """Write the medians into these columns, in place, and give ``drawn``."""
        names = [str(name) for name in xs.names + ys.names]
        units = xs.units + ys.units
        columns = [*xs.array.T, *ys.array.T]  # views of them
        n = len(ys.array)
        drawn = np.zeros((n, len(names)), bool)
        for i, stated in enumerate(self.sets):
            _check_matches_table(stated, n, names, xs)
            draws = stated.converted([units[names.index(name)] for name in stated.names])
            self.sets[i] = draws
            for name, (low, median, high) in zip(draws.names, draws.percentiles(), strict=True):
                j = names.index(name)
                has_draws = ~np.isnan(median)
                drawn[:, j] = has_draws
                columns[j][has_draws] = median[has_draws]
                self._bars[name] = np.array([median - low, high - median])
        return drawn

    def with_error_bars(
        self, table: Table, forms: list[ErrorForm], drawn: np.ndarray, corr: Any
    ) -> tuple[Table, list[ErrorForm]]:
        """Give the drawn values their error bars, in the table's covariances and in ``forms``.

        A drawn value's covariances with the point's other values are set to zero. A variable whose
        values all have draws or are missing gets a split normal form. Any other keeps its form,
        with new bars for the drawn values. ``corr`` is the user's ``corr`` or ``xy_cov``, or None.
        """
        cov = np.where(outer(~drawn), table.cov, 0.0)
        forms = list(forms)
        for name, bars in self._bars.items():
            j = table.names.index(name)
            has_draws = drawn[:, j]
            _refuse_limits_and_exact_values(table, j, has_draws)
            minus, plus = np.where(has_draws, bars, [forms[j].minus, forms[j].plus])
            only_draws = (has_draws | table.missing[:, j]).all()
            if only_draws:
                _refuse_errors(table, j, drawn)
                _refuse_correlations(self._reader, table, j, has_draws, corr)
                forms[j] = SplitNormal(minus, plus)
            else:
                forms[j] = replace(forms[j], minus=minus, plus=plus)
            cov[has_draws, j, j] = forms[j].rough_sd[has_draws] ** 2
        return replace(table, cov=cov), forms

    def checked_draws(self, table: Table, log: np.ndarray) -> list[Draws]:
        """Check the draws, and tell each set where its variables are in the finished table."""
        sets = []
        for draws in self.sets:
            columns = [table.names.index(name) for name in draws.names]
            draws.check(log[columns])
            sets.append(replace(draws, columns=tuple(columns)))
        return sets


def _check_matches_table(draws: Draws, n: int, names: list[str], xs: Numbers) -> None:
    """Refuse draws that are not those of the table's n points, or of its numeric columns."""
    if len(draws.points) != n:
        raise ValueError(
            f"samples: has {len(draws.points)} objects for {n} points. Each object's "
            "draws go in a row, so transpose them if need be."
        )
    for name in draws.names:
        if name not in names or names.index(name) in xs.levels:
            hint = near_matches(name, names)
            raise ValueError(f"samples: {name!r} is not a number in x or y. {hint}")


def _refuse_limits_and_exact_values(table: Table, j: int, has_draws: np.ndarray) -> None:
    """In variable j, a value with draws may not be a limit, and one without needs an error."""
    argument = f"samples: {table.names[j]!r}"
    refuse_rows(
        has_draws & (table.limits[:, j] != 0),
        argument,
        "it is also a limit",
        "The draws already say how faint it is. Clear the flag, or give it no draws.",
    )
    refuse_rows(
        ~has_draws & table.exact[:, j],
        argument,
        "it has neither draws nor an error",
        "Give the table's value an error, or make it NaN.",
    )


def _refuse_errors(table: Table, j: int, drawn: np.ndarray) -> None:
    """Refuse errors that were stated for variable j, whose values all come from draws.

    There is one exception. A single ``x_err`` gives every covariate the same error, and may be
    meant only for those without draws. The argument is not seen here, so that case is inferred from
    the table. Covariate j's error is allowed, and ignored, if both of these hold:

    1. Some covariate has no draws at any point.
    2. At each point where j has draws, the errors of all the covariates are equal.

    The same goes for ``y_err`` and the responses.
    """
    errors = table.error_sd
    x_or_y = np.s_[: table.p] if j < table.p else np.s_[table.p :]
    all_have_draws = drawn[:, x_or_y].any(axis=0).all()
    errors_differ = np.ptp(errors[drawn[:, j], x_or_y], axis=1).any()
    if all_have_draws or errors_differ:
        refuse_rows(
            errors[:, j] > 0,
            f"samples: {table.names[j]!r}",
            "it also has an error",
            "The draws are its whole measurement. Leave the error out, or make it 0.",
        )


def _refuse_correlations(
    reader: Reader, table: Table, j: int, has_draws: np.ndarray, corr: Any
) -> None:
    """Refuse correlations that were stated for variable j, whose values all come from draws.

    If ``corr`` names j in a pair, or there are only two variables, it is refused whatever its
    value. Otherwise a nonzero entry in row or column j is refused, at the points that have draws.
    """
    name = table.names[j]
    if corr is None:
        argument = "cov"
        matrices = table.cov
    else:
        is_named = isinstance(corr, Mapping) and any(name in pair for pair in corr)
        if is_named or len(table.names) == 2:
            raise ValueError(
                f"corr: {name!r} comes from samples, whose draws hold its correlations. Give joint "
                "draws of both variables, and leave it out of corr."
            )
        argument = "corr"
        matrices = read_correlations(reader, corr, table.names, table.n)
    others = np.arange(len(table.names)) != j
    row_and_column = np.hstack([matrices[:, j, others], matrices[:, others, j]])
    refuse_rows(
        has_draws[:, None] & (abs(row_and_column) > 0),
        argument,
        f"{name!r} comes from samples, whose draws hold its correlations, but it has one",
        "Give joint draws of both variables, and make that entry 0.",
    )
