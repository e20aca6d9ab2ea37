"""How variables and parameters are written on axes and in tables, with their units."""

from ..data.dataset import Dataset
from ..relations import POWER_NAMES
from .reported import split_label


def title(dataset: Dataset, name: str) -> str:
    """Give a variable's label, which may hold TeX, or else its name."""
    labels = dataset.metadata.labels
    for column in dataset.metadata.categories:
        if name not in labels and name.startswith(f"{column}="):
            return labels.get(column, column) + name.removeprefix(column)
    return labels.get(name, name)


def table_unit(dataset: Dataset, name: str, tex: bool) -> str:
    return dataset.metadata.units.get(name, ["", ""])[tex]


def fitted_unit(dataset: Dataset, name: str, tex: bool) -> str:
    """Give the unit in which a variable was fitted: dex under ``log=``, or else the table's."""
    return "dex" if dataset.log[dataset.names.index(name)] else table_unit(dataset, name, tex)


def with_unit(text: str, unit: str) -> str:
    return f"{text} [{unit}]" if unit else text


def axis_title(dataset: Dataset, j: int) -> str:
    name = dataset.names[j]
    return with_unit(title(dataset, name), table_unit(dataset, name, tex=True))


def variables_in(dataset: Dataset, label: str) -> list[str]:
    """List the variables in a label's brackets, or none if those hold anything else."""
    inside = split_label(label)[1]
    if inside in dataset.names:
        return [inside]
    pairs = ([a, b] for a in dataset.responses for b in dataset.names)
    return next((pair for pair in pairs if ", ".join(pair) == inside), [])


def parameter_title(dataset: Dataset, label: str) -> str:
    if not (variables := variables_in(dataset, label)):
        return label
    return f"{split_label(label)[0]}[{', '.join(title(dataset, each) for each in variables)}]"


def _ratio(above: str, below: str, power: int, tex: bool) -> str:
    """Write the unit ``above / below ** power``."""
    if not below or (above == below and power == 1):
        return "" if below else above
    below = f"({below})" if set(below) & set(" /,^") else below
    raised = "" if power == 1 else f"$^{power}$" if tex else f"^{power}"
    return f"{above or 1} / {below}{raised}"


def parameter_unit(dataset: Dataset, label: str, tex: bool) -> str:
    name, variables = split_label(label)[0], variables_in(dataset, label)
    if name == "x_scatter" and variables:
        return fitted_unit(dataset, variables[0], tex)
    if not variables or variables[0] not in dataset.responses:
        return ""
    y = fitted_unit(dataset, variables[0], tex)
    x = fitted_unit(dataset, (*variables, *dataset.names)[1], tex)
    if name in POWER_NAMES or name == "slope_above":
        return _ratio(y, x, (*POWER_NAMES, name).index(name) % len(POWER_NAMES) + 1, tex)
    units = {
        "normalisation": table_unit(dataset, variables[0], tex),
        "break_point": table_unit(dataset, dataset.names[0], tex),
        "scatter_trend": _ratio("", x, 1, tex),
    }
    return y if name in ("intercept", "offset", "scatter", "outlier_width") else units.get(name, "")
