"""Find how fast a ``Proportional`` error grows in the rows whose value is lost in its noise.

The part of an error that grows is rate * value^power. A bright row gives its own rate. So do most
faint ones, but one at zero cannot, and one near zero gives little but the rounding of its error.
"""

import numpy as np

ROUNDING = 0.9  # a stated error may be this share of its floor
_LEAST_GROWTH = 0.05  # as a share of the variance. Rounding could account for less


def _borrowed(rates: np.ndarray, floors: np.ndarray, lenders: np.ndarray) -> np.ndarray:
    """Give each row the typical rate of the lenders, at its own floor if that tells of the rate.

    It does where both come from an exposure that differs from row to row.
    """
    found = np.full(len(rates), np.median(rates[lenders]))
    own = lenders & (floors > 0)
    if own.sum() < 3 or np.ptp(along := np.log(floors[own])) < 1e-6:
        return found
    logs = np.log(rates[own])
    slope = np.polyfit(along - along.mean(), logs, 1)[0]
    places = np.log(floors.clip(floors[own].min(), floors[own].max()))
    return np.where(floors > 0, np.exp(np.median(logs - slope * along) + slope * places), found)


def restated(
    errors: np.ndarray, floors: np.ndarray, values: np.ndarray, power: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give one column's errors, their floors, and the positive values at which those errors hold.

    Bright rows keep what they state. So do those whose error cannot hold its floor, to be refused.
    """
    size, excess = abs(values), (errors - floors) * (errors + floors)
    # The variance of a count is linear in it, so below zero it is less than the floor's.
    falls = (values < 0) & (power == 0.5)
    growing = np.sqrt(np.where(falls, abs(excess), excess.clip(0)))
    # No error means an exact value, except where the formula itself gives none.
    vanishes = (values <= 0) & ((power < 1) | (floors > 0))
    possible = falls | (errors >= ROUNDING * floors)
    faint = np.where(errors > 0, (values < errors) & possible, vanishes)
    telling = growing**2 > _LEAST_GROWTH * np.maximum(errors, floors) ** 2
    # An error that exceeds its value may have been clipped, as sqrt(max(N, 1)) is. Its rate then
    # lies between that of a value as large as the error, and that of the value itself.
    least = growing / np.where(growing > 0, np.fmax(size, growing), 1.0) ** power
    most = np.divide(growing, size**power, out=least.copy(), where=size > 0)
    lenders = (growing > 0) & (size >= growing) & np.where(faint, telling, values > 0)
    rates, references = least, np.fmax(size, np.maximum(errors, floors))
    if lenders.any():
        typical = _borrowed(least, floors, lenders)
        rates = np.where(telling, typical.clip(least, most), typical)
        if power < 1:
            # With neither a value nor an error, take the value that equals its error: one count.
            logs = np.minimum(np.log(typical) / (1 - power), np.log(size[lenders].min()))
            one = np.maximum(np.exp(logs), 1e-6 * size[lenders].min())
            references = np.where(references > 0, references, one)
    errors = np.where(faint, np.hypot(floors, rates * references**power), errors)
    references = np.where(faint, references, np.fmax(values, errors))
    return errors, floors * (errors > 0), np.where(errors > 0, references, 1.0)
