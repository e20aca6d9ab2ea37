"""What a paper calls each row of a summary, and what it says of the fit. All of it is markup."""

import re
from collections.abc import Collection
from itertools import permutations

from pymc_lrgs.fitted.digits import with_numbers_as_tex
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.fitted.names import category_of, parameter_title, size_title, table_unit, title
from pymc_lrgs.fitted.reported import split_group, split_label
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.relations.description import POWER_NAMES
from pymc_lrgs.spec import Spec

# What is in brackets is left out if the fit has only one response y, or one covariate x.
# The variables a and b are always named.
_TITLES = {
    "intercept": "Intercept[ of {y}]",
    "normalisation": "Normalisation[ of {y}]",
    "slope": "Slope[ of {y}][ on {x}]",
    "offset": "Offset[ of {y}] for {b}",
    **{name: name.capitalize() + " coefficient[ of {y}][ in {x}]" for name in POWER_NAMES[1:]},
    "slope_above": "Slope[ of {y}][ on {x}] above the break",
    "break_point": "Break point[ of {y}][ in {x}]",
    "scatter": "Intrinsic scatter[ of {y}]",
    "scatter_trend": "Slope of ln scatter[ of {y}][ on {x}]",
    "scatter_corr": "Scatter correlation of {a} and {b}",
    "intercept_spread": "Spread of intercepts[ of {y}]",
    "slope_spread": "Spread of slopes[ of {y}][ on {x}]",
    "offset_spread": "Spread of offsets[ of {y}] for {b}",
    "scatter_spread": "Spread of ln scatter[ of {y}]",
    "error_scale": "Factor on the errors of {a}",
    "x_scatter": "Intrinsic scatter of {a}",
    "outlier_width": "RMS distance of outliers[ in {y}]",
    "correlation": "Correlation of true {a} and {b}",
    "r_squared": "$R^2$ of true {a}",
}


def _variables(spec: Spec, label: str) -> tuple[str, list[str]]:
    name, inside = split_label(label)
    if name != "correlation":
        return split_group(spec, label)
    pairs = permutations(spec.table.names, 2)
    return "", next((list(pair) for pair in pairs if ", ".join(pair) == inside), [])


def _forms(spec: Spec, label: str, labels: Collection[str]) -> list[str]:
    """List the forms of a row's title, from the most exact. A user's own quantity has none."""
    name, (group, variables) = split_label(label)[0], _variables(spec, label)
    groups, name = spec.effects.groups, name.removeprefix("group_") if group else name
    if name == "slope_spread" and variables and variables[-1] in spec.table.metadata.references:
        name = "offset_spread"
    form = _TITLES.get(name, "")
    if not (form and variables) or ("{b}" in form and len(variables) < 2):
        return []
    y, x = variables[0], variables[-1]
    if group:
        # A curve of the user's has no intercept or slope, and the groups add theirs to it.
        added = name != "scatter" and f"{name}[{', '.join(variables)}]" not in labels
        form = f"Added {form[0].lower()}{form[1:]}" if added else form
    exact = form
    if name == "slope" and f"quadratic[{y}, {x}]" in labels:
        exact = form.replace("Slope", "Linear coefficient").replace(" on ", " in ")
    elif name == "slope" and f"slope_above[{y}]" in labels and x == spec.table.names[0]:
        exact = f"{form} below the break"
    elif name == "scatter" and groups and any(groups.parts[:2]) and not group:
        mean = "Mean intrinsic" if groups.scatters and groups.pooled else "Intrinsic"
        exact = form.replace("Intrinsic", mean) + " within groups"
    forms = list(dict.fromkeys([exact, form]))
    return [f"{{group}}: {each[0].lower()}{each[1:]}" for each in forms] if group else forms


def row_titles(spec: Spec, label: str, labels: Collection[str], brief: bool) -> list[str]:
    """List true titles for one of these labels, best first, so that fits can agree on one.

    A ``brief`` one does not name the only response or the only covariate.
    """
    if label == "outlier_fraction":
        return ["Outlier fraction"]
    if size := size_title(spec, label):
        return [f"Size of shared error in {size}"]
    if not (forms := _forms(spec, label, labels)):
        return [parameter_title(spec, label)]
    group, variables = _variables(spec, label)
    first, second = (title(spec.table, name) for name in (*variables, spec.table.names[0])[:2])
    words = {"y": first, "a": first, "x": second, "b": second}
    if group and spec.effects.groups:
        words["group"] = protected(group)
        if not any(map(str.isalpha, group)):  # a bare number would not say what it counts
            words["group"] = f"{protected(spec.effects.groups.name)} {words['group']}"
    # Beside the covariates' own scatter, the response's must be named.
    one_y = spec.table.m == 1 and not any(each.startswith("x_scatter[") for each in labels)
    known = {"y": brief and one_y, "x": brief and len(spec.table.numeric) == 1}

    def optional(found: re.Match[str]) -> str:
        return "" if known[found[2]] else found[1]

    return [re.sub(r"\[([^]]*\{(.)\})\]", optional, form).format(**words) for form in forms]


def note_as_markup(spec: Spec, note: str) -> str:
    """Typeset a row's note. The names in it stay text, and what the title says is left out."""
    names = {"of ln scatter, ": ""}
    for reference in spec.table.metadata.references.values():
        names[f"against {reference}"] = (
            f"against {protected(category_of(spec.table, reference)[1])}"
        )
    if spec.effects.groups:
        names[f"by {spec.effects.groups.name}"] = f"by {protected(spec.effects.groups.name)}"
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    parts = re.split(f"({known})", note)
    return "".join(
        names[part] if i % 2 else with_numbers_as_tex(protected(part))
        for i, part in enumerate(parts)
    )


def _as_fitted(table: Table, j: int) -> str:
    text, unit = title(table, table.names[j]), table_unit(table, table.names[j], tex=True)
    if not table.log[j]:
        return text
    return rf"$\log_{{10}}$({text} / {unit})" if unit else rf"$\log_{{10}}$({text})"


def _listed(texts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def fitted_variables(spec: Spec) -> str:
    """Say what was fitted against what, which the brief titles leave out."""
    y = _listed([_as_fitted(spec.table, spec.table.p + r) for r in range(spec.table.m)])
    x = _listed([_as_fitted(spec.table, j) for j in spec.table.numeric])
    return f"{y} against {x}" if x else y


def reference_categories(table: Table) -> str:
    """Name the categories to which the intercept belongs, if there are any."""
    references = dict.fromkeys(table.metadata.references.values())
    return _listed([title(table, name) for name in references])
