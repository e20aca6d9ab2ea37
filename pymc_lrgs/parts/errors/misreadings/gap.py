"""Test for an empty gap between upper limits of about one value and the detections above them.

Let h be the limits' value (their 90% quantile), and d_0 <= d_1 <= ... the detections. The null
hypothesis is that h is the threshold of detection, so that the lowest detections are about uniform
from h upwards. Skip the s lowest, which may be strays from other data, and take the next k + 1. By
the distribution of uniform order statistics,

    (d_(s+k) - d_s) / (d_(s+k) - h)  ~  Beta(k, s + 1).

A gap makes that ratio small. Its numerator is the "span", and d_s - h is the gap's "width". The
"step" is the distance from d_s to the next larger detection, which is at least any unit of
rounding. The "edge" is the estimated threshold. A gap is reported if:

1. it is wide beside the spread of the limits, and beside one step;
2. the ratio is significantly small;
3. the detections begin sharply, and do not just thin out towards h; and
4. the edge is above h.

In the code, h is ``high_limit`` and s is ``strays``. ``first``, ``middle`` and ``last`` are d_s,
d_(s+half) and d_(s+k), where half = k // 2.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

# The chance that one test finds a gap where there is none. A column gets up to four tests.
FALSE_ALARM = 2e-4
# A threshold that is under 10% above its limits is not worth a warning: a convention.
LEAST_LOG_GAP = 0.1
# s is the number of limits or of detections, whichever is less, divided by this: a convention.
STRAY_ONE_IN = 50

# k is at most 40 + 4 s. A gap of a quarter of the span is then significant, and more detections
# would reach to where their density has changed.
_NEAREST = 40
_NEAREST_PER_STRAY = 4
# The limits count as one value if the width is this many times the range of their central 80%.
_LEAST_WIDTH_OVER_RANGE = 2
# Rounded values leave a gap of one step. Logarithms of counts leave up to ln 2 / ln 1.5 = 1.7
# steps, as with limits at 1 and detections at 2 and 3.
_LEAST_STEPS = 1.9
# The chance that a true edge is taken for a gradual thinning, and so is missed.
_MISSED_EDGE = 0.001
# Logarithms stretch any interval near zero into a gap. So a gap in the logarithms counts only if
# the values themselves show one at this loose false-alarm rate.
_HINT = 0.2


class Gap(NamedTuple):
    limit: float  # the median of the limits
    edge: float  # where the detections begin
    nearest: np.ndarray  # the indices of the detections d_s to d_(s+k)


def find_gap(
    limits: np.ndarray, detections: np.ndarray, false_alarm: float = FALSE_ALARM
) -> Gap | None:
    """Give the gap if conditions 1 to 4 hold, and else None."""
    low_limit, median_limit, high_limit = np.quantile(limits, [0.1, 0.5, 0.9])
    strays = min(len(limits), len(detections)) // STRAY_ONE_IN
    # k is also at most the number of limits. Over so few detections the density changes little,
    # even if they are only the tail of the population.
    k = min(len(limits), len(detections) - 1 - strays, _NEAREST + _NEAREST_PER_STRAY * strays)
    half = k // 2
    nearest = np.argsort(detections)[strays : strays + k + 1]
    first, middle, last = detections[nearest[[0, half, k]]]

    width = first - high_limit
    beyond = detections[detections > first]
    if width <= _LEAST_WIDTH_OVER_RANGE * (high_limit - low_limit) or len(beyond) == 0:
        return None
    step = beyond.min() - first
    if width < _LEAST_STEPS * step:
        return None

    # One step is added to the span, so that rounding cannot shrink it.
    span = last - first + step
    p_value = special.betainc(k, strays + 1, span / (last - high_limit))
    # Detections that only thin out towards the limit are a population of their own. After a sharp
    # edge, the share of the span that the nearer half takes up is Beta(half, k - half).
    # One step is taken off that half, so that rounding cannot hide a sharp edge.
    nearer_share = (middle - first - step) / span
    is_sharp = nearer_share < special.betaincinv(half, k - half, 1 - _MISSED_EDGE)
    # The edge is expected s + 1 mean spacings below d_s.
    edge = first - (strays + 1) * (middle - first) / half
    if p_value < false_alarm and is_sharp and edge > high_limit:
        return Gap(median_limit, edge, nearest)
    return None


def find_log_gap(
    limits: np.ndarray, detections: np.ndarray, false_alarm: float = FALSE_ALARM
) -> Gap | None:
    """Look for a gap in the logarithms, in which fluxes are more uniform. Give it as fluxes."""
    if np.quantile(limits, 0.1) <= 0 or find_gap(limits, detections, _HINT) is None:
        return None
    gap = find_gap(np.log(limits.clip(1e-300)), np.log(detections.clip(1e-300)), false_alarm)
    if gap is None or gap.edge - gap.limit < LEAST_LOG_GAP:
        return None
    return Gap(np.exp(gap.limit), np.exp(gap.edge), gap.nearest)
