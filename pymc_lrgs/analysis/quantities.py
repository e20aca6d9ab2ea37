"""Bring an Astropy Quantity to the unit that its variable was fitted in."""

import sys
import warnings
from typing import Any

import numpy as np

from ..data.dataset import Dataset


def fitted_unit_of(dataset: Dataset, name: str) -> Any:
    """None if it has none, or if Astropy is not loaded, when no Quantity can have been given."""
    units, stored = sys.modules.get("astropy.units"), dataset.metadata.units.get(name)
    return units.Unit(stored[0], parse_strict="silent") if units and stored else None


def converted(
    values: np.ndarray, unit: Any, dataset: Dataset, name: str, argument: str
) -> np.ndarray:
    """Plain numbers are in the fit's unit already."""
    target = fitted_unit_of(dataset, name)
    if unit is None or unit == target or (target is None and not str(unit)):
        return values
    if target is None:
        warnings.warn(
            f"{argument}: {name!r} was fitted with no unit, so these numbers in {unit} are taken "
            "as they are. Convert them yourself.",
            stacklevel=4,
        )
        return values
    try:
        return unit.to(target, values)
    except (ValueError, TypeError):
        raise ValueError(
            f"{argument}: {unit} cannot be converted to {target}, the unit of {name!r}."
        ) from None
