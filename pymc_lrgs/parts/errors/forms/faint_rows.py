"""Find how fast a ``Proportional`` error grows, at points whose value is lost in its noise.

At a value y, the stated error is

    error² = floor² + growing²,   growing = rate |y|^power.

A bright point gives its own rate, and so do most faint ones. But one at zero cannot, and one near
zero gives little but the rounding of its error. Those borrow a rate from the other points.

All arrays are (n,), for one column of the table.
"""

from typing import NamedTuple

import numpy as np

# Tables round their errors, so a stated error may be as little as this share of its floor.
LEAST_ERROR_OVER_FLOOR = 0.9
# The share of the variance that must grow, for a point to tell its rate. Rounding could give less.
_LEAST_GROWING_SHARE = 0.05
# A line through fewer points says nothing.
_FEWEST_POINTS = 3
# Floors whose logarithms span less than this are equal but for rounding.
_SAME_LOG_FLOOR = 1e-6
# One count is at least this share of the least lender's value. As the power nears 1, its formula
# would otherwise underflow.
_LEAST_COUNT_SHARE = 1e-6


class ErrorGrowth(NamedTuple):
    """Errors that hold at positive reference values, from which they can be scaled to others."""

    errors: np.ndarray
    floors: np.ndarray
    references: np.ndarray


def _typical_rates(rates: np.ndarray, floors: np.ndarray, lenders: np.ndarray) -> np.ndarray:
    """Predict every point's rate from those of the ``lenders``, which is a mask.

    That is their median, unless their floors differ. Rate and floor may then both come from an
    exposure that differs from point to point, so log rate is regressed on log floor.
    """
    median = np.full(len(rates), np.median(rates[lenders]))
    with_floor = lenders & (floors > 0)
    log_floors = np.log(floors[with_floor])
    if len(log_floors) < _FEWEST_POINTS or np.ptp(log_floors) < _SAME_LOG_FLOOR:
        return median
    log_rates = np.log(rates[with_floor])
    slope = np.polyfit(log_floors - log_floors.mean(), log_rates, 1)[0]
    intercept = np.median(log_rates - slope * log_floors)
    # The line is not extrapolated.
    within_range = floors.clip(floors[with_floor].min(), floors[with_floor].max())
    predicted = np.exp(intercept + slope * np.log(within_range))
    return np.where(floors > 0, predicted, median)


def _one_count(rates: np.ndarray, power: float, least_value: float) -> np.ndarray:
    """Solve y = rate y^power for the value that equals its error, but stay below a given value."""
    log_value = np.minimum(np.log(rates) / (1 - power), np.log(least_value))
    return np.maximum(np.exp(log_value), _LEAST_COUNT_SHARE * least_value)


def error_growth(
    errors: np.ndarray, floors: np.ndarray, values: np.ndarray, power: float
) -> ErrorGrowth:
    """Give each point a positive reference value, and its error there.

    Bright points keep what they state. So do those whose error is below its floor, to be refused.
    """
    magnitude = abs(values)
    excess_variance = (errors - floors) * (errors + floors)
    # The variance of a count is linear in it, so below zero it is less than the floor's.
    negative_count = (values < 0) & (power == 0.5)
    growing = np.sqrt(np.where(negative_count, abs(excess_variance), excess_variance.clip(0)))

    # An error of zero means an exact value, except where the formula itself can give zero.
    formula_gives_zero = (values <= 0) & ((power < 1) | (floors > 0))
    possible = negative_count | (errors >= LEAST_ERROR_OVER_FLOOR * floors)
    faint = np.where(errors > 0, (values < errors) & possible, formula_gives_zero)
    tells_rate = growing**2 > _LEAST_GROWING_SHARE * np.maximum(errors, floors) ** 2

    # An error that exceeds its value may have been clipped, as sqrt(max(N, 1)) is. Its rate then
    # lies between that of a value as large as the error, and that of the value itself.
    least_rate = growing / np.where(growing > 0, np.fmax(magnitude, growing), 1.0) ** power
    most_rate = np.divide(growing, magnitude**power, out=least_rate.copy(), where=magnitude > 0)
    unclipped = (growing > 0) & (magnitude >= growing)
    lenders = unclipped & np.where(faint, tells_rate, values > 0)

    rates = least_rate
    references = np.fmax(magnitude, np.maximum(errors, floors))
    if lenders.any():
        typical = _typical_rates(least_rate, floors, lenders)
        rates = np.where(tells_rate, typical.clip(least_rate, most_rate), typical)
        if power < 1:
            # A point with neither a value nor an error still needs a positive reference.
            one_count = _one_count(typical, power, least_value=magnitude[lenders].min())
            references = np.where(references > 0, references, one_count)

    errors = np.where(faint, np.hypot(floors, rates * references**power), errors)
    references = np.where(faint, references, np.fmax(values, errors))
    has_error = errors > 0
    return ErrorGrowth(
        errors=errors,
        floors=np.where(has_error, floors, 0.0),
        references=np.where(has_error, references, 1.0),
    )
