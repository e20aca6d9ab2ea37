"""The DataFrame that ``summary`` returns, and the texts that go beside its numbers.

``attrs["tex"]`` holds the markup of the rows' titles, units, notes and pivots, for `to_latex`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from pymc_lrgs.fitted.digits import column_format
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.names import label_unit
from pymc_lrgs.results.latex import can_typeset, table_as_latex
from pymc_lrgs.results.printing import for_display
from pymc_lrgs.results.wording import joined, pivot_text, wording_of

_PANDAS_PRECISION = 6  # the default of its option display.precision


class Summary(pd.DataFrame):
    """A DataFrame whose LaTeX is ready for a paper."""

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    def __repr__(self) -> str:
        """Print it in full, since pandas would leave out columns, and so perhaps a flag."""
        return self._shown().to_string()

    def _shown(self) -> "Summary":
        """Round each value to suit its error, unless the user has chosen a format."""
        has_precision = pd.get_option("display.precision") != _PANDAS_PRECISION
        if has_precision or pd.get_option("display.float_format"):
            return self
        return Summary(for_display(self))

    def _repr_html_(self) -> str | None:
        if not pd.get_option("display.notebook_repr_html"):
            return None
        # The classes keep MathJax from pairing the dollar signs of two names.
        return self._shown().to_html(border=0, classes=["tex2jax_ignore", "mathjax_ignore"])

    def _with_formats(self, options: dict[str, Any]) -> dict[str, Any]:
        """Add formatters to the options of a pandas writer, unless the user has chosen a format.

        If one number needs an exponent, pandas gives one to its whole column. These formatters do
        not.
        """
        has_format = "formatters" in options or "float_format" in options
        if has_format or pd.get_option("display.float_format"):
            return options
        precision = pd.get_option("display.precision")
        float_columns = pd.DataFrame(self).select_dtypes("floating")
        formatters = {
            name: column_format(column.dropna(), precision)
            for name, column in float_columns.items()
        }

        def format_alone(number: float) -> str:  # for a column that also holds text
            write = column_format([number], precision)
            return write(number)

        return options | {"formatters": formatters, "float_format": format_alone}

    def to_string(self, *args: Any, **options: Any) -> Any:
        """Call pandas' method, with exponents only on the numbers that need them."""
        return pd.DataFrame(self).to_string(*args, **self._with_formats(options))

    def to_html(self, *args: Any, **options: Any) -> Any:
        """Call pandas' method, with exponents only on the numbers that need them."""
        return pd.DataFrame(self).to_html(*args, **self._with_formats(options))

    def to_latex(  # type: ignore[override]
        self,
        buf: str | Path | TextIO | None = None,
        *,
        columns: Sequence[str] | None = None,
        caption: str | None = None,
        label: str | None = None,
        **options: Any,
    ) -> str | None:
        """Typeset a table that needs no package, and return it or write it to ``buf``.

        Parameters
        ----------
        buf : path or file, optional
            Where to write it.
        columns : list of str, optional
            Those to show beside each value and its interval. The default is "ess" and "r_hat" for
            one fit, and none for several.
        caption, label : str, optional
            Either puts the ``tabular`` in a ``table``. They are TeX, and are left as they are.
        **options
            With any other, or without the median and its interval, this is pandas' own method.
        """
        if options or not can_typeset(self):
            return pd.DataFrame(self).to_latex(
                buf, columns=columns, caption=caption, label=label, **self._with_formats(options)
            )
        text = table_as_latex(self, columns, caption, label)
        if buf is None:
            return text
        if hasattr(buf, "write"):
            buf.write(text)
        else:
            Path(buf).write_text(text, encoding="utf-8")
        return None


def table_of(
    fit: Fit, rows: dict[str, dict[str, Any]], taken_at: dict[str, dict[str, float]]
) -> Summary:
    """Tabulate the rows, which are by label, and add their units and pivots.

    ``rows`` maps each label to that row's entries, by column, and every row has a "note".
    ``taken_at`` gives, for the label of a value at a pivot, the covariates there.
    """
    records = []
    for label, row in rows.items():
        record = {column: value for column, value in row.items() if column != "note"}
        record["unit"] = label_unit(fit, label, False)  # as plain text, and not TeX
        record["note"] = row["note"]
        record["pivot"] = pivot_text(fit.table, taken_at.get(label, {}), tex=False)
        records.append(record)
    summary = Summary(records, pd.Index(rows, name="parameter"))
    empty = [column for column in ("unit", "note", "pivot") if (summary[column] == "").all()]
    summary = summary.drop(columns=empty)
    notes = {label: row["note"] for label, row in rows.items()}
    summary.attrs = {"tex": wording_of(fit, notes, taken_at)}
    return summary


def side_by_side(summaries: dict[str, Summary]) -> Summary:
    """Join the summaries of several fits, each under its heading."""
    together = Summary(pd.concat(summaries, axis=1))
    wordings = {str(heading): summary.attrs["tex"] for heading, summary in summaries.items()}
    together.attrs = {"tex": joined(wordings)}
    first = next(iter(summaries.values()))
    if "prob" in first.attrs:
        together.attrs["prob"] = first.attrs["prob"]
    return together
