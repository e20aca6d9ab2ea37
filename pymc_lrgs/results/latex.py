"""Lay a summary out as a LaTeX table, with its notes. latex_cells.py writes the numbers.

The table has one *line* for each parameter, which holds an estimate from each fit. A fit is known
by its *heading*. Whatever holds for all the fits, such as a unit or a pivot, is said only once.

An *estimate* is a dict of one fit's columns for one parameter, such as "median", "flag" and "note".
A *flag* is a short remark on an estimate, such as "fixed" or "coarse grid". ``FOOTNOTES`` has a
sentence for some of the flags. A *pivot* is the x at which a value is reported.

``markup_in(estimate, column, wording)`` gives one cell as markup, and `as_latex` turns markup into
LaTeX. ``wording`` holds the markup to print in place of the summary's plain text:

- ``wording["titles"][label]`` lists a parameter's titles, with the best first.
- ``wording["about"][topic][heading]`` is a note on a whole fit. The heading ``ALL_FITS`` means that
  it holds for every fit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from pymc_lrgs.fitted.digits import with_numbers_as_tex
from pymc_lrgs.fitted.flags import FIXED, FOOTNOTES
from pymc_lrgs.fitted.markup import as_latex, protected
from pymc_lrgs.results.latex_cells import (
    Estimate,
    flags_of,
    markup_in,
    number_in,
    other_cell,
    text_in,
    value_cell,
)
from pymc_lrgs.results.wording import ALL_FITS, NO_WORDING, Wording

Line = list[Estimate]  # by fit

_COLUMN_HEADINGS = {"ess": "ESS", "r_hat": r"$\hat{R}$", "upper_95": "95th percentile"}
_FOOTNOTE_MARKS = (r"\dagger", r"\ddagger", r"\ast", r"\S", r"\P", r"\|")
_ONE_SIGMA = 0.68  # as it is printed


def can_typeset(table: pd.DataFrame) -> bool:
    """Say whether every fit still has its medians and intervals."""
    needed = {"median", "lower", "upper"}
    fits = _split_by_fit(table)
    return table.columns.is_unique and all(needed <= set(fit.columns) for fit in fits.values())


def table_as_latex(
    table: pd.DataFrame, columns: Sequence[str] | None, caption: str | None, label: str | None
) -> str:
    """Typeset a summary. The arguments are those of `Summary.to_latex`."""
    fits = _split_by_fit(table)
    headings = list(fits)
    wording = table.attrs.get("tex", NO_WORDING)
    further_columns = _further_columns(fits, columns)
    estimates_by_fit = [fit.to_dict("records") for fit in fits.values()]
    lines: list[Line] = [list(line) for line in zip(*estimates_by_fit, strict=True)]
    marks = _footnote_marks(lines)
    at_pivot, remarks = _word_pivots(lines, headings, wording)

    tabular = _head(headings, further_columns)
    for i, (name, line) in enumerate(zip(table.index, lines, strict=True)):
        titles = wording["titles"].get(name)
        title = titles[0] if titles else protected(name)
        tabular.append(_line(title, at_pivot.get(i, ""), line, further_columns, marks, wording))
    tabular += [r"\hline", r"\end{tabular}"]

    if isinstance(table.columns, pd.MultiIndex):  # the headings then name the fits
        remarks.append(f"Values are medians with {_interval(table)}s.")
    tex = _with_notes(tabular, _notes(headings, remarks, marks, wording))
    tex = _with_caption(tex, caption, label)
    return "\n".join(tex) + "\n"


def _interval(table: pd.DataFrame) -> str:
    """Write "68% interval", or only "interval" if pandas has dropped the table's attributes."""
    if not table.attrs:
        return "interval"
    return f"{100 * table.attrs.get('prob', _ONE_SIGMA):.6g}% interval"


