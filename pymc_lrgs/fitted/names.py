"""How variables and reported values are written on axes and in tables, with their units.

- A variable's *name* is that of its column, such as ``kT``, or ``type=late`` for a category.
- A reported value has a *label* such as ``slope[y, x]``: a name, and an *index* in brackets.
- A *title* is what is printed for either. It is markup: text with TeX between dollar signs.
  ``protected`` makes text into markup, by escaping any lone dollar sign.

The argument ``tex`` asks for a unit as markup, and not as plain text.
"""

import re
from collections.abc import Collection, Sequence

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.inputs.table import Table

# Matches an optional phrase of a template. "[ of {y}]" has the phrase " of {y}" and the letter y.
_OPTIONAL_PHRASE = re.compile(r"\[(?P<phrase>[^]]*\{(?P<letter>.)\})\]")


def category_of(table: Table, name: str) -> tuple[str, str]:
    """Split a name such as ``type=late`` into column and category. Other names give ("", "")."""
    for column, categories in table.metadata.categories.items():
        for category in categories:
            if name == f"{column}={category}":
                return column, category
    return "", ""


def title(table: Table, name: str) -> str:
    """Give a variable's title: what the user's ``labels=`` calls it, or else its name.

    A category without a title of its own is written as "column = category".
    """
    titles = table.metadata.labels
    column, category = category_of(table, name)
    if column and name not in titles:
        return f"{protected(titles.get(column, column))} = {protected(category)}"
    return protected(titles.get(name, name))


def table_unit(table: Table, name: str, tex: bool) -> str:
    """Give the unit that a variable has in the table, or "" if it has none."""
    as_text, as_tex = table.metadata.units.get(name, ["", ""])
    if not tex:
        return as_text
    if "$" in as_text:  # Astropy's TeX does not escape a dollar sign in the name of a unit
        return as_text.replace("$", r"\$")
    return as_tex


def fitted_unit(table: Table, name: str, tex: bool) -> str:
    """Give the unit in which a variable was fitted: dex under ``log=``, or else the table's."""
    return "dex" if table.log[table.names.index(name)] else table_unit(table, name, tex)


def unit_ratio(above: str, below: str, power: int, tex: bool) -> str:
    """Write the unit ``above / below ** power``."""
    if not below:
        return above
    if above == below and power == 1:
        return ""
    if set(below) & set(" /,^"):  # it is itself made of several units
        below = f"({below})"
    if power != 1:
        below += f"$^{power}$" if tex else f"^{power}"
    return f"{above or 1} / {below}"


def with_unit(text: str, unit: str) -> str:
    return f"{text} [{unit}]" if unit else text


def axis_title(table: Table, j: int) -> str:
    name = table.names[j]
    return with_unit(title(table, name), table_unit(table, name, tex=True))


def split_label(label: str) -> tuple[str, str]:
    """Split a label such as ``slope[y, x]`` into its name and its index, ``y, x``."""
    name, _, rest = label.partition("[")
    return name, rest[:-1]


def variables_in(table: Table, label: str) -> list[str]:
    """List the variables in a label's index: [y] for ``scatter[y]``, [y, x] for ``slope[y, x]``.

    Any other index gives []. A variable's name may hold a comma, so the index is compared with
    every possible pair, and not split.
    """
    _, index = split_label(label)
    if index in table.names:
        return [index]
    for response in table.responses:
        for other in table.names:
            if index == f"{response}, {other}":
                return [response, other]
    return []


def labels_of_response(table: Table, labels: Collection[str], response: str) -> set[str]:
    """Pick out the labels whose index begins with this response, as ``slope[y, x]`` does."""
    return {label for label in labels if variables_in(table, label)[:1] == [response]}


def response_and_covariate(table: Table, label: str) -> tuple[str, str] | None:
    """Give the response and the covariate of a label, or None if it names no response first.

    If the label names only a response, as ``slope_above[y]`` does, the covariate is the first one.
    """
    variables = variables_in(table, label)
    if not variables or variables[0] not in table.responses:
        return None
    covariate = variables[1] if len(variables) > 1 else table.names[0]
    return variables[0], covariate


def filled_titles(
    table: Table, forms: Sequence[str], label: str, labels: Collection[str], brief: bool
) -> list[str]:
    """Make a title for ``label`` from each template in ``forms``.

    In a template, {y} and {a} stand for the label's first variable. {x} and {b} stand for its
    second, or else for the first covariate. Square brackets mark an optional phrase. For
    ``slope[mass, kT]``,

        "Slope[ of {y}][ on {x}]"    becomes    "Slope of mass on kT".

    A ``brief`` title drops the phrase with {y} if there is one response, and the phrase with {x} if
    there is one numeric covariate. {a} and {b} are for variables that are always named.

    ``labels`` are all the rows of the summary. The list is empty if the label has too few variables
    for the templates, as a user's own quantity may.
    """
    variables = variables_in(table, label)
    if not variables or (len(variables) == 1 and "{b}" in forms[0]):
        return []
    first = title(table, variables[0])
    second = title(table, variables[1] if len(variables) > 1 else table.names[0])

    understood = set()
    # If a covariate has a row "Intrinsic scatter of x", a bare "Intrinsic scatter" is ambiguous.
    if brief and table.m == 1 and not any(other.startswith("x_scatter[") for other in labels):
        understood.add("y")
    if brief and len(table.numeric) == 1:
        understood.add("x")

    def phrase_if_needed(match: re.Match[str]) -> str:
        return "" if match["letter"] in understood else match["phrase"]

    templates = [_OPTIONAL_PHRASE.sub(phrase_if_needed, form) for form in forms]
    return [template.format(y=first, a=first, x=second, b=second) for template in templates]


def titles_from_parts(fit: Fit, label: str, labels: Collection[str], brief: bool) -> list[str]:
    """List the titles that the model's parts offer for ``label``, with the most exact first.

    ``labels`` and ``brief`` are as in `filled_titles`.
    """
    # A later part may refine an earlier part's title, so the later parts come first.
    return [
        text for report in reversed(fit.reports) for text in report.titles(label, labels, brief)
    ]


def label_title(fit: Fit, label: str) -> str:
    """Give a label with its variables' titles: ``slope[y, x]`` may become "slope[Mass, kT]"."""
    name, index = split_label(label)
    if not (index and label.endswith("]")):
        return protected(label)
    for report in fit.reports:
        if text := report.index_title(label):
            return f"{protected(name)}[{text}]"
    titles = [title(fit.table, variable) for variable in variables_in(fit.table, label)]
    return f"{protected(name)}[{', '.join(titles) or protected(index)}]"


def label_unit(fit: Fit, label: str, tex: bool) -> str:
    """Give the unit of a reported value, or "" if it has none."""
    for report in fit.reports:
        if unit := report.unit(label, tex):
            return unit
    return ""
