"""How variables and parameters are written on axes and in tables, with their units."""

from ..data.sample import Sample
from ..relations import POWER_NAMES
from .reported import parts_of

_IN_Y = ("intercept", "offset", "scatter", "outlier_width")


def title(sample: Sample, name: str) -> str:
    """Its label, which may hold TeX."""
    labels = sample.about.labels
    for column in sample.about.categories:
        if name not in labels and name.startswith(f"{column}="):
            return labels.get(column, column) + name.removeprefix(column)
    return labels.get(name, name)


def table_unit(sample: Sample, name: str, tex: bool) -> str:
    return sample.about.units.get(name, ["", ""])[tex]


def fitted_unit(sample: Sample, name: str, tex: bool) -> str:
    return "dex" if sample.log[sample.names.index(name)] else table_unit(sample, name, tex)


def with_unit(text: str, unit: str) -> str:
    return f"{text} [{unit}]" if unit else text


def axis_title(sample: Sample, j: int) -> str:
    return with_unit(title(sample, sample.names[j]), table_unit(sample, sample.names[j], tex=True))


def variables_in(sample: Sample, label: str) -> list[str]:
    """Those that a parameter's label names, if it names only such."""
    inside = parts_of(label)[1]
    if inside in sample.names:
        return [inside]
    pairs = ([a, b] for a in sample.responses for b in sample.names)
    return next((pair for pair in pairs if ", ".join(pair) == inside), [])


def parameter_title(sample: Sample, label: str) -> str:
    if not (variables := variables_in(sample, label)):
        return label
    return f"{parts_of(label)[0]}[{', '.join(title(sample, each) for each in variables)}]"


def _ratio(above: str, below: str, power: int, tex: bool) -> str:
    if not below or (above == below and power == 1):
        return "" if below else above
    below = f"({below})" if set(below) & set(" /,^") else below
    raised = "" if power == 1 else f"$^{power}$" if tex else f"^{power}"
    return f"{above or 1} / {below}{raised}"


def parameter_unit(sample: Sample, label: str, tex: bool) -> str:
    name, variables = parts_of(label)[0], variables_in(sample, label)
    if not variables or variables[0] not in sample.responses:
        return ""
    y = fitted_unit(sample, variables[0], tex)
    x = fitted_unit(sample, (*variables, *sample.names)[1], tex)
    if name in POWER_NAMES or name == "slope_above":
        return _ratio(y, x, (*POWER_NAMES, name).index(name) % len(POWER_NAMES) + 1, tex)
    units = {
        "normalisation": table_unit(sample, variables[0], tex),
        "break_point": table_unit(sample, sample.names[0], tex),
        "scatter_trend": _ratio("", x, 1, tex),
    }
    return y if name in _IN_Y else units.get(name, "")