def _split_by_fit(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split a table into its fits, by heading."""
    if not isinstance(table.columns, pd.MultiIndex):
        return {f"Median and {_interval(table)}": table}
    return {str(heading): table[heading] for heading in table.columns.unique(0)}


def _further_columns(fits: dict[str, pd.DataFrame], columns: Sequence[str] | None) -> list[str]:
    """Choose the columns to show beside each value and its interval."""
    known = list(dict.fromkeys(column for fit in fits.values() for column in fit.columns))
    if columns is None:
        defaults = ["ess", "r_hat"] if len(fits) == 1 else []
        return [column for column in defaults if column in known]
    for column in columns:
        if column not in known:
            raise ValueError(f"columns: the table has no {column!r}. It has {known}.")
    return [column for column in columns if column != "median"]


def _head(headings: list[str], further_columns: list[str]) -> list[str]:
    """Open the ``tabular``, and write its headings."""
    alignment = "l"
    cells = ["Parameter"]
    for heading in headings:
        alignment += "c" + "r" * len(further_columns)
        cells.append(as_latex(heading))
        cells += [as_latex(_COLUMN_HEADINGS.get(column, column)) for column in further_columns]
    return [
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\hline",
        r"\noalign{\smallskip}",
        " & ".join(cells) + r" \\",
        r"\hline",
        r"\noalign{\smallskip}",
    ]


def _line(
    title: str,
    at_pivot: str,
    line: Line,
    further_columns: list[str],
    marks: dict[str, str],
    wording: Wording,
) -> str:
    """Typeset one parameter.

    A pivot, note or unit goes with its title if all the fits share it, and else with each value.
    ``at_pivot`` is the phrase for this line's pivot, such as "at kT = 5 keV". ``marks`` has the
    footnote mark of each flag.
    """
    present = [estimate for estimate in line if not math.isnan(number_in(estimate, "median"))]
    notes = [markup_in(estimate, "note", wording) for estimate in present]
    units = [markup_in(estimate, "unit", wording) for estimate in present]
    pivot_is_shared = all(text_in(estimate, "pivot") for estimate in present)
    # The note of a fixed value says how well it fits, and so belongs with the value.
    all_fixed = all(FIXED in flags_of(estimate) for estimate in present)
    note_is_shared = len(set(notes)) == 1 and not all_fixed
    units_differ = len(set(units)) > 1

    if pivot_is_shared and at_pivot:
        title += f" {at_pivot}"
    if note_is_shared and notes[0]:
        title += f" ({notes[0]})"
    if any(units) and not units_differ:
        title += f" [{units[0]}]"

    cells = [as_latex(title)]
    for estimate in line:
        remarks = []
        if FIXED in flags_of(estimate):
            remarks.append(FIXED)
        if not pivot_is_shared and text_in(estimate, "pivot"):
            remarks.append(at_pivot)
        if not note_is_shared:
            remarks.append(markup_in(estimate, "note", wording))
        unit = markup_in(estimate, "unit", wording) if units_differ else ""
        cells.append(_annotated_value(estimate, marks, unit, remarks))
        cells += [other_cell(estimate, column, wording) for column in further_columns]
    return " & ".join(cells) + r" \\[2pt]"


def _annotated_value(
    estimate: Estimate, marks: dict[str, str], unit: str, remarks: list[str]
) -> str:
    """Typeset a value, and then its footnote marks, its unit and the remarks on it."""
    tex = value_cell(estimate)
    superscript = ",".join(mark for flag, mark in marks.items() if flag in flags_of(estimate))
    if superscript:
        tex += rf"\,$^{{{superscript}}}$"
    after = f" [{unit}]" if unit else ""
    if any(remarks):
        after += f" ({'; '.join(filter(None, remarks))})"
    return tex + as_latex(after)


class _Pivot(NamedTuple):
    texts: dict[str, str]  # by the fit's heading
    lines: list[int]  # the lines whose values are reported at this pivot


def _distinct_pivots(lines: list[Line], headings: list[str], wording: Wording) -> list[_Pivot]:
    """Collect the lines' pivots. Two are the same if they agree in each fit that has both."""
    pivots: list[_Pivot] = []
    for i, line in enumerate(lines):
        markups = [markup_in(estimate, "pivot", wording) for estimate in line]
        texts = {heading: text for heading, text in zip(headings, markups, strict=True) if text}
        if not texts:
            continue
        for pivot in pivots:
            if all(pivot.texts.get(heading, text) == text for heading, text in texts.items()):
                pivot.texts.update(texts)
                pivot.lines.append(i)
                break
        else:
            pivots.append(_Pivot(texts, [i]))
    return pivots


def _word_pivots(
    lines: list[Line], headings: list[str], wording: Wording
) -> tuple[dict[int, str], list[str]]:
    """Decide where each pivot is printed, so that it is printed only once.

    A pivot goes in a line ("at kT = 5") if only that line uses it, it has one covariate, and all
    fits agree on it. Any other goes in a note, to which its lines refer ("at pivot 2"). Returns
    those phrases by the index of the line, and the notes.
    """
    at_pivot = {}
    in_notes = []
    for pivot in _distinct_pivots(lines, headings, wording):
        text, *other_texts = set(pivot.texts.values())
        # A pivot's text has one "name = value" for each covariate.
        is_one_number = not other_texts and text.count(" = ") == 1
        if is_one_number and len(pivot.lines) == 1:
            at_pivot[pivot.lines[0]] = f"at {text}"
        else:
            in_notes.append(pivot)
    notes = []
    for k, pivot in enumerate(in_notes, start=1):
        number = f" {k}" if len(in_notes) > 1 else ""
        for i in pivot.lines:
            at_pivot[i] = f"at pivot{number}"
        notes.append(_statement(f"Pivot{number}", pivot.texts, headings))
    return at_pivot, notes


def _statement(topic: str, texts: dict[str, str], headings: list[str]) -> str:
    """Write "Topic: text." if all fits have one text, and else "Topic: a (fit 1); b (fit 2)."

    ``texts`` are by heading. The result is empty if no fit has a text.
    """
    common = texts.get(ALL_FITS, "")
    by_fit = {heading: texts.get(heading, common) for heading in headings}
    if len(set(by_fit.values())) == 1:
        statement = by_fit[headings[0]]
    else:
        statement = "; ".join(
            f"{text} ({protected(heading)})" for heading, text in by_fit.items() if text
        )
    return f"{topic}: {statement}." if statement else ""


def _footnote_marks(lines: list[Line]) -> dict[str, str]:
    """Give a mark to each raised flag that has a footnote. After six, marks are doubled."""
    raised = {flag for line in lines for estimate in line for flag in flags_of(estimate)}
    marks = {}
    for i, flag in enumerate(flag for flag in FOOTNOTES if flag in raised):
        rounds, which = divmod(i, len(_FOOTNOTE_MARKS))
        marks[flag] = f"{{{_FOOTNOTE_MARKS[which]}}}" * (1 + rounds)
    return marks


def _notes(
    headings: list[str], remarks: list[str], marks: dict[str, str], wording: Wording
) -> list[str]:
    """Write the paragraphs under the table: one on the fits, and then one for each footnote."""
    sentences = [_statement(topic, texts, headings) for topic, texts in wording["about"].items()]
    sentences += remarks
    paragraphs = [" ".join(filter(None, sentences))]
    for flag, mark in marks.items():
        paragraphs.append(f"$^{{{mark}}}$ {with_numbers_as_tex(FOOTNOTES[flag])}")
    return [as_latex(paragraph) for paragraph in paragraphs if paragraph]


def _with_notes(tabular: list[str], notes: list[str]) -> list[str]:
    """Set notes under a table, as paragraphs of its own width. Box 0 measures that width."""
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


def _with_caption(tex: list[str], caption: str | None, label: str | None) -> list[str]:
    """Put it in a floating ``table``, if it has a caption or a label."""
    above = []
    if caption is not None:
        above.append(rf"\caption{{{caption}}}")
    if label is not None:
        above.append(rf"\label{{{label}}}")
    if not above:
        return tex
    return [r"\begin{table}", r"\centering", *above, *tex, r"\end{table}"]
