"""The DataFrame that ``summary`` returns, and the texts that go beside its numbers."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from ..data.dataset import Dataset
from .latex import can_typeset, number_as_tex, shortest, table_as_latex
from .names import parameter_title, parameter_unit, table_unit, title


class Summary(pd.DataFrame):
    """A DataFrame whose LaTeX is ready for a paper."""

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    def __repr__(self) -> str:
        """Print it in full, since pandas would leave out columns, and so perhaps a flag."""
        return pd.DataFrame(self).to_string()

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
                buf, columns=columns, caption=caption, label=label, **options
            )
        text = table_as_latex(self, columns, caption, label)
        if buf is None:
            return text
        if hasattr(buf, "write"):
            buf.write(text)
        else:
            Path(buf).write_text(text, encoding="utf-8")
        return None


def _pivot_text(dataset: Dataset, pivot: dict[str, float], tex: bool) -> str:
    texts = []
    for x, value in pivot.items():
        name, number = (title(dataset, x), number_as_tex(value)) if tex else (x, shortest(value))
        texts.append(f"{name} = {number} {table_unit(dataset, x, tex)}".strip())
    return ", ".join(texts)


def table_of(
    dataset: Dataset, rows: dict[str, dict[str, Any]], taken_at: dict[str, dict[str, float]]
) -> Summary:
    """Tabulate rows, each with its ``note`` last, and add their units and pivots."""
    # What is typeset in place of each plain text, so that a table that the user edits stays right.
    tex: dict[str, str] = {}
    lines = []
    for label, row in rows.items():
        unit, unit_tex = (parameter_unit(dataset, label, as_tex) for as_tex in (False, True))
        at, at_tex = (_pivot_text(dataset, taken_at.get(label, {}), t) for t in (False, True))
        tex |= {label: parameter_title(dataset, label), unit: unit_tex, at: at_tex}
        texts = {"unit": unit, "note": row["note"], "pivot": at}
        lines.append({key: value for key, value in row.items() if key != "note"} | texts)
    table = Summary(lines, pd.Index(rows, name="parameter"))
    table = table.drop(columns=[name for name in texts if (table[name] == "").all()])
    table.attrs = {"tex": tex}
    return table


def side_by_side(tables: dict[str, Summary]) -> Summary:
    together = Summary(pd.concat(tables, axis=1))
    together.attrs = {"tex": {k: v for one in tables.values() for k, v in one.attrs["tex"].items()}}
    return together
