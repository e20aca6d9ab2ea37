"""Find how fast a ``Proportional`` error grows, at points whose value is lost in its noise.

The catalogue's error at a measured value y is taken to be

    error² = floor² + growing²,   growing = rate |y|^power.

The floor and the power are given, and each point's *rate* is wanted. Usually the formula can be
solved for it. But at y = 0 it cannot, and near 0 the solution reflects little but the rounding of
the error. Such points borrow a rate from others. The rules are:

1. A point is *faint* if y < error. With an error of 0, it is faint only if y ≤ 0 and either power <
   1 or floor > 0; otherwise it is exact. Points that are not faint keep their stated errors.
2. A point *tells its rate* if growing² is over 5% of the larger of error² and floor².
3. A point is a *lender* if |y| ≥ growing > 0, and it either is faint and tells its rate, or is not
   faint and has y > 0.
4. A faint point gets the rate that is typical of the lenders. If it tells its rate, that is clipped
   to lie between growing / max(|y|, growing)^power and growing / |y|^power. If there are no
   lenders, it gets the first of those bounds.

The bounds in rule 4 differ because a catalogue may have computed the error at a value above |y|, as
in sqrt(max(N, 1)) for a count N.

All arrays are (n,), for one column of the table.
"""

from typing import NamedTuple

import numpy as np

# Tables round their errors, so a stated error may be as little as this share of its floor.
LEAST_ERROR_OVER_FLOOR = 0.9
# The 5% of rule 2. Rounding an error to two digits can change its square by about that much.
_LEAST_GROWING_SHARE = 0.05
# A line through fewer points says nothing.
_FEWEST_POINTS = 3
# Floors whose logarithms span less than this are equal but for rounding.
_SAME_LOG_FLOOR = 1e-6
# The result of `_one_count` is at least this fraction of the least lender's value. As the power
# nears 1, rate^(1 / (1 - power)) would otherwise underflow.
_LEAST_COUNT_SHARE = 1e-6


class ErrorGrowth(NamedTuple):
    """Each point's error at a positive reference value. At any other value t, the error is

    √(floor² + (error² - floor²) (t / reference)^(2 power)).
    """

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
    """Solve y = rate y^power, and cap y at ``least_value``. For Poisson errors, y is one count."""
    log_value = np.minimum(np.log(rates) / (1 - power), np.log(least_value))
    return np.maximum(np.exp(log_value), _LEAST_COUNT_SHARE * least_value)


def error_growth(
    errors: np.ndarray, floors: np.ndarray, values: np.ndarray, power: float
) -> ErrorGrowth:
    """Give each point a positive reference value, and its error there.

    The reference is max(|y|, error, floor) for a faint point, and otherwise max(y, error). A point
    whose error is impossibly far below its floor is not counted as faint. So it keeps that error,
    which the caller then refuses.
    """
    magnitude = abs(values)
    excess_variance = (errors - floors) * (errors + floors)
    # The variance of a count is linear in it, so below zero it is less than the floor's.
    negative_count = (values < 0) & (power == 0.5)
    growing = np.sqrt(np.where(negative_count, abs(excess_variance), excess_variance.clip(0)))

    # Rules 1 and 2.
    formula_gives_zero = (values <= 0) & ((power < 1) | (floors > 0))
    possible = negative_count | (errors >= LEAST_ERROR_OVER_FLOOR * floors)
    faint = np.where(errors > 0, (values < errors) & possible, formula_gives_zero)
    tells_rate = growing**2 > _LEAST_GROWING_SHARE * np.maximum(errors, floors) ** 2

    # The bounds of rule 4, which are equal for a lender, and then rule 3.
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
