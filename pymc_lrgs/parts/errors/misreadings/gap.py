"""Test for a gap between upper limits of one depth and the detections above them.

If the limit h is the threshold of detection, the detections nearest to it are spread about evenly
down to it. Let d_0 <= d_1 <= ... be the detections, skip s strays, and take the next k + 1. By the
distribution of uniform order statistics,

    (d_(s+k) - d_s) / (d_(s+k) - h)  ~  Beta(k, s + 1).

A gap makes that ratio small.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

# The chance that one test finds a gap in a sound table. A column of limits gets up to four tests.
FALSE_ALARM = 2e-4
# A threshold that is under 10% above its limits is not worth a warning: a convention.
LEAST_LOG_GAP = 0.1
# One detection in so many may come from deeper data, and lie in the gap.
STRAY_ONE_IN = 50

# The most for k is this, and so many more for each stray. A gap of a quarter of their span is then
# significant, and more detections would reach to where their density has changed.
_NEAREST = 40
_NEAREST_PER_STRAY = 4
# Limits count as of one depth if the gap is this many times the span of their central 80%.
_LEAST_GAP_OVER_SPAN = 2
# Rounded values leave a gap of one step. Logarithms of counts leave up to ln 2 / ln 1.5 = 1.7.
_LEAST_STEPS = 1.9
# The chance that a true edge is taken for a gradual thinning, and so is missed.
_MISSED_EDGE = 0.001
# Near zero, logarithms make a gap of anything. So the values must hint at one too, at this level.
_HINT = 0.2


class Gap(NamedTuple):
    limit: float  # the median one
    edge: float  # where the detections begin
    nearest: np.ndarray  # the indices of the detections next to the edge


def find_gap(
    limits: np.ndarray, detections: np.ndarray, false_alarm: float = FALSE_ALARM
) -> Gap | None:
    """Look for a gap in the values as they are."""
    low_limit, median_limit, high_limit = np.quantile(limits, [0.1, 0.5, 0.9])
    strays = min(len(limits), len(detections)) // STRAY_ONE_IN
    # Over no more detections than there are limits, even a tail's density changes little.
    k = min(len(limits), len(detections) - 1 - strays, _NEAREST + _NEAREST_PER_STRAY * strays)
    half = k // 2
    nearest = np.argsort(detections)[strays : strays + k + 1]
    first, middle, last = detections[nearest[[0, half, k]]]

    width = first - high_limit
    beyond = detections[detections > first]
    if width <= _LEAST_GAP_OVER_SPAN * (high_limit - low_limit) or len(beyond) == 0:
        return None
    step = beyond.min() - first
    if width < _LEAST_STEPS * step:
        return None

    # One step is added to the span, so that rounding cannot shrink it.
    span = last - first + step
    p_value = special.betainc(k, strays + 1, span / (last - high_limit))
    # Detections that only thin out towards the limit are a population of their own. After a sharp
    # edge, the share of the span that the nearer half takes up is Beta(half, k - half).
    nearer_share = (middle - first - step) / span
    is_sharp = nearer_share < special.betaincinv(half, k - half, 1 - _MISSED_EDGE)
    # The edge lies one mean spacing below the lowest detection, strays included.
    edge = first - (strays + 1) * (middle - first) / half
    if p_value < false_alarm and is_sharp and edge > high_limit:
        return Gap(median_limit, edge, nearest)
    return None


def find_log_gap(
    limits: np.ndarray, detections: np.ndarray, false_alarm: float = FALSE_ALARM
) -> Gap | None:
    """Look for a gap in the logarithms, in which fluxes are spread more evenly."""
    if np.quantile(limits, 0.1) <= 0 or find_gap(limits, detections, _HINT) is None:
        return None
    gap = find_gap(np.log(limits.clip(1e-300)), np.log(detections.clip(1e-300)), false_alarm)
    if gap is None or gap.edge - gap.limit < LEAST_LOG_GAP:
        return None
    return Gap(np.exp(gap.limit), np.exp(gap.edge), gap.nearest)
