"""How variables and reported values are written on axes and in tables, with their units.

A reported value has a label such as ``slope[y, x]``: a name, and an index in brackets. Titles, and
units as TeX, are markup.
"""

import re
from collections.abc import Collection, Sequence

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.inputs.table import Table

# A phrase of a title such as "[ of {y}]".
_OPTIONAL_PHRASE = re.compile(r"\[(?P<phrase>[^]]*\{(?P<letter>.)\})\]")


def category_of(table: Table, name: str) -> tuple[str, str]:
    """Split a name such as ``type=late`` into its column and its category. Others have neither."""
    for column, categories in table.metadata.categories.items():
        for category in categories:
            if name == f"{column}={category}":
                return column, category
    return "", ""


def title(table: Table, name: str) -> str:
    """Give what the user's ``labels=`` calls a variable, which may hold TeX, or else its name."""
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
    """Read a label's index as one variable, or as a response and a variable. Others give none.

    It cannot be split at a comma, since a variable's name may hold one.
    """
    _, index = split_label(label)
    if index in table.names:
        return [index]
    for response in table.responses:
        for other in table.names:
            if index == f"{response}, {other}":
                return [response, other]
    return []


def response_and_covariate(table: Table, label: str) -> tuple[str, str] | None:
    """Give the two that a coefficient is of, if any. The first covariate need not be named."""
    variables = variables_in(table, label)
    if not variables or variables[0] not in table.responses:
        return None
    covariate = variables[1] if len(variables) > 1 else table.names[0]
    return variables[0], covariate


def filled_titles(
    table: Table, forms: Sequence[str], label: str, labels: Collection[str], brief: bool
) -> list[str]:
    """Put the variables of one of these labels into templates such as "Slope[ of {y}][ on {x}]".

    The label's first variable is both {y} and {a}, and its second is both {x} and {b}. A ``brief``
    title drops the phrase in brackets that names the only response y, or the only covariate x.
    There are no titles if the label lacks the variables, as a user's own quantity may.
    """
    variables = variables_in(table, label)
    if not variables or (len(variables) == 1 and "{b}" in forms[0]):
        return []
    first = title(table, variables[0])
    second = title(table, variables[1] if len(variables) > 1 else table.names[0])

    understood = set()
    # Beside the covariates' intrinsic scatter, that of the response must be named.
    if brief and table.m == 1 and not any(other.startswith("x_scatter[") for other in labels):
        understood.add("y")
    if brief and len(table.numeric) == 1:
        understood.add("x")

    def phrase_if_needed(match: re.Match[str]) -> str:
        return "" if match["letter"] in understood else match["phrase"]

    templates = [_OPTIONAL_PHRASE.sub(phrase_if_needed, form) for form in forms]
    return [template.format(y=first, a=first, x=second, b=second) for template in templates]


def titles_from_parts(fit: Fit, label: str, labels: Collection[str], brief: bool) -> list[str]:
    """List the parts' titles for one of these labels, from the most exact."""
    # A later part qualifies what an earlier one reports.
    return [
        text for report in reversed(fit.reports) for text in report.titles(label, labels, brief)
    ]


def label_title(fit: Fit, label: str) -> str:
    """Give a label as the summary has it, but with the variables' titles."""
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
