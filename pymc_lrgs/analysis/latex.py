"""Write a summary as a LaTeX table, with as many digits as its errors justify."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .reported import BOUNDED, FIXED, FOOTNOTES, VOIDS_A_LIMIT

_HEADINGS = {"ess": "ESS", "r_hat": r"$\hat{R}$", "upper_95": "95th percentile"}
_MARKS = (r"\dagger", r"\ddagger", r"\ast", r"\S", r"\P", r"\|")
_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def _escaped(text: object) -> str:
    """Escape TeX's special characters, except between dollar signs, which hold TeX already."""
    return re.sub(r"\$[^$]+\$|.", lambda match: _ESCAPES.get(match[0], match[0]), str(text))


def shortest(number: float) -> str:
    """Write a number plainly, or with an exponent if it is large and that is shorter."""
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
    """Count the decimal places that show two digits of this error."""
    return 1 - int(f"{error:.1e}".split("e")[1])


def _digits(error: float, *numbers: float) -> tuple[list[str], str]:
    """Round the numbers to suit the error. Give them, and any power of ten taken out of them."""
    decimals, largest = decimals_for(error), max(map(abs, numbers))
    power = math.floor(math.log10(largest)) if largest else 0
    if decimals >= 0 and power > -4:
        power = 0
    places = max(decimals + power, 0)
    texts = [f"{round(number / 10.0**power, places) + 0.0:.{places}f}" for number in numbers]
    return texts, rf" \times 10^{{{power}}}" if power else ""


def _value(row: pd.Series) -> str:
    """Typeset a parameter as a median with its interval, an upper limit or a fixed value."""
    below, above = row["median"] - row["lower"], row["upper"] - row["median"]
    flag = _text(row, "flag")
    # A limit under overstated errors is an artefact of them.
    if pd.isna(row["median"]) or (BOUNDED in flag and any(f in flag for f in VOIDS_A_LIMIT)):
        return "--"
    if BOUNDED in flag and "upper_95" in row:
        (bound,), factor = _digits(row["upper_95"], row["upper_95"])
        return rf"$< {bound}{factor}$ (95\%)"
    if FIXED in flag or not min(below, above) > 0:
        return number_as_tex(float(f"{row['median']:.6g}")) + " (fixed)"
    (median, minus, plus), factor = _digits(min(below, above), row["median"], below, above)
    text = rf"{median} \pm {plus}" if minus == plus else f"{median}^{{+{plus}}}_{{-{minus}}}"
    return rf"$\left({text}\right){factor}$" if factor else f"${text}$"


def _fits(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split a table into its fits, each under its heading."""
    if not isinstance(table.columns, pd.MultiIndex):
        return {r"Median and 68\% interval": table}
    return {_escaped(key): table[key] for key in table.columns.unique(0)}


def can_typeset(table: pd.DataFrame) -> bool:
    return all({"median", "lower", "upper"} <= set(fit.columns) for fit in _fits(table).values())


def _text(row: pd.Series, column: str) -> str:
    return row[column] if isinstance(row.get(column), str) else ""


def _cell(row: pd.Series, column: str) -> str:
    value = row.get(column)
    if isinstance(value, str) or pd.isna(value):
        return _escaped(value) if isinstance(value, str) else "--"
    if column in ("ess", "r_hat"):
        return f"{value:.0f}" if column == "ess" else f"{value:.3f}"
    error = row["upper"] - row["lower"]
    (digits,), factor = _digits(error / 2 if error > 0 else abs(value) / 100 or 1.0, value)
    return f"${digits}{factor}$"


def _line(
    label: str, rows: list[pd.Series], columns: list[str], marks: dict[str, str], tex: dict
) -> str:
    """Typeset one parameter. A pivot, note or unit goes with its name if all the fits share it."""
    name, remarks = tex.get(label, str(label)), ["" for _ in rows]
    for column, form in (("pivot", " at {}"), ("note", " ({})"), ("unit", " [{}]")):
        texts = [_text(row, column) for row in rows]
        typeset = [form.format(tex.get(text, text)) * bool(text) for text in texts]
        if len({_text(row, column) for row in rows if not pd.isna(row["median"])}) == 1:
            name += max(typeset)
        else:
            remarks = [old + _escaped(new) for old, new in zip(remarks, typeset, strict=True)]
    cells = [_escaped(name)]
    for row, remark in zip(rows, remarks, strict=True):
        flags = "".join(mark for flag, mark in marks.items() if flag in _text(row, "flag"))
        cells.append(_value(row) + rf"\,$^{{{flags}}}$" * bool(flags) + remark)
        cells += [_cell(row, column) for column in columns]
    return " & ".join(cells) + r" \\[2pt]"


def table_as_latex(
    table: pd.DataFrame, columns: Sequence[str] | None, caption: str | None, label: str | None
) -> str:
    fits = _fits(table)
    known = list(dict.fromkeys(column for fit in fits.values() for column in fit.columns))
    if columns is None:
        columns = [name for name in ("ess", "r_hat") if name in known and len(fits) == 1]
    for name in set(columns) - set(known):
        raise ValueError(f"columns: the table has no {name!r}. It has {known}.")
    more = [name for name in columns if name != "median"]
    flags = "; ".join(str(flag) for fit in fits.values() for flag in fit.get("flag", []))
    marks = dict(zip((flag for flag in FOOTNOTES if flag in flags), _MARKS, strict=False))
    more_headings = [_HEADINGS.get(name, _escaped(name)) for name in more]
    headings = [heading for key in fits for heading in (key, *more_headings)]
    lines = [rf"\begin{{tabular}}{{l{('c' + 'r' * len(more)) * len(fits)}}}", r"\hline"]
    lines += [" & ".join(["Parameter", *headings]) + r" \\", r"\hline", r"\noalign{\smallskip}"]
    for i, name in enumerate(table.index):
        rows = [fit.iloc[i] for fit in fits.values()]
        lines.append(_line(name, rows, more, marks, table.attrs.get("tex", {})))
    lines.append(r"\hline")
    spanning = rf"\multicolumn{{{1 + len(headings)}}}{{l}}"
    lines += [rf"{spanning}{{$^{{{mark}}}$ {FOOTNOTES[flag]}}} \\" for flag, mark in marks.items()]
    lines.append(r"\end{tabular}")
    given = {"caption": caption, "label": label}
    if above := [rf"\{command}{{{text}}}" for command, text in given.items() if text is not None]:
        lines = [r"\begin{table}", r"\centering", *above, *lines, r"\end{table}"]
    return "\n".join([*lines, ""])
