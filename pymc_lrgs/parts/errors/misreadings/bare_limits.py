"""Estimate the significance of limits that have no errors, from the errors of the detections.

The weakest detections show the significance at which the catalogue detects. Times a point's error,
that is the threshold which the point faced. Points that went undetected are if anything the noisier
ones, so limits that are thresholds lie no lower, on the whole, than those. The test is the
one-sided rank-sum test of Mann and Whitney (1947), between the logarithms of the two.
"""

import numpy as np
from scipy import stats

from pymc_lrgs.parts.errors.misreadings.gap import LEAST_LOG_GAP, STRAY_ONE_IN
from pymc_lrgs.parts.errors.misreadings.partial_regression import regress

# That of a one-sided test at 2.7 sigma. A warning also needs a gap, which has a test of its own.
_FALSE_ALARM = 3e-3
# The rank-sum test's normal approximation needs about this many of each kind.
_LEAST_POINTS = 8
# A weak detection is within this factor of the least significance, so its error is mostly noise.
_WEAK_FACTOR = 2
# A survey that observes each object until it is seen has limits only at its full depth. So the
# limits must spread over most of the thresholds' range. The share is a convention.
_LEAST_SPREAD_RATIO = 0.6


def significance_of_limits(
    limits: np.ndarray,
    x_of_limits: np.ndarray,
    detections: np.ndarray,
    errors: np.ndarray,
    x_of_detections: np.ndarray,
) -> float | None:
    """Give the limits' typical value over their error, if it is clearly below any detection's.

    ``errors`` are those of the detections. The covariates are (point, p).
    """
    if (limits <= 0).any() or (detections <= 0).any():
        return None
    log_significance = np.log(detections / errors)
    log_edge = np.sort(log_significance)[len(detections) // STRAY_ONE_IN]
    weak = log_significance < log_edge + np.log(_WEAK_FACTOR)
    if min(weak.sum(), len(limits)) < _LEAST_POINTS + x_of_detections.shape[1]:
        return None

    # The depth may follow a covariate, such as distance, in which limits and detections differ.
    log_errors = np.log(errors)
    centred = x_of_detections - x_of_detections.mean(axis=0)
    trend = np.linalg.lstsq(centred, log_errors - log_errors.mean(), rcond=1e-8)[0]
    quoted = np.log(limits) - x_of_limits @ trend
    noise = (log_errors - x_of_detections @ trend)[weak]

    # An error that grows with the value would have been smaller at the edge. Only the growth that
    # exceeds its own standard error is taken out.
    above = log_significance[weak] - log_edge
    growth = regress(noise - noise.mean(), above - above.mean(), dof=len(above) - 2)
    faced = log_edge + noise - max(growth.value - growth.sigma, 0) * above

    quoted_low, quoted_median, quoted_high = np.quantile(quoted, [0.1, 0.5, 0.9])
    faced_low, faced_median, faced_high = np.quantile(faced, [0.1, 0.5, 0.9])
    shortfall = faced_median - quoted_median
    # A misquoted level lowers all limits alike. The deepest are noisier, and need show only half.
    all_are_short = shortfall > LEAST_LOG_GAP and faced_low - quoted_low > LEAST_LOG_GAP / 2
    spread_alike = quoted_high - quoted_low > _LEAST_SPREAD_RATIO * (faced_high - faced_low)
    if not (all_are_short and spread_alike):
        return None
    if stats.mannwhitneyu(quoted, faced, alternative="less").pvalue < _FALSE_ALARM:
        return float(np.exp(log_edge - shortfall))
    return None
