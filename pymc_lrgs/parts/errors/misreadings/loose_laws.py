"""Recognise errors e that were computed from the measured values v, by a factor that varies.

The "law" is e = c v^power. The usual powers are 1/2, for counts, and 1, for a percentage. If each
point has its own exposure or percentage c, the errors spread widely about the law. But luminosities
in a flux-limited sample look much the same: e and v both grow with distance, though e was not
computed from v. The tests here tell the two cases apart.

``fixed.residual`` subtracts the best-fitting smooth function of the other covariates.
``fixed.dof`` counts the degrees of freedom left by that function and one slope. `regress` gives the
slope of its first argument on its second, as a ``value`` and its standard error ``sigma``.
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
# A fitted power may differ from a usual one by 2 standard errors (a 95% interval) plus 0.1, which
# is the last digit to which a power is advised.
_STANDARD_ERRORS = 2
_POWER_TOLERANCE = 0.1
# The share of the points that is taken as the low tail of the errors: a convention.
_TAIL_SHARE = 0.15
_LEAST_IN_TAIL = 4
# The tail's mean length in ln e is 1 / rate = 2/3 in Euclidean space. A sample that leaves out its
# nearest objects has less. So a tail counts as absent only below half of 2/3.
_LONGEST_TAIL = 0.3
# The null's rate is the Euclidean 1.5, with a fifth to spare for counts that rise more steeply.
_STEEPEST_RATE = 1.8
# The chance of mistaking such a tail. It can be loose, as the warning gives both readings.
_TAIL_FALSE_ALARM = 0.01


def are_roots_of_counts(values: np.ndarray, errors: np.ndarray) -> bool:
    """Say whether N = (v / e)^2 is a whole number, as it is if v = c N and e = c sqrt(N).

    For each whole number, take the mean of cos(2 pi N) over the points that round to it. For counts
    that mean is 1. If the fractional part of N is uniform, the mean has expectation 0, and a
    variance of at most 1/2 even if points repeat. So the sum of K such means is tested against N(0,
    K / 2).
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
    """Say whether residuals of ln e lack the long low tail that nearby objects would give.

    At distance D, a luminosity's error goes as D^2, and the number of nearer objects as D^3, which
    is e^1.5. So if distance sets the errors, the low tail of ln e is exponential with the rate 1.5.
    With r_0 <= r_1 <= ... the residuals, the sum over i < k of (r_k - r_i) is then Gamma(k, rate),
    as for Hill's (1975) estimator. The tail is lacking if that sum is significantly small even for
    the rate _STEEPEST_RATE, and the tail's mean length, sum / k, is short too.
    """
    k = max(int(_TAIL_SHARE * len(residuals)), _LEAST_IN_TAIL)
    lowest = np.sort(residuals)[: k + 1]
    summed = (lowest[-1] - lowest).sum()
    p_value = special.gammainc(k, _STEEPEST_RATE * summed)
    return p_value < _TAIL_FALSE_ALARM and summed / k < _LONGEST_TAIL


def _crowd_a_threshold(log_significance: np.ndarray) -> bool:
    """Say whether ln(v / e) is densest at its low end, as it is above a cut in significance.

    With q the quantiles, (q_20% - q_1%) / (q_50% - q_20%) is 1.8 for a normal, and 0.45 for an
    exponential above a cut. The answer is yes if that ratio is below 1.
    """
    least, fifth, median = np.quantile(log_significance, [0.01, 0.2, 0.5])
    return fifth - least < median - fifth


def loose_power(
    fixed: AtFixedCovariates, errors: np.ndarray, log_values: np.ndarray
) -> float | None:
    """Give the usual power that the errors follow on average, or None.

    Let b be the slope of ln e on ln v at fixed covariates. All of these must hold, of which the
    last three rule out distance as the cause:

    1. b is above zero by a t test, and agrees with a usual power.
    2. The slope is not lower than that power in the half of the points whose covariates predict the
       larger v.
    3. The residuals of ln e - power ln v lack the low tail that nearby objects would give.
    4. If the power is 1/2, the significances v / e do not crowd against a threshold.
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

    # A law holds for bright objects too. A slope due to distance is lower for them, since they are
    # seen at every distance. This test is one-sided, so it has half of the tolerance.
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
