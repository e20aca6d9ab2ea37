"""Write a summary as a LaTeX table, with as many digits as its errors justify."""

import math
from collections.abc import Sequence

import pandas as pd

from pymc_lrgs.fitted.digits import number_as_tex, rounded_to, with_numbers_as_tex
from pymc_lrgs.fitted.markup import as_latex, protected
from pymc_lrgs.fitted.reported import BOUNDED, FIXED, FOOTNOTES, VOIDS_A_LIMIT
from pymc_lrgs.results.wording import NO_WORDING, Wording

_HEADINGS = {"ess": "ESS", "r_hat": r"$\hat{R}$", "upper_95": "95th percentile"}
_MARKS = (r"\dagger", r"\ddagger", r"\ast", r"\S", r"\P", r"\|")
_ONE_FIT = "Median and 68% interval"
Row = dict[str, object]  # one parameter in one fit, by column


def _text(row: Row, column: str) -> str:
    return value if isinstance(value := row.get(column), str) else ""


def _numbers(row: Row, *columns: str) -> list[float]:
    values = (row.get(column) for column in columns)
    return [value if isinstance(value, int | float) else math.nan for value in values]


def _is_present(row: Row) -> bool:
    return not math.isnan(*_numbers(row, "median"))


def _flags(row: Row) -> list[str]:
    return [flag.strip() for flag in _text(row, "flag").split(";")]


def _markup(row: Row, column: str, wording: Wording) -> str:
    """Give a cell of text as the summary worded it, or else as the user did."""
    text = _text(row, column)
    edited = with_numbers_as_tex(protected(text)) if column == "note" else protected(text)
    return wording["cells"].get(column, {}).get(text, edited)


def _value(row: Row) -> str:
    """Typeset a parameter as a median with its interval, an upper limit or a single number."""
    median, lower, upper, bound = _numbers(row, "median", "lower", "upper", "upper_95")
    flags, sides = _flags(row), (median - lower, upper - median)
    # A limit under overstated errors is an artefact of them.
    if math.isnan(median) or (BOUNDED in flags and any(f in flags for f in VOIDS_A_LIMIT)):
        return "--"
    if BOUNDED in flags and not math.isnan(bound):
        (digits,), factor = rounded_to(bound, bound)
        return rf"$< {digits}{factor}$ (95\%)"
    if FIXED in flags or not (errors := [side for side in sides if side > 0]):
        return number_as_tex(float(f"{median:.6g}"))
    (digits, minus, plus), factor = rounded_to(min(errors), median, *sides)
    text = rf"{digits} \pm {plus}" if minus == plus else f"{digits}^{{+{plus}}}_{{-{minus}}}"
    return rf"$\left({text}\right){factor}$" if factor else f"${text}$"


def _cell(row: Row, column: str, wording: Wording) -> str:
    if isinstance(row.get(column), str):
        return as_latex(_markup(row, column, wording))
    value, lower, upper = _numbers(row, column, "lower", "upper")
    if not math.isfinite(value):
        return "--" if math.isnan(value) else rf"${'-' * (value < 0)}\infty$"
    if column in ("ess", "r_hat"):
        return f"{value:.0f}" if column == "ess" else f"{value:.3f}"
    error = (upper - lower) / 2 if upper > lower else abs(value) / 100 or 1.0
    (digits,), factor = rounded_to(error, value)
    return f"${digits}{factor}$"


