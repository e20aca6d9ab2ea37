"""Recognise errors that were computed from the values, when exposures or shares vary by point.

Such errors spread widely about their law. So do the sound errors of luminosities in a flux-limited
sample, which follow the values through distance alone. These tests tell the two apart.
"""

import numpy as np
from scipy import special

from pymc_lrgs.parts.errors.misreadings.close_laws import USUAL_POWERS
from pymc_lrgs.parts.errors.misreadings.partial_regression import (
    FALSE_ALARM,
    AtFixedCovariates,
    regress,
)

# Above this count, rounding in the table hides whether it is whole.
_MOST_COUNT = 100
# A fitted power may miss a usual one by so many standard errors, which a true law passes 95% of
# the time, and also by the last digit to which a power is advised.
_STANDARD_ERRORS = 2
_POWER_TOLERANCE = 0.1
# The share of the points that is taken as the low tail of the errors: a convention.
_TAIL_SHARE = 0.15
_LEAST_IN_TAIL = 4
# The tail's mean length, in ln(error), is 2/3 in Euclidean space. A sample that leaves out its
# nearest objects has less, so under half of that is asked for.
_LONGEST_TAIL = 0.3
# The null's rate is the Euclidean 1.5, with a fifth to spare for counts that rise more steeply.
_STEEPEST_RATE = 1.8
# The chance of mistaking such a tail. It can be loose, as the warning gives both readings.
_TAIL_FALSE_ALARM = 0.01


def are_roots_of_counts(values: np.ndarray, errors: np.ndarray) -> bool:
    """Say whether N = (value / error)^2 is a whole number, as for counts over any exposure.

    For each whole number, take the mean of cos(2 pi N) over the points that round to it. That is 1
    for counts. Otherwise it has mean 0 and a variance of at most about 1/2, however many points
    repeat. The statistic is the sum of K such means, which is then about normal, of variance K / 2.
    """
    counts = (values / errors) ** 2
    counts = counts[counts < _MOST_COUNT]
    whole, index = np.unique(counts.round(), return_inverse=True)
    mean_cosines = np.bincount(index, np.cos(2 * np.pi * counts)) / np.bincount(index)
    # Round values over round errors often give perfect squares, so those are no evidence.
    evidence = mean_cosines[np.sqrt(whole) % 1 > 0]
    critical = -special.ndtri(FALSE_ALARM) * np.sqrt(len(evidence) / 2)
    return bool(evidence.sum() > critical)


def _lacks_near_objects(residuals: np.ndarray) -> bool:
    """Say whether ln(error) about its law lacks the long low tail that near objects would give.

    A luminosity's error goes as the squared distance, and the number of objects within that as its
    power 1.5. So the low tail of ln(error) is exponential, with the rate 1.5. The summed distances
    of the k lowest below the next are then Gamma(k, rate), as for Hill's (1975) estimator.
    """
    k = max(int(_TAIL_SHARE * len(residuals)), _LEAST_IN_TAIL)
    lowest = np.sort(residuals)[: k + 1]
    summed = (lowest[-1] - lowest).sum()
    p_value = special.gammainc(k, _STEEPEST_RATE * summed)
    return p_value < _TAIL_FALSE_ALARM and summed / k < _LONGEST_TAIL


def _crowd_a_threshold(log_significance: np.ndarray) -> bool:
    """Say whether ln(value / error) is densest at its low end, as if that had been cut.

    The lowest fifth of a normal spans 1.8 times the distance from there to the median. Above a
    cut in an exponential, it spans 0.45 times that. The line is drawn at 1.
    """
    least, fifth, median = np.quantile(log_significance, [0.01, 0.2, 0.5])
    return fifth - least < median - fifth


def loose_power(
    fixed: AtFixedCovariates, errors: np.ndarray, log_values: np.ndarray
) -> float | None:
    """Give the usual power that errors follow on average, unless distance could well explain it.

    The statistic is the slope of ln(error) on ln(value) at fixed covariates. It must be above zero
    by a t test, and agree with a usual power. Three signs of distance then each acquit the errors.
    """
    log_errors = np.log(errors)
    error_residuals = fixed.residual(log_errors)
    value_residuals = fixed.residual(log_values)
    slope, sigma = regress(error_residuals, value_residuals, fixed.dof)
    if not fixed.is_significant(slope, sigma):
        return None
    power = min(USUAL_POWERS, key=lambda usual: abs(slope - usual))
    if abs(slope - power) >= _POWER_TOLERANCE + _STANDARD_ERRORS * sigma:
        return None

    # A law holds for all. Distance does less for bright objects, which are seen to the far edge.
    # This test is one-sided, and has half of the tolerance.
    bright = np.argsort(log_values - value_residuals)[len(errors) // 2 :]
    among_bright = regress(error_residuals[bright], value_residuals[bright], fixed.dof // 2)
    if among_bright.value <= power - _POWER_TOLERANCE / 2 - _STANDARD_ERRORS * among_bright.sigma:
        return None
    if not _lacks_near_objects(error_residuals - power * value_residuals):
        return None
    # A flux limit within a range of distances gives any power below 1, and no near objects.
    if power < 1 and _crowd_a_threshold(log_values - log_errors):
        return None
    return power
