"""Recognise errors that were computed from the values, when exposures or shares vary by row.

Such errors spread widely about their law, as do the sound errors of luminosities in a flux-limited
sample, which follow the values through distance alone. These tests tell the two apart.
"""

import numpy as np
from scipy import special

from pymc_lrgs.parts.errors.misreadings.follows import FALSE_ALARM, AtFixedCovariates, regress

_MOST_COUNT = 100  # above it, rounding in the table hides whether a count is whole
_POWER_TOLERANCE = 0.1
# Objects that are k times nearer in squared distance are k^1.5 times rarer, in Euclidean space.
_STEEPEST_COUNTS = 1.8
_NEAREST_SHARE = 0.15
_LONGEST_TAIL = 0.3  # it is 2/3 in Euclidean space, and less if the nearest objects are left out


def are_roots_of_counts(values: np.ndarray, errors: np.ndarray) -> bool:
    """Say whether (value / error)^2 is a whole number, as for counts over any exposure."""
    counts = (values / errors) ** 2
    # Round values over round errors give the same few ratios again and again, often squares.
    counts = counts[counts < _MOST_COUNT]
    whole, level = np.unique(counts.round(), return_inverse=True)
    closeness = np.bincount(level, np.cos(2 * np.pi * counts)) / np.bincount(level)
    other = np.sqrt(whole) % 1 > 0
    # A mean of cosines has a variance of at most about 1/2, however many rows repeat.
    least = -special.ndtri(FALSE_ALARM) * np.sqrt(other.sum() / 2)
    return bool(other.any() and closeness[other].sum() > least)


def _lacks_near_objects(misses: np.ndarray) -> bool:
    """Say whether ln(error) about its law lacks the long low tail that near objects would give."""
    count = max(int(_NEAREST_SHARE * len(misses)), 4)
    lowest = np.sort(misses)[: count + 1]
    excess = (lowest[-1] - lowest).sum()
    chance = special.gammainc(count, _STEEPEST_COUNTS * excess)
    return chance < 0.01 and excess < _LONGEST_TAIL * count


def _crowd_a_threshold(significance: np.ndarray) -> bool:
    """Say whether ln(value / error) is densest at its low end, as if that had been cut."""
    least, low, median = np.quantile(significance, [0.01, 0.2, 0.5])
    return low - least < median - low


def loose_power(fixed: AtFixedCovariates, errors: np.ndarray, logs: np.ndarray) -> float | None:
    """Give the usual power that errors follow on average, unless distance could well explain it.

    ``logs`` are the natural logarithms of the values.
    """
    own, noise = fixed.left_of(np.array([np.log(errors), logs]))
    slope, sigma = regress(own, noise, fixed.spare)
    power = 0.5 if slope < 0.75 else 1.0
    # A law holds for all. Distance does less for bright objects, which are seen to the far edge.
    bright = np.argsort(logs - noise)[len(logs) // 2 :]
    among_bright, doubt = regress(own[bright], noise[bright], fixed.spare // 2)
    if (
        fixed.is_significant(slope, sigma)
        and abs(slope - power) < _POWER_TOLERANCE + 2 * sigma
        and among_bright > power - _POWER_TOLERANCE / 2 - 2 * doubt
        and _lacks_near_objects(own - power * noise)
        # A flux limit within a range of distances gives any power below 1, and no near objects.
        and (power == 1 or not _crowd_a_threshold(logs - np.log(errors)))
    ):
        return power
    return None