def _fits(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split a table into its fits, each under its heading."""
    if not isinstance(table.columns, pd.MultiIndex):
        return {_ONE_FIT: table}
    return {str(key): table[key] for key in table.columns.unique(0)}


def can_typeset(table: pd.DataFrame) -> bool:
    needed, fits = {"median", "lower", "upper"}, _fits(table).values()
    return table.columns.is_unique and all(needed <= set(fit.columns) for fit in fits)


def _statement(heading: str, texts: dict[str, str], fits: list[str]) -> str:
    """Say something once if it holds for all the fits, and otherwise for each that has it."""
    own = {key: texts.get(key, texts.get("", "")) for key in fits}
    if len(set(own.values())) == 1:
        text = own[fits[0]]
    else:
        text = "; ".join(f"{text} ({protected(key)})" for key, text in own.items() if text)
    return f"{heading}: {text}." if text else ""


def _pivots(
    lines: list[list[Row]], fits: list[str], wording: Wording
) -> tuple[dict[int, str], list[str]]:
    """Give each pivot once: in the only line that uses it, if it is one number, or else in a note.

    The results are the words that refer to it, by line, and the notes.
    """
    pivots: list[tuple[dict[str, str], list[int]]] = []  # its text by fit, and its lines
    for i, rows in enumerate(lines):
        texts = (_markup(row, "pivot", wording) for row in rows)
        if not (own := {key: text for key, text in zip(fits, texts, strict=True) if text}):
            continue
        for known, users in pivots:
            if all(known.get(key, text) == text for key, text in own.items()):
                known.update(own)
                users.append(i)
                break
        else:
            pivots.append((own, [i]))
    endings, noted = {}, []
    for known, users in pivots:
        text, *others = set(known.values())
        if len(users) == 1 and not others and text.count(" = ") == 1:
            endings[users[0]] = f"at {text}"
        else:
            noted.append((known, users))
    notes = []
    for k, (known, users) in enumerate(noted, start=1):
        number = f" {k}" * (len(noted) > 1)
        endings |= dict.fromkeys(users, f"at pivot{number}")
        notes.append(_statement(f"Pivot{number}", known, fits))
    return endings, notes


def _marks(lines: list[list[Row]]) -> dict[str, str]:
    """Give a mark to each flag that has a footnote. Once they run out they are doubled."""
    raised = {flag for rows in lines for row in rows for flag in _flags(row)}
    flags = [flag for flag in FOOTNOTES if flag in raised]
    return {
        flag: f"{{{_MARKS[i % len(_MARKS)]}}}" * (1 + i // len(_MARKS))
        for i, flag in enumerate(flags)
    }


def _line(
    name: str, at: str, rows: list[Row], columns: list[str], marks: dict[str, str], wording: Wording
) -> str:
    """Typeset one parameter. A pivot, note or unit goes with its name if all the fits share it."""
    present = list(filter(_is_present, rows))
    notes, units = ({_markup(row, c, wording) for row in present} for c in ("note", "unit"))
    one_pivot = all(_text(row, "pivot") for row in present)
    name += f" {at}" if at and one_pivot else ""
    # The note of a fixed value says how well it fits, and so belongs with it.
    one_note = len(notes) == 1 and not all(FIXED in _flags(row) for row in present)
    for shared, texts, form in ((one_note, notes, " ({})"), (len(units) == 1, units, " [{}]")):
        name += form.format(*texts) if shared and any(texts) else ""
    cells = [as_latex(name)]
    for row in rows:
        unit = _markup(row, "unit", wording) * (len(units) > 1)
        remarks = [
            FIXED if FIXED in _flags(row) else "",
            at if _text(row, "pivot") and not one_pivot else "",
            "" if one_note else _markup(row, "note", wording),
        ]
        remark = "; ".join(filter(None, remarks))
        after = as_latex(f" [{unit}]" * bool(unit) + f" ({remark})" * bool(remark))
        flags = ",".join(mark for flag, mark in marks.items() if flag in _flags(row))
        cells.append(_value(row) + rf"\,$^{{{flags}}}$" * bool(flags) + after)
        cells += [_cell(row, column, wording) for column in columns]
    return " & ".join(cells) + r" \\[2pt]"


def _with_notes(tabular: list[str], notes: list[str]) -> list[str]:
    """Set notes under a table, as paragraphs of its own width."""
    if not notes:
        return tabular
    return [
        r"{\sbox0{%",
        *tabular[:-1],
        tabular[-1] + "}%",
        r"\begin{minipage}{\wd0}",
        r"\usebox0\par\smallskip\footnotesize\raggedright",
        *(rf"{note}\par" for note in notes),
        r"\end{minipage}}",
    ]


def table_as_latex(
    table: pd.DataFrame, columns: Sequence[str] | None, caption: str | None, label: str | None
) -> str:
    fits, wording = _fits(table), table.attrs.get("tex", NO_WORDING)
    known = list(dict.fromkeys(column for fit in fits.values() for column in fit.columns))
    if columns is None:
        columns = [name for name in ("ess", "r_hat") if name in known and len(fits) == 1]
    for name in set(columns) - set(known):
        raise ValueError(f"columns: the table has no {name!r}. It has {known}.")
    more = [name for name in columns if name != "median"]
    by_fit = (fit.to_dict("records") for fit in fits.values())
    by_line: list[list[Row]] = list(map(list, zip(*by_fit, strict=True)))
    marks, (endings, pivots) = _marks(by_line), _pivots(by_line, list(fits), wording)
    more_headings = [_HEADINGS.get(name, name) for name in more]
    headings = [as_latex(heading) for key in fits for heading in (key, *more_headings)]
    lines = [rf"\begin{{tabular}}{{l{('c' + 'r' * len(more)) * len(fits)}}}", r"\hline"]
    lines += [r"\noalign{\smallskip}", " & ".join(["Parameter", *headings]) + r" \\"]
    lines += [r"\hline", r"\noalign{\smallskip}"]
    for i, (name, rows) in enumerate(zip(table.index, by_line, strict=True)):
        title = (wording["titles"].get(name) or [protected(name)])[0]
        lines.append(_line(title, endings.get(i, ""), rows, more, marks, wording))
    about = [_statement(heading, texts, list(fits)) for heading, texts in wording["about"].items()]
    intervals = "Values are medians with 68% intervals." * (_ONE_FIT not in fits)
    notes = [" ".join(filter(None, [*about, *pivots, intervals]))]
    notes += [f"$^{{{mark}}}$ {with_numbers_as_tex(FOOTNOTES[f])}" for f, mark in marks.items()]
    lines = _with_notes([*lines, r"\hline", r"\end{tabular}"], [as_latex(n) for n in notes if n])
    given = {"caption": caption, "label": label}
    if above := [rf"\{command}{{{text}}}" for command, text in given.items() if text is not None]:
        lines = [r"\begin{table}", r"\centering", *above, *lines, r"\end{table}"]
    return "\n".join([*lines, ""])
