"""Put ``Samples`` in the table, in place of the values and errors that they stand for."""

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
from pymc_lrgs.parts.errors.forms import SplitNormal
from pymc_lrgs.parts.errors.samples import Draws, read_samples


class SampledColumns:
    """A value that has draws becomes their median, with their 68% interval as its error bar.

    Those serve for starting values and plots. An object with no draws keeps what the table has.
    """

    def __init__(self, reader: Reader, samples: Any) -> None:
        """Read the draws, and give the reader a column for each name that the table lacks."""
        self.sets, self._bars = read_samples(reader, samples), dict[str, np.ndarray]()
        self._reader = reader
        for draws in self.sets:
            for name, unit in zip(draws.names, draws.units, strict=True):
                blank = np.full(len(draws.objects), np.nan)
                reader.offer(name, blank if unit is None else blank * unit)

    def fill(self, xs: Numbers, ys: Numbers) -> np.ndarray:
        """Write the medians into these columns, and mark the (n, d) values that have draws."""
        names, units = list(map(str, xs.names + ys.names)), xs.units + ys.units
        columns, n = [*xs.array.T, *ys.array.T], len(ys.array)
        drawn = np.zeros((n, len(names)), bool)
        for i, draws in enumerate(self.sets):
            if len(draws.objects) != n:
                raise ValueError(
                    f"samples: has {len(draws.objects)} objects for {n} points. Each object's "
                    "draws go in a row, so transpose them if need be."
                )
            for name in draws.names:
                if name not in names or names.index(name) in xs.levels:
                    hint = near_matches(name, names)
                    raise ValueError(f"samples: {name!r} is not a number in x or y. {hint}")
            self.sets[i] = draws = draws.converted([units[names.index(n)] for n in draws.names])
            for name, (low, median, high) in zip(draws.names, draws.percentiles(), strict=True):
                j, own = names.index(name), ~np.isnan(median)
                drawn[:, j] = own
                columns[j][own] = median[own]
                self._bars[name] = np.array([median - low, high - median])
        return drawn

    def with_error_bars(
        self, table: Table, forms: list[ErrorForm], drawn: np.ndarray, corr: Any
    ) -> tuple[Table, list[ErrorForm]]:
        """Give the drawn values their error bars, and refuse what would be ignored for them."""
        cov, forms = table.cov * outer(~drawn), list(forms)
        for name, bars in self._bars.items():
            j = table.names.index(name)
            _check_column(self._reader, table, j, drawn, corr)
            own, form = drawn[:, j], forms[j]
            minus, plus = np.where(own, bars, [form.minus, form.plus])
            alone = (own | table.missing[:, j]).all()
            forms[j] = SplitNormal(minus, plus) if alone else replace(form, minus=minus, plus=plus)
            cov[own, j, j] = forms[j].size[own] ** 2
        return replace(table, cov=cov), forms

    def placed(self, table: Table, log: np.ndarray) -> list[Draws]:
        """Check the draws, and tell each set where its variables are in the finished table."""
        sets = [replace(d, columns=tuple(map(table.names.index, d.names))) for d in self.sets]
        for draws in sets:
            draws.check(log[list(draws.columns)])
        return sets


def _check_column(reader: Reader, table: Table, j: int, drawn: np.ndarray, corr: Any) -> None:
    name, errors, own = table.names[j], table.error_sd, drawn[:, j]
    argument, in_table = f"samples: {name!r}", ~own & ~table.missing[:, j]
    remedy = "The draws already say how faint it is. Clear the flag, or give it no draws."
    refuse_rows(own & (table.limits[:, j] != 0), argument, "it is also a limit", remedy)
    exact = in_table & table.detected[:, j] & (errors[:, j] == 0)
    remedy = "Give the table's value an error, or make it NaN."
    refuse_rows(exact, argument, "it has neither draws nor an error", remedy)
    if in_table.any():
        return
    # One error for all of x, or of y, is meant for the columns that have no draws.
    role = np.s_[: table.p] if j < table.p else np.s_[table.p :]
    for_all = not drawn[:, role].any(axis=0).all() and not np.ptp(errors[own, role], axis=1).any()
    remedy = "The draws are its whole measurement. Leave the error out, or make it 0."
    refuse_rows((errors[:, j] > 0) & (not for_all), argument, "it also has an error", remedy)
    named = isinstance(corr, Mapping) and any(name in pair for pair in corr)
    if corr is not None and (named or len(table.names) == 2):
        raise ValueError(
            f"corr: {name!r} comes from samples, whose draws hold its correlations. Give joint "
            "draws of both variables, and leave it out of corr."
        )
    argument, stated = "cov", table.cov
    if corr is not None:
        argument, stated = "corr", read_correlations(reader, corr, table.names, table.n)
    others = np.arange(len(table.names)) != j
    entries = np.hstack([stated[:, j, others], stated[:, others, j]])
    refuse_rows(
        own[:, None] & (abs(entries) > 0),
        argument,
        f"{name!r} comes from samples, whose draws hold its correlations, but it has one",
        "Give joint draws of both variables, and make that entry 0.",
    )
