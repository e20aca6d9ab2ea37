"""Convert Astropy units, or refuse to, without importing Astropy. A plain number needs neither.

A value, such as a limit, may move by an offset when its unit changes. A difference, such as an
error, only ever changes by a factor. Throughout, ``unit`` is what the user's numbers are in, and
``target`` is what they are wanted in. Either may be None, for no unit. ``argument`` is the name of
the user's argument, for messages.

Astropy's logarithmic units, such as dex(W), have a ``physical_unit`` (W), which sets the zero
point, and a ``function_unit`` (dex), which is the unit of a difference. A unit's ``bases`` are the
named units that it is a product of.
"""

import sys
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lrgs.inputs.messages import warn
from pymc_lrgs.inputs.table import Table

# Astropy parses the units of these modules only when asked to.
_OPTIONAL_UNITS = ("astropy.cosmology.units", "astropy.units.imperial")
_FAILURES = (ValueError, TypeError, AttributeError)  # Astropy's ways of refusing a conversion


def _astropy() -> Any:
    """Give ``astropy.units``, or None. Unless it is loaded, nothing has a unit."""
    return sys.modules.get("astropy.units")


def unit_of(value: Any) -> Any:
    """Give the unit of an array, or of the one that pandas or xarray has wrapped, or None."""
    if isinstance(value, xr.DataArray):
        value = value.data
    elif isinstance(value, pd.Series) and isinstance(value.dtype, np.dtype):
        value = value.values
    return getattr(value, "unit", None) if isinstance(value, np.ndarray) else None


def _parsed(text: str, also: Any = ()) -> Any:
    """Parse a unit, knowing the optional units that are loaded and ``also`` these."""
    with ExitStack() as stack:
        for extra in (also, *(sys.modules.get(module, ()) for module in _OPTIONAL_UNITS)):
            with suppress(ValueError):  # Astropy already has a unit of the same name
                stack.enter_context(_astropy().add_enabled_units(extra))
        return _astropy().Unit(text, parse_strict="silent")


def stored_unit(table: Table, name: str) -> Any:
    """Give the unit of a variable's column, or None."""
    stored = table.metadata.units.get(name)
    return _parsed(stored[0]) if stored and _astropy() else None


def _recognised(target: Any, unit: Any) -> Any:
    """Give the target, parsed again if Astropy did not recognise its stored text.

    The text may name a unit that the user defined. If ``unit`` is built from that one, its bases
    tell Astropy what the name means.
    """
    if isinstance(target, _astropy().UnrecognizedUnit) and not isinstance(unit, type(target)):
        return _parsed(target.name, getattr(unit, "physical_unit", unit).bases)
    return target


def _of_differences(unit: Any) -> Any:
    """Give the unit of a difference: that of two values in dex(W) is in plain dex."""
    return getattr(unit, "function_unit", unit)


def _is_blank(unit: Any) -> bool:
    return unit is None or not str(unit)


def is_logarithmic(unit: Any) -> bool:
    """Say whether a unit holds a magnitude, a dex or the like, as mag / arcsec2 does."""
    bases = getattr(_of_differences(unit), "bases", ())
    return any(base.is_equivalent(_astropy().dex, None) for base in bases)


def _holds_percent(unit: Any) -> bool:
    return any(str(base) == "%" for base in getattr(unit, "bases", ()))


def is_share(unit: Any, target: Any) -> bool:
    """Say whether an error in ``unit`` is a percentage of its value, which is in ``target``.

    An error in % is such a percentage, with two exceptions. On a column that is itself in %, it is
    an ordinary error. On a column in mag or dex, it is ambiguous, and `convert_difference` refuses
    it.
    """
    return str(unit) == "%" and not _holds_percent(target) and not is_logarithmic(target)


def product_of(first: Any, second: Any, power: int = 1) -> Any:
    """Give the unit of a covariance to this power, or None unless both variables have one."""
    if first is None or second is None:
        return None
    try:
        return (_of_differences(first) * _of_differences(second)) ** power
    except _FAILURES:
        return _astropy().UnrecognizedUnit(f"({first} {second})**{power}")


def dex_for(unit: Any) -> Any:
    """Give the target for a quantity in dex: Astropy's dex, or None if it came with no unit."""
    return None if _is_blank(unit) else _astropy().dex


