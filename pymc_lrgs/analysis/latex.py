"""Write a summary as a LaTeX table, with as many digits as its errors justify."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .flags import BOUNDED, FIXED, FOOTNOTES, OVERSTATED

_VALUE = ("median", "lower", "upper")
_HEADINGS = {"ess": "ESS", "r_hat": r"$\hat{R}$", "upper_95": "95th percentile"}
_MARKS = (r"\dagger", r"\ddagger", r"\ast", r"\S", r"\P")

_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def _escaped(text: Any) -> str:
    """What stands between dollar signs is TeX already."""
    pieces = re.split(r"(\$[^$]+\$)", str(text))
    return "".join(piece if i % 2 else piece.translate(_ESCAPES) for i, piece in enumerate(pieces))


def shortest(number: float) -> str:
    plain = f"{number:.12g}"
    if abs(number) < 1e5:
        return plain
    return min(plain, np.format_float_scientific(float(plain), trim="-"), key=len)


def number_as_tex(number: float) -> str:
    digits, _, power = shortest(number).partition("e")
    if not power:
        return digits if number >= 0 else f"${digits}$"
    return "$" + rf"{digits} \times " * (digits != "1") + f"10^{{{int(power)}}}$"


def decimals_for(error: float) -> int:
    """Decimal places that show two digits of this error."""
    return 1 - int(f"{error:.1e}".split("e")[1])


def _digits(error: float, *numbers: float) -> tuple[list[str], str]:
    """The numbers rounded alike, and the power of ten taken out of them, if any."""
    decimals, largest = decimals_for(error), max(map(abs, numbers))
    power = math.floor(math.log10(largest)) if largest else 0
    if decimals >= 0 and power > -4:
        power = 0
    places = max(decimals + power, 0)
    texts = [f"{round(number / 10.0**power, places) + 0.0:.{places}f}" for number in numbers]
    return texts, rf" \times 10^{{{power}}}" if power else ""


def _value(row: Any) -> str:
    below, above = row["median"] - row["lower"], row["upper"] - row["median"]
    if BOUNDED in row["flag"] and OVERSTATED in row["flag"]:
        return "--"  # the limit is an artefact of the errors
    if BOUNDED in row["flag"] and "upper_95" in row:
        (bound,), factor = _digits(row["upper_95"], row["upper_95"])
        return rf"$< {bound}{factor}$ (95\%)"
    if FIXED in row["flag"] or not min(below, above) > 0:
        return number_as_tex(float(f"{row['median']:.6g}")) + " (fixed)"
    (median, minus, plus), factor = _digits(min(below, above), row["median"], below, above)
    text = rf"{median} \pm {plus}" if minus == plus else f"{median}^{{+{plus}}}_{{-{minus}}}"
    return rf"$\left({text}\right){factor}$" if factor else f"${text}$"


def _fits(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    if not isinstance(table.columns, pd.MultiIndex):
        return {r"Median and 68\% interval": table}
    return {_escaped(key): table[key] for key in table.columns.unique(0)}


def can_typeset(table: pd.DataFrame) -> bool:
    return all(set(_VALUE) <= set(fit.columns) for fit in _fits(table).values())


def _text(row: Any, column: str) -> str:
    return row[column] if isinstance(row.get(column), str) else ""


def _cell(row: Any, column: str) -> str:
    value = row.get(column)
    if isinstance(value, str) or pd.isna(value):
        return _escaped(value) if isinstance(value, str) else "--"
    if column in ("ess", "r_hat"):
        return f"{value:.0f}" if column == "ess" else f"{value:.3f}"
    error = row["upper"] - row["lower"]
    (digits,), factor = _digits(error / 2 if error > 0 else abs(value) / 100 or 1.0, value)
    return f"${digits}{factor}$"


def _line(
    label: Any, rows: list[Any], columns: list[str], marks: dict[str, str], tex: dict[str, str]
) -> str:
    """What all fits say of a row goes with its name, and the rest with each value."""
    name, cells = tex.get(label, str(label)), ["" for _ in rows]
    for column, form in (("pivot", " at {}"), ("note", " ({})"), ("unit", " [{}]")):
        texts = [_text(row, column) for row in rows]
        own = {text for text, row in zip(texts, rows, strict=True) if not pd.isna(row["median"])}
        said = [form.format(tex.get(text, text)) * bool(text) for text in texts]
        if len(own) == 1:
            name += max(said)
        else:
            cells = [cell + _escaped(text) for cell, text in zip(cells, said, strict=True)]
    found = [_escaped(name)]
    for row, said_of_it in zip(rows, cells, strict=True):
        flags = "".join(mark for flag, mark in marks.items() if flag in _text(row, "flag"))
        value = "--" if pd.isna(row["median"]) else _value({**row, "flag": _text(row, "flag")})
        found += [
            value + rf"\,$^{{{flags}}}$" * bool(flags) + said_of_it,
            *(_cell(row, c) for c in columns),
        ]
    return " & ".join(found) + r" \\[2pt]"


def table_as_latex(
    table: pd.DataFrame, columns: Sequence[str] | None, caption: str | None, label: str | None
) -> str:
    fits = _fits(table)
    known = [column for fit in fits.values() for column in fit.columns]
    if columns is None:
        columns = [name for name in ("ess", "r_hat") if name in known and len(fits) == 1]
    for name in set(columns) - set(known):
        raise ValueError(
            f"columns: the table has no {name!r}. It has {list(dict.fromkeys(known))}."
        )
    more = [name for name in columns if name != "median"]
    flags = "; ".join(
        flag for fit in fits.values() for flag in fit.get("flag", []) if isinstance(flag, str)
    )
    marks = dict(zip((flag for flag in FOOTNOTES if flag in flags), _MARKS, strict=False))
    headings = [
        each for key in fits for each in (key, *(_HEADINGS.get(c, _escaped(c)) for c in more))
    ]
    lines = [rf"\begin{{tabular}}{{l{('c' + 'r' * len(more)) * len(fits)}}}", r"\hline"]
    lines += [" & ".join(["Parameter", *headings]) + r" \\", r"\hline", r"\noalign{\smallskip}"]
    for i, name in enumerate(table.index):
        rows = [fit.iloc[i] for fit in fits.values()]
        lines.append(_line(name, rows, more, marks, table.attrs.get("tex", {})))
    lines.append(r"\hline")
    for flag, mark in marks.items():
        lines.append(
            rf"\multicolumn{{{1 + len(headings)}}}{{l}}{{$^{{{mark}}}$ {FOOTNOTES[flag]}}} \\"
        )
    lines.append(r"\end{tabular}")
    if caption is not None or label is not None:
        given = {"caption": caption, "label": label}
        above = [rf"\{command}{{{text}}}" for command, text in given.items() if text is not None]
        lines = [r"\begin{table}", r"\centering", *above, *lines, r"\end{table}"]
    return "\n".join([*lines, ""])
