"""Estimate the significance of limits that have no errors, from the errors of the detections.

Rows that went undetected are if anything the noisier ones. So limits that are thresholds lie no
lower, on the whole, than the thresholds that the weakest detections faced.
"""

import numpy as np
from scipy import stats

from pymc_lrgs.parts.errors.misreadings.follows import regress

_LEAST_ROWS = 8
_WEAK = np.log(2)  # how far above the edge a weak detection may be, in ln(significance)
_FALSE_ALARM = 3e-3
_LEAST_LOG_GAP = 0.1


def significance_of_limits(
    limits: np.ndarray, limit_x: np.ndarray, found: np.ndarray, errors: np.ndarray, x: np.ndarray
) -> float | None:
    """Give the limits' typical value over their error, if it is clearly below any detection's.

    ``limit_x`` and ``x`` are the (row, p) covariates of the limits and of the detections.
    """
    if (limits <= 0).any() or (found <= 0).any():
        return None
    significance, noise = np.log(found / errors), np.log(errors)
    edge = np.sort(significance)[len(found) // 50]
    weak = significance < edge + _WEAK
    if min(weak.sum(), len(limits)) < _LEAST_ROWS + x.shape[1]:
        return None
    # The depth may follow a covariate, such as distance, in which limits and detections differ.
    centre = x.mean(axis=0)
    trend = np.linalg.lstsq(x - centre, noise - noise.mean(), rcond=1e-8)[0]
    quoted, noise = np.log(limits) - limit_x @ trend, (noise - x @ trend)[weak]
    # An error that grows with the value would have been smaller at the edge.
    above = significance[weak] - edge
    growth, sigma = regress(noise - noise.mean(), above - above.mean(), len(above) - 2)
    faced = edge + noise - max(growth - sigma, 0) * above
    ours, theirs = (np.quantile(each, [0.1, 0.5, 0.9]) for each in (quoted, faced))
    if (
        theirs[1] - ours[1] > _LEAST_LOG_GAP
        and theirs[0] - ours[0] > _LEAST_LOG_GAP / 2
        # A survey that observes each object until it is seen has limits only at its full depth.
        and np.ptp(ours) > 0.6 * np.ptp(theirs)
        and stats.mannwhitneyu(quoted, faced, alternative="less").pvalue < _FALSE_ALARM
    ):
        return float(np.exp(edge + ours[1] - theirs[1]))
    return None