def _refusal(unit: Any, target: Any, argument: str) -> ValueError:
    remedy = "Give both the same kind of unit."
    if _holds_percent(unit):
        remedy = "A percentage is ambiguous here: give it in the column's own unit."
    described = "none" if _is_blank(target) else target
    return ValueError(
        f"{argument}: its unit, {unit}, cannot be converted to its value's ({described}). {remedy}"
    )


def convert_difference(array: Any, unit: Any, target: Any, argument: str) -> Any:
    """Convert a shift, a scale or a covariance by a factor, ignoring Astropy's equivalencies."""
    if unit is None:
        return array
    target = _of_differences(_recognised(target, unit))
    unit = _of_differences(unit)
    if unit == target:
        return array
    # Astropy would take 1% for 0.01, but it may be meant as a share of the value.
    is_ambiguous = _holds_percent(unit) and not _holds_percent(target)
    if not is_ambiguous:
        with suppress(*_FAILURES):
            return array * unit.to("" if target is None else target, equivalencies=None)
    raise _refusal(unit, target, argument)


def convert_width(array: Any, unit: Any, target: Any, argument: str) -> Any:
    """Convert a width, keeping its sign even if the factor is negative, as from dex to mag."""
    return array * abs(convert_difference(1.0, unit, target, argument))


def convert_error(array: Any, unit: Any, target: Any, values: Any, argument: str) -> Any:
    """Convert the errors of these values, which are in ``target``."""
    if is_share(unit, target):
        return array / 100 * abs(values)
    factor = convert_difference(1.0, unit, target, argument)
    if factor < 0:
        # The sides of a two-sided error, and the signs of correlations, would have to swap.
        raise ValueError(
            f"{argument}: its unit, {unit}, runs the other way from its value's ({target}). "
            "Give it in the value's own unit."
        )
    return array * factor


def convert_value(array: Any, unit: Any, target: Any, argument: str) -> Any:
    """Convert a position on a variable's axis, such as a limit or a centre."""
    if unit is None:
        return array
    target = _recognised(target, unit)
    if unit == target:
        return array
    # Between plain dex and dex(W), say, only one unit has a zero point. The other is taken to have
    # the same one, so the conversion is a factor. A negative factor, as from mag to dex(W), is
    # refused.
    one_lacks_zero_point = hasattr(unit, "function_unit") != hasattr(target, "function_unit")
    if one_lacks_zero_point and is_logarithmic(unit) and is_logarithmic(target):
        factor = convert_difference(1.0, unit, target, argument)
        if factor < 0:
            raise _refusal(unit, target, argument)
        return array * factor
    if _is_blank(target) or _holds_percent(unit):
        return convert_difference(array, unit, target, argument)
    try:
        return unit.to(target, array)
    except _FAILURES:
        raise _refusal(unit, target, argument) from None


def convert_number(array: Any, unit: Any, argument: str) -> Any:
    """Convert a pure number, such as a correlation, for which a percent is a hundredth."""
    return array / 100 if str(unit) == "%" else convert_difference(array, unit, None, argument)


def convert_new_value(array: Any, unit: Any, table: Table, name: str, argument: str) -> Any:
    """Convert new values of a fitted variable to the unit of its column."""
    target = stored_unit(table, name)
    if target is None and not _is_blank(unit) and not _holds_percent(unit):
        warn(
            f"{argument}: {name!r} was fitted with no unit, so these numbers in {unit} are taken "
            "as they are. Convert them yourself."
        )
        return array
    try:
        return convert_value(array, unit, target, argument)
    except ValueError:
        raise ValueError(
            f"{argument}: {unit} cannot be converted to {target or 'a plain number'}, the unit "
            f"of {name!r}. Give it in that."
        ) from None


def fit_unit(table: Table, name: str, unit: Any, argument: str) -> Any:
    """Give the target that converts a quantity in ``unit`` to variable ``name``'s fit units.

    That is the column's own unit, unless the variable is under ``log=``. Then a plain number needs
    no target, a logarithmic unit gets dex(column's unit) or else plain dex, and any other is
    refused.
    """
    column_unit = stored_unit(table, name)
    if not table.log[table.names.index(name)]:
        return column_unit
    if _is_blank(unit):
        return None
    dex = _astropy().dex
    if not is_logarithmic(unit):
        raise ValueError(
            f"{argument}: {name!r} is fitted under log=, so this is in dex, not {unit}. Pass "
            "plain numbers in dex."
        )
    with suppress(*_FAILURES):
        return dex if column_unit is None else dex(column_unit)
    return dex
