"""Write a summary as a LaTeX table, with as many digits as its errors justify."""

import math
from typing import Any

import pandas as pd

from .flags import BOUNDED, FIXED, FOOTNOTES, OVERSTATED

COLUMNS = ("median", "lower", "upper", "upper_95", "ess", "r_hat", "flag")
_MARKS = (r"\dagger", r"\ddagger", r"\ast", r"\S")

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
    if BOUNDED in row["flag"]:
        (bound,), factor = _digits(row["upper_95"], row["upper_95"])
        return rf"$< {bound}{factor}$ (95\%)"
    if FIXED in row["flag"] or not min(below, above) > 0:
        return f"{row['median']:.6g} (fixed)"
    (median, minus, plus), factor = _digits(min(below, above), row["median"], below, above)
    text = rf"{median} \pm {plus}" if minus == plus else f"{median}^{{+{plus}}}_{{-{minus}}}"
    return rf"$\left({text}\right){factor}$" if factor else f"${text}$"


def table_as_latex(table: pd.DataFrame) -> str:
    lines = [r"\begin{tabular}{lcrr}", r"\hline"]
    lines += [r"Parameter & Median and 68\% interval & ESS & $\hat{R}$ \\", r"\hline"]
    raised = [flag for flag in FOOTNOTES if table["flag"].str.contains(flag).any()]
    marks = dict(zip(raised, _MARKS, strict=False))
    for label, row in table.iterrows():
        name = f"{label} at {row['pivot']}" if row.get("pivot") else str(label)
        name += f" ({row['note']})" if row.get("note") else ""
        own = "".join(mark for flag, mark in marks.items() if flag in row["flag"])
        checks = ["--"] * 2 if pd.isna(row["ess"]) else [f"{row['ess']:.0f}", f"{row['r_hat']:.3f}"]
        cells = [name.translate(_ESCAPES) + f"$^{{{own}}}$" * bool(own), _value(row), *checks]
        lines.append(" & ".join(cells) + r" \\")
    lines.append(r"\hline")
    for flag, mark in marks.items():
        lines.append(rf"\multicolumn{{4}}{{l}}{{$^{{{mark}}}$ {FOOTNOTES[flag]}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])
