"""How variables and parameters are written on axes and in tables, with their units.

Titles, and units as TeX, are markup.
"""

import numpy as np

from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.fitted.reported import split_group, split_label
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.relations.description import POWER_NAMES
from pymc_lrgs.spec import Spec


def category_of(table: Table, name: str) -> tuple[str, str]:
    """Split a name such as ``type=late`` into its column and its category. Others have neither."""
    pairs = ((c, level) for c, levels in table.metadata.categories.items() for level in levels)
    return next((pair for pair in pairs if "=".join(pair) == name), ("", ""))


def title(table: Table, name: str) -> str:
    """Give a variable's label, which may hold TeX, or else its name."""
    labels, (column, level) = table.metadata.labels, category_of(table, name)
    if column and name not in labels:
        return f"{protected(labels.get(column, column))} = {protected(level)}"
    return protected(labels.get(name, name))


def table_unit(table: Table, name: str, tex: bool) -> str:
    plain, typeset = table.metadata.units.get(name, ["", ""])
    # Astropy does not escape a dollar sign in the name of a unit.
    return plain if not tex else plain.replace("$", r"\$") if "$" in plain else typeset


def fitted_unit(table: Table, name: str, tex: bool) -> str:
    """Give the unit in which a variable was fitted: dex under ``log=``, or else the table's."""
    return "dex" if table.log[table.names.index(name)] else table_unit(table, name, tex)


def with_unit(text: str, unit: str) -> str:
    return f"{text} [{unit}]" if unit else text


def axis_title(table: Table, j: int) -> str:
    name = table.names[j]
    return with_unit(title(table, name), table_unit(table, name, tex=True))


def variables_in(spec: Spec, label: str) -> list[str]:
    """List the variables in a label's brackets, after any group."""
    return split_group(spec, label)[1]


def _moved_by_size(spec: Spec, label: str) -> tuple[str, bool]:
    """Name any variable that this ``shared_size`` moves, and say if the size is in its unit.

    It is not if it is a share, or a factor on a matrix that has units of its own.
    """
    (name, inside), shared = split_label(label), spec.effects.shared
    if name != "shared_size" or shared is None or inside not in shared.size_names:
        return "", False
    own = shared.size_of == shared.size_names.index(inside)
    variances = (shared.shifts[own[shared.dense]] ** 2).sum(axis=0)
    variances += sum(each.shifts**2 for each in shared.by_group if own[each.modes.max()])
    moved = [spec.table.names[j] for j in np.flatnonzero(variances.any(axis=0))]
    return "".join(moved), np.allclose(variances[variances > 0], 1, atol=1e-4)


def size_title(spec: Spec, label: str) -> str:
    """Say what the error of a ``shared_size`` moves, and by what. Other labels give nothing."""
    (name, inside), shared = split_label(label), spec.effects.shared
    if name != "shared_size" or shared is None or inside not in shared.size_names:
        return ""
    moved = _moved_by_size(spec, label)[0]
    return title(spec.table, moved) + protected(inside.removeprefix(moved))


def parameter_title(spec: Spec, label: str) -> str:
    """Give a label as the summary has it, but with the variables' titles."""
    (name, inside), (group, variables) = split_label(label), split_group(spec, label)
    if not (inside and label.endswith("]")):
        return protected(label)
    titles = [protected(group)] * bool(group) + [title(spec.table, each) for each in variables]
    inside = size_title(spec, label) or ", ".join(titles) or protected(inside)
    return f"{protected(name)}[{inside}]"


def _ratio(above: str, below: str, power: int, tex: bool) -> str:
    """Write the unit ``above / below ** power``."""
    if not below or (above == below and power == 1):
        return "" if below else above
    below = f"({below})" if set(below) & set(" /,^") else below
    raised = "" if power == 1 else f"$^{power}$" if tex else f"^{power}"
    return f"{above or 1} / {below}{raised}"


def parameter_unit(spec: Spec, label: str, tex: bool) -> str:
    name, variables = split_label(label)[0], variables_in(spec, label)
    if name == "shared_size":
        moved, in_its_unit = _moved_by_size(spec, label)
        return fitted_unit(spec.table, moved, tex) if moved and in_its_unit else ""
    if spec.effects.groups and name != "scatter_spread":
        name = name.removeprefix("group_").removesuffix("_spread")
    if name == "x_scatter" and variables:
        return fitted_unit(spec.table, variables[0], tex)
    if not variables or variables[0] not in spec.table.responses:
        return ""
    y = fitted_unit(spec.table, variables[0], tex)
    x = fitted_unit(spec.table, (*variables, *spec.table.names)[1], tex)
    if name in POWER_NAMES or name == "slope_above":
        return _ratio(y, x, (*POWER_NAMES, name).index(name) % len(POWER_NAMES) + 1, tex)
    units = {
        "normalisation": table_unit(spec.table, variables[0], tex),
        "break_point": table_unit(spec.table, spec.table.names[0], tex),
        "scatter_trend": _ratio("", x, 1, tex),
    }
    return y if name in ("intercept", "offset", "scatter", "outlier_width") else units.get(name, "")
