"""What a paper calls each row of a summary, and what it says of the fit. All of it is markup.

A row has a label such as ``slope[y, x]``, and ``labels`` are those of all rows. A column of
categories is fitted against one *reference* category: ``metadata.references`` maps each other
category's name, such as ``type=late``, to the reference's. ``protected`` makes plain text into
markup, by escaping lone dollar signs.
"""

import re
from collections.abc import Collection

from pymc_lrgs.fitted.digits import with_numbers_as_tex
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.fitted.names import (
    category_of,
    filled_titles,
    label_title,
    split_label,
    table_unit,
    title,
    titles_from_parts,
)
from pymc_lrgs.inputs.table import Table

# Templates for the rows that belong to no part. {a} and {b} are the label's two variables.
_TITLES_OF_TRUE_VALUES = {
    "correlation": "Correlation of true {a} and {b}",
    "r_squared": "$R^2$ of true {a}",
    "orthogonal_slope": "Orthogonal slope[ of {y}][ on {x}]",
    "orthogonal_scatter": "Orthogonal scatter[ of {y}]",
}


def row_titles(fit: Fit, label: str, labels: Collection[str], brief: bool) -> list[str]:
    """List the titles that would be correct for ``label``, with the best first.

    Fits that stand side by side use the first title that they all list. A ``brief`` title does not
    name the only response or the only covariate.
    """
    name, _ = split_label(label)
    if name in _TITLES_OF_TRUE_VALUES:
        titles = filled_titles(fit.table, [_TITLES_OF_TRUE_VALUES[name]], label, labels, brief)
    else:
        titles = titles_from_parts(fit, label, labels, brief)
    return titles or [label_title(fit, label)]  # a user's own quantity keeps its label


def note_as_markup(fit: Fit, note: str) -> str:
    """Typeset a row's note.

    Phrases that hold a user's name, such as "against type=1e5", have markup of their own, so that
    the name is not taken for a number. In the rest, p-values and exponents become TeX.
    """
    markup = {}
    for reference in fit.table.metadata.references.values():
        _, category = category_of(fit.table, reference)
        markup[f"against {reference}"] = f"against {protected(category)}"
    # The random effects' report always gives a phrase, so the pattern below is never empty.
    for report in fit.reports:
        markup |= report.note_markup()

    longest_first = sorted(markup, key=len, reverse=True)
    any_phrase = "|".join(re.escape(phrase) for phrase in longest_first)
    typeset = []
    # The split keeps the phrases, at the odd positions.
    for position, text in enumerate(re.split(f"({any_phrase})", note)):
        is_phrase = position % 2 == 1
        typeset.append(markup[text] if is_phrase else with_numbers_as_tex(protected(text)))
    return "".join(typeset)


def _as_fitted(table: Table, j: int) -> str:
    """Give variable j's title, inside any logarithm that was fitted."""
    name = table.names[j]
    text = title(table, name)
    if not table.log[j]:
        return text
    unit = table_unit(table, name, tex=True)
    argument = f"{text} / {unit}" if unit else text
    return rf"$\log_{{10}}$({argument})"


def _listed(texts: list[str]) -> str:
    """Join texts as in "a, b and c"."""
    if len(texts) < 2:
        return "".join(texts)
    return f"{', '.join(texts[:-1])} and {texts[-1]}"


def fitted_variables(table: Table) -> str:
    """Say what was fitted against what, which the brief titles leave out."""
    responses = _listed([_as_fitted(table, table.p + r) for r in range(table.m)])
    covariates = _listed([_as_fitted(table, j) for j in table.numeric])
    return f"{responses} against {covariates}" if covariates else responses


def reference_categories(table: Table) -> str:
    """Name the categories to which the intercept belongs, if there are any."""
    references = dict.fromkeys(table.metadata.references.values())  # each once, in order
    return _listed([title(table, name) for name in references])
