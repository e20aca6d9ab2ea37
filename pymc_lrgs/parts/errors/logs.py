"""Take values and their errors to log space."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_lrgs.inputs.labels import entries_by_column
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.inputs.reader import Numbers, Reader
from pymc_lrgs.inputs.units import convert_error

_MUCH_ASYMMETRY = 1.5


def _read_side(reader: Reader, given: Any, argument: str, values: Numbers) -> np.ndarray:
    """Read one side's errors, in the units of the values."""
    shape = values.array.shape
    is_table = len(shape) == 2 and len(values.names) == shape[1]
    if is_table and (entries := entries_by_column(given, values, argument)):
        columns = (replace(values.column(j), array=own) for j, own in enumerate(values.array.T))
        pairs = zip(entries, columns, strict=True)
        return np.column_stack([_read_side(reader, each, argument, own) for each, own in pairs])
    error = reader.read(given, argument)
    if error.array.shape not in ((), shape):
        raise ValueError(f"{argument}: has shape {error.array.shape}, not {shape}.")
    errors, k = (
        np.array(np.broadcast_to(error.array, shape)),
        max(len(values.units), len(error.units)),
    )
    for j in range(k):
        at: Any = np.s_[:, j] if k > 1 else ...
        unit, target = (each.units[j % len(each.units)] for each in (error, values))
        errors[at] = convert_error(errors[at], unit, target, values.array[at], argument)
    return errors


def to_log(
    value: ArrayLike, minus: ArrayLike, plus: ArrayLike | None = None, base: float = 10
) -> tuple[np.ndarray, np.ndarray]:
    """Take values and their errors to log space.

    The value becomes ``log(value)``. Its error is half the length of its interval there,
    ``(log(value + plus) - log(value - minus)) / 2``. A warning counts the rows in which one
    side of that interval is over 1.5 times the other, since a normal error fits those poorly.
    Missing values stay missing.

    Parameters
    ----------
    value : array_like of shape (n,) or (n, k)
        Positive values.
    minus, plus : array_like, broadcast to the shape of ``value``
        Distances to the lower and upper ends of the 1-sigma interval. ``plus`` defaults to
        ``minus``. Quantities are converted to the unit of ``value``, a percentage is a share of
        it, and columns that have its columns' names are matched by name.
    base : float
        Use ``np.e`` for natural logarithms.

    Returns
    -------
    log_value, log_error : ndarray, shaped like ``value``
    """
    if not 1 < base < np.inf:
        raise ValueError(f"base: must be above 1, not {base!r}.")
    reader = Reader()
    numbers = reader.read(value, "value")
    centre = np.atleast_1d(numbers.array)
    remedy = "A non-detection is better given as an upper limit."
    refuse_rows((centre <= 0) | np.isinf(centre), "value", "not positive and finite", remedy)
    sides = []
    for argument, given in (("minus", minus), ("plus", minus if plus is None else plus)):
        side = _read_side(reader, given, argument, replace(numbers, array=centre)) / centre
        bad = (side < 0) | np.isinf(side)
        refuse_rows(bad, argument, "negative or infinite", "Give a distance from the value.")
        sides.append(side)
    refuse_rows(sides[0] >= 1, "minus", "value - minus is not positive", remedy)
    below, above = -np.log1p(-sides[0]), np.log1p(sides[1])
    lopsided = np.maximum(below, above) > _MUCH_ASYMMETRY * np.minimum(below, above)
    if lopsided.any():
        warnings.warn(
            f"to_log: {lopsided.sum()} of {lopsided.size} intervals (first in row "
            f"{np.argwhere(lopsided)[0, 0]}) stay asymmetric in log space, by over a factor of "
            f"{_MUCH_ASYMMETRY}. A normal error describes them only roughly. Give the "
            "table as it is to model(log=...), with TwoSided errors if it has those.",
            stacklevel=2,
        )
    shape, unit = numbers.array.shape, np.log(base)
    return (np.log(centre) / unit).reshape(shape), ((below + above) / (2 * unit)).reshape(shape)
