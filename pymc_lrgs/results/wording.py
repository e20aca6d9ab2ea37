"""What a summary carries in its ``attrs``, to be typeset in place of its plain texts.

A summary's cells hold plain text, such as the unit "cm^2". Its *wording* maps each such text to
markup, in which a pair of dollar signs holds TeX. Looking markup up by text, and not by position,
stays right if the user cuts or edits the table.

Fits that stand side by side are known by their *headings*. A row's *brief* title, such as "Slope",
leaves it to a note under the table to name the variables. Its *full* title names them.
"""

from typing import TypedDict

from pymc_lrgs.fitted.digits import number_as_tex, shortest
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.fitted.names import label_unit, table_unit, title
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.results.row_titles import (
    fitted_variables,
    note_as_markup,
    reference_categories,
    row_titles,
)

ALL_FITS = ""  # stands for a fit's heading, where a text holds for every fit in the table
_FIT = "Fit"  # the topic that says which variables were fitted against which


class Wording(TypedDict):
    """The markup for one summary, which may hold several fits."""

    titles: dict[str, list[str]]  # by a row's label, best first
    full_titles: dict[str, list[str]]  # likewise, with every variable named
    cells: dict[str, dict[str, str]]  # by column, and then by the cell's plain text
    about: dict[str, dict[str, str]]  # notes on a whole fit: by topic, and then by its heading


NO_WORDING = Wording(titles={}, full_titles={}, cells={}, about={})


def pivot_text(table: Table, pivot: dict[str, float], tex: bool) -> str:
    """Write a pivot as in "kT = 5 keV, z = 0.1", as markup or as plain text."""
    texts = []
    for covariate, value in pivot.items():
        name = title(table, covariate) if tex else covariate
        number = number_as_tex(value) if tex else shortest(value)
        unit = table_unit(table, covariate, tex)
        texts.append(f"{name} = {number} {unit}".strip())
    return ", ".join(texts)


def wording_of(fit: Fit, notes: dict[str, str], taken_at: dict[str, dict[str, float]]) -> Wording:
    """Word the summary of one fit.

    ``notes`` has every row's note, by label. ``taken_at`` has, for each row that is reported at a
    pivot, the value of each covariate there.
    """
    table = fit.table
    units = {label_unit(fit, label, False): label_unit(fit, label, True) for label in notes}
    pivots = {
        pivot_text(table, pivot, tex=False): pivot_text(table, pivot, tex=True)
        for pivot in taken_at.values()
    }
    return Wording(
        titles={label: row_titles(fit, label, notes, brief=True) for label in notes},
        full_titles={label: row_titles(fit, label, notes, brief=False) for label in notes},
        cells={
            "unit": units,
            "pivot": pivots,
            "note": {note: note_as_markup(fit, note) for note in set(notes.values())},
        },
        about={
            _FIT: {ALL_FITS: fitted_variables(table)},
            "Reference": {ALL_FITS: reference_categories(table)},
        },
    )


def joined(fits: dict[str, Wording]) -> Wording:
    """Word fits that stand side by side. A row keeps the titles on which all its fits agree."""
    wordings = list(fits.values())
    about = _joined_about(fits)
    titles = {}
    for label in dict.fromkeys(label for wording in wordings for label in wording["titles"]):
        with_row = [wording for wording in wordings if label in wording["titles"]]
        brief = _in_all([wording["titles"][label] for wording in with_row])
        full = _in_all([wording["full_titles"][label] for wording in with_row])
        # A brief title leaves the variables to the note, so it is best only if one note serves all.
        titles[label] = brief + full if ALL_FITS in about[_FIT] else full + brief
    return Wording(titles=titles, full_titles={}, cells=_joined_cells(wordings), about=about)


def _in_all(choices: list[list[str]]) -> list[str]:
    """Give the texts that are in every list, in the order of the first."""
    return [text for text in choices[0] if all(text in other for other in choices)]


def _joined_about(fits: dict[str, Wording]) -> dict[str, dict[str, str]]:
    """Keep one text on a topic if the fits agree, and else one for each fit."""
    first = next(iter(fits.values()))
    about = {}
    for topic in first["about"]:
        by_fit = {
            heading: wording["about"][topic].get(ALL_FITS, "") for heading, wording in fits.items()
        }
        distinct = set(by_fit.values())
        about[topic] = {ALL_FITS: distinct.pop()} if len(distinct) == 1 else by_fit
    return about


def _joined_cells(wordings: list[Wording]) -> dict[str, dict[str, str]]:
    """Merge the cells' markup. A text that two fits typeset differently is left as it is."""
    cells: dict[str, dict[str, str]] = {}
    for wording in wordings:
        for column, markups in wording["cells"].items():
            merged = cells.setdefault(column, {})
            for text, markup in markups.items():
                agrees = merged.get(text, markup) == markup
                merged[text] = markup if agrees else protected(text)
    return cells
