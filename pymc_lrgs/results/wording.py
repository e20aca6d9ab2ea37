"""What a summary carries in its ``attrs``, to be typeset in place of its plain texts.

It is looked up by those texts, so that a table that the user cuts or edits stays right.
"""

from typing import TypedDict

from pymc_lrgs.fitted.digits import number_as_tex, shortest
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.fitted.names import parameter_unit, table_unit, title
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.results.row_titles import (
    fitted_variables,
    note_as_markup,
    reference_categories,
    row_titles,
)
from pymc_lrgs.spec import Spec


class Wording(TypedDict):
    """All of its values are markup."""

    titles: dict[str, list[str]]  # by label, best first
    full_titles: dict[str, list[str]]  # likewise, with every variable named
    cells: dict[str, dict[str, str]]  # by column and plain text
    # By heading, what holds for the whole fit; then by the fit's title, or "" if for all of them.
    about: dict[str, dict[str, str]]


NO_WORDING = Wording(titles={}, full_titles={}, cells={}, about={})
_FIT = "Fit"


def pivot_text(table: Table, pivot: dict[str, float], tex: bool) -> str:
    texts = []
    for x, value in pivot.items():
        name, number = (title(table, x), number_as_tex(value)) if tex else (x, shortest(value))
        texts.append(f"{name} = {number} {table_unit(table, x, tex)}".strip())
    return ", ".join(texts)


def wording_of(spec: Spec, notes: dict[str, str], taken_at: dict[str, dict[str, float]]) -> Wording:
    """Word the rows that have these notes, by label."""
    units = ([parameter_unit(spec, label, tex) for tex in (False, True)] for label in notes)
    pivots = (
        [pivot_text(spec.table, at, tex) for tex in (False, True)] for at in taken_at.values()
    )
    about = {_FIT: fitted_variables(spec), "Reference": reference_categories(spec.table)}
    return Wording(
        titles={label: row_titles(spec, label, notes, brief=True) for label in notes},
        full_titles={label: row_titles(spec, label, notes, brief=False) for label in notes},
        cells={
            "unit": {plain: tex for plain, tex in units},
            "pivot": {plain: tex for plain, tex in pivots},
            "note": {note: note_as_markup(spec, note) for note in set(notes.values())},
        },
        about={heading: {"": text} for heading, text in about.items()},
    )


def _agreed(choices: list[list[str]]) -> list[str]:
    return [text for text in choices[0] if all(text in other for other in choices)]


def joined(fits: dict[str, Wording]) -> Wording:
    """Word fits that stand side by side, with only what is true of every fit that has the row."""
    together = Wording(titles={}, full_titles={}, cells={}, about={})
    for heading in next(iter(fits.values()))["about"]:
        texts = {key: own["about"][heading].get("", "") for key, own in fits.items()}
        alike = set(texts.values())
        together["about"][heading] = {"": alike.pop()} if len(alike) == 1 else texts
    for label in {label: None for own in fits.values() for label in own["titles"]}:
        having = [own for own in fits.values() if label in own["titles"]]
        brief = _agreed([own["titles"][label] for own in having])
        full = _agreed([own["full_titles"][label] for own in having])
        together["titles"][label] = brief + full if "" in together["about"][_FIT] else full + brief
    for own in fits.values():
        for column, texts in own["cells"].items():
            known = together["cells"].setdefault(column, {})
            for plain, tex in texts.items():
                known[plain] = tex if known.get(plain, tex) == tex else protected(plain)
    return together
