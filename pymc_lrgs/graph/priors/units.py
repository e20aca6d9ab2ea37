"""Convert the settings of `Priors` that may have units, or be keyed by name, to fit units.

A setting may be a plain number, which is in fit units already, or a Quantity, which has a unit.
There are three conversions:

    value        a position on a variable's axis, so zero points count    a centre
    difference   times the factor between the two units                   an inverse-Wishart scale
    width        times the absolute value of that factor                  any other scale

The factor may be negative, as from dex to mag. Entry (i, j) of an inverse-Wishart scale has the
unit of response i times the unit of response j.

An *indicator* is a column of 0 and 1 that stands for a category. It has no unit, and a setting may
leave it out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrgs.inputs.labels import by_variable, read_between_variables
from pymc_lrgs.inputs.reader import Reader
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.inputs.units import (
    convert_difference,
    convert_value,
    convert_width,
    fit_unit,
    product_of,
    unit_of,
)
from pymc_lrgs.priors import InverseWishart, Priors


def in_fit_units(priors: Priors, table: Table) -> Priors:
    """Convert the priors' centres and scales to fit units, and match them by name."""
    changes: dict[str, Any] = {}
    for key in ("x_center", "x_scale", "y_center", "y_scale"):
        value = getattr(priors, key)
        if value is not None:
            changes[key] = _center_or_scale(value, key, table)
    scatter = priors.scatter
    # A bare array is in fit units already. A Quantity, which is a subclass, may not be.
    if isinstance(scatter, InverseWishart) and type(scatter.scale) is not np.ndarray:
        changes["scatter"] = InverseWishart(_wishart_scale(scatter.scale, table), scatter.dof)
    return replace(priors, **changes)


def _per_variable(
    value: Any, names: Sequence[str], table: Table, argument: str
) -> dict[str, Any] | None:
    """Give one number, with any unit, for each name; or None if the value has another shape.

    The value may be keyed by name, or be a sequence in the order of ``names``, or be one number for
    all of the names. `by_variable` reads the first form, and gives None for the other two.
    """
    indicators = table.metadata.references  # the covariates that stand for categories
    if isinstance(value, Mapping) and set(value).isdisjoint(names):
        raise ValueError(f"{argument}: has nothing for {list(names)}. Use those names as its keys.")
    entries = by_variable(value, names, argument, optional=indicators)
    if entries is None and np.iterable(value):
        entries = list(value)
    elif entries is None:
        # A single number that has a unit cannot be meant for an indicator.
        entries = [None if unit_of(value) and name in indicators else value for name in names]
    if len(entries) != len(names) or any(np.ndim(entry) for entry in entries):
        return None
    return {name: entry for name, entry in zip(names, entries, strict=True) if entry is not None}


def _center_or_scale(value: Any, key: str, table: Table) -> dict[str, float]:
    """Read the setting ``key``, such as "x_center", as a number in fit units for each name."""
    argument = f"priors: {key}"
    names = table.covariates if key.startswith("x") else table.responses
    entries = _per_variable(value, names, table, argument)
    if entries is None:
        raise ValueError(f"{argument} must be one finite number, or {len(names)} of them.")
    convert = convert_value if key.endswith("center") else convert_width
    converted = {}
    for name, entry in entries.items():
        number = Reader().read(entry, argument).array
        unit = unit_of(entry)
        wanted_unit = fit_unit(table, name, unit, argument)
        converted[name] = float(convert(number, unit, wanted_unit, argument))
    return converted


def _wishart_scale(scale: Any, table: Table) -> np.ndarray:
    """Read the scale of an inverse-Wishart prior, in the order and the units of the responses.

    The user may give the matrix, or its diagonal.
    """
    names = table.responses
    argument = "priors: the scatter's scale"

    def convert(number: Any, unit: Any, first: str, second: str) -> float:
        first_unit = fit_unit(table, first, unit, argument)
        second_unit = fit_unit(table, second, unit, argument)
        return convert_difference(number, unit, product_of(first_unit, second_unit), argument)

    is_matrix = hasattr(scale, "columns") or np.ndim(scale) > 1
    diagonal = None if is_matrix else _per_variable(scale, names, table, argument)
    if diagonal:
        columns = {name: Reader().read(entry, argument) for name, entry in diagonal.items()}
        return np.diag(
            [convert(column.array, column.units[0], name, name) for name, column in columns.items()]
        )
    given = read_between_variables(Reader(), scale, names, argument)
    shape = (len(names), len(names))
    if given.array.shape != shape:
        raise ValueError(f"{argument} has shape {given.array.shape}, not {shape}.")
    entries = [
        convert(number, given.units[0], names[i], names[j])
        for (i, j), number in np.ndenumerate(given.array)
    ]
    return np.reshape(entries, shape)
