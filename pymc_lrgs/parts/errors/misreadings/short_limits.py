"""Warn of limits that are quoted short of the threshold at which the catalogue detects.

The model reads an upper limit c as "the measurement was below c". Suppose that a catalogue detects
at 5 sigma, but quotes 3 sigma limits. Then that reading is untrue of the points between 3 and 5
sigma, and the sign of it is an empty gap between the limits and the lowest detections.

`find_gap` and `find_log_gap` test for such a gap. The null hypothesis is that the lowest detections
are about uniform from the limits upwards, in the values or in their logarithms. The result is None
or a `Gap`, in the units of the values. Its ``limit`` is the median limit, its ``edge`` is where the
detections begin, and ``nearest`` indexes the lowest detections.

The tests need a scale on which all the limits are about equal, so four are tried in turn:

1. The values themselves (`_in_values`).
2. The significance, flux / error, inferred for limits that have no errors (`_without_errors`).
3. The significance, from the limits' own errors (`_in_significance`).
4. 1 / error, which goes as the significance if the values are logarithms (`_in_logarithms`).

``side`` is 1 for upper limits and -1 for lower ones. Values are multiplied by it, so that the tests
see only upper limits. Values are in the table's units. ``log`` says that the variable is under
``log=``, and so is known to be a flux and not a logarithm.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.placeholders import PLACEHOLDERS
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.errors.counts import are_counts
from pymc_lrgs.parts.errors.misreadings.bare_limits import significance_of_limits
from pymc_lrgs.parts.errors.misreadings.gap import FALSE_ALARM, Gap, find_gap, find_log_gap

# With fewer limits or detections, only a gap 16 times the lowest detections' range would show.
_LEAST_POINTS = 5
# Values are taken for fluxes if their mean is this many interquartile ranges above their median.
# A normal has 0, and an exponential 0.28.
_SKEW_OF_FLUXES = 0.2
# By convention, a gap is too small to matter if it is under 0.3 of the nearest detections' error,
# or under 0.03 of the detections' interquartile range.
_LEAST_GAP_OVER_ERROR = 0.3
_LEAST_GAP_OVER_SPREAD = 0.03
# Errors that are a set share of the values give all points one significance, which is no edge.
# So the strongest tenth of the detections must be this many times as significant as the edge.
_LEAST_SIGNIFICANCE_RANGE = 1.5
# Of the gap test on scale 2. It follows a test at 3e-3, so the two rates multiply to 6e-5.
_SECOND_FALSE_ALARM = 0.02
# The error of a logarithm goes as 1 / significance. Values are taken for logarithms if they have
# this correlation with -ln(error): halfway between none, and the 1 of a survey of even depth.
_LEAST_CORRELATION = 0.5
# The "unit" u of a logarithm is defined by value = u ln(flux). These are for dex and magnitudes.
_LOG_UNITS = np.array([1, 2.5]) / np.log(10)
# The most for |ln(fitted u / one of those)|. It is under half of ln 2.5, so only one can match.
_UNIT_TOLERANCE = 0.4


class _Points(NamedTuple):
    """The limits, or the detections, of one variable."""

    values: np.ndarray
    errors: np.ndarray
    x: np.ndarray  # (point, k): the other covariates, standardised

    def where(self, kept: np.ndarray) -> "_Points":
        return _Points(self.values[kept], self.errors[kept], self.x[kept])


class _Finding(NamedTuple):
    """Two phrases of the warning: where the gap is, and what to enter in place of the limits."""

    gap: str
    threshold: str


def _are_enough(limits: _Points, detections: _Points) -> bool:
    return min(len(limits.values), len(detections.values)) >= _LEAST_POINTS


def _significance_gap(
    limits: np.ndarray, detections: np.ndarray, false_alarm: float = FALSE_ALARM
) -> Gap | None:
    """Look for a gap between the significances of the limits and of the detections."""
    gap = find_log_gap(limits, detections, false_alarm)
    if gap and np.quantile(detections, 0.9) > _LEAST_SIGNIFICANCE_RANGE * gap.edge:
        return gap
    return None


def _unit_of_logarithms(detections: _Points) -> float | None:
    """Estimate u, or give None if the values do not seem to be logarithms of fluxes.

    A flux F with the error sigma has value = u ln F and error = u sigma / F. So if sigma is
    constant, value = constant - u ln(error).
    """
    if np.ptp(detections.values) == 0 or np.ptp(detections.errors) == 0:
        return None
    log_significance = -np.log(detections.errors)
    if np.corrcoef(log_significance, detections.values)[0, 1] < _LEAST_CORRELATION:
        return None
    return np.polyfit(log_significance, detections.values, 1)[0]


def _as_fluxes(limits: _Points, detections: _Points) -> tuple[_Points, _Points]:
    """Convert to F = exp((value - median) / u), with the error F error / u, if u fits.

    If the values seem to be neither dex nor magnitudes, they are returned unchanged.
    """
    fitted_unit = _unit_of_logarithms(detections)
    if fitted_unit is None:
        return limits, detections
    misses = abs(np.log(fitted_unit / _LOG_UNITS))
    if misses.min() > _UNIT_TOLERANCE:
        return limits, detections
    unit = _LOG_UNITS[misses.argmin()]
    origin = np.median(detections.values)

    def converted(points: _Points) -> _Points:
        fluxes = np.exp(((points.values - origin) / unit).clip(-99, 99))  # cannot overflow
        return _Points(fluxes, fluxes * points.errors / unit, points.x)

    return converted(limits), converted(detections)


def _in_values(limits: _Points, detections: _Points, log: bool, side: int) -> _Finding | None:
    """Test scale 1: first in logarithms, if the values seem to be fluxes, and then as they are."""
    lower_quartile, median, upper_quartile = np.quantile(detections.values, [0.25, 0.5, 0.75])
    spread = upper_quartile - lower_quartile
    gap = None
    if log or detections.values.mean() - median > _SKEW_OF_FLUXES * spread:
        gap = find_log_gap(limits.values, detections.values)
    if gap is None:
        gap = find_gap(limits.values, detections.values)
    if gap is None:
        return None

    if gap.edge != 0:
        spread = min(spread, abs(gap.edge))  # the spread of fluxes can dwarf their threshold
    error = np.median(detections.errors[gap.nearest])
    width = gap.edge - gap.limit
    if not width > max(_LEAST_GAP_OVER_ERROR * error, _LEAST_GAP_OVER_SPREAD * spread):
        return None
    digits = 3 + int(np.log10(1 + abs(gap.edge) / width))  # enough to tell limit from edge
    limit = f"{side * gap.limit:.{digits}g}"
    edge = f"{side * gap.edge:.{digits}g}"
    return _Finding(f"are at {limit}, but the detections begin only near {edge}", f"about {edge}")


def _without_errors(limits: _Points, detections: _Points, log: bool) -> _Finding | None:
    """Test scale 2: infer the limits' one significance, and look for a gap above that.

    If the catalogue detects at the significance S, a weak detection with the error e faced the
    threshold S e. `significance_of_limits` gives None unless the limits lie significantly below
    those thresholds. Otherwise it gives about S median(limit) / median(S e).
    """
    if not log:
        limits, detections = _as_fluxes(limits, detections)
    level = significance_of_limits(
        limits.values, limits.x, detections.values, detections.errors, detections.x
    )
    if level is None:
        return None
    levels = np.full(len(limits.values), level)
    gap = _significance_gap(levels, detections.values / detections.errors, _SECOND_FALSE_ALARM)
    if gap is None:
        return None
    return _Finding(
        f"have no errors, but by those of the detections they are at about {gap.limit:.2g} "
        f"sigma or less, and the detections begin only near {gap.edge:.2g} sigma",
        f"about {gap.edge:.2g} sigma, or at least {gap.edge / gap.limit:.2g} times the quoted flux",
    )


def _in_significance(limits: _Points, detections: _Points, side: int) -> _Finding | None:
    """Test scale 3: look for a gap in value / error."""
    gap = _significance_gap(limits.values / limits.errors, detections.values / detections.errors)
    if gap is None:
        return None
    return _Finding(
        f"are at {gap.limit:.2g} sigma, but the detections begin only near {gap.edge:.2g} sigma",
        f"about {side * gap.edge:.2g} times each row's error",
    )


def _in_logarithms(limits: _Points, detections: _Points) -> _Finding | None:
    """Test scale 4: look for a gap in 1 / error, and confirm it in the values."""
    gap = _significance_gap(1 / limits.errors, 1 / detections.errors)
    unit = _unit_of_logarithms(detections) if gap else None
    if gap is None or unit is None:
        return None
    # The limits' errors may be arbitrary, so the values must show over half of the implied gap. As
    # value + u ln(error) is constant, `at_edge` is a detection's value if 1 / error were the edge.
    at_edge = detections.values + unit * np.log(detections.errors * gap.edge)
    seen = np.median(at_edge[gap.nearest]) - np.median(limits.values)
    implied = unit * np.log(gap.edge / gap.limit)
    if not seen > implied / 2:
        return None
    factor = f"{gap.edge / gap.limit:.2g} times"
    return _Finding(
        f"seem to be logarithms, and the weakest detections are {factor} as significant",
        f"the logarithm of about {factor} the quoted flux, with an error of {1 / gap.edge:.2g}",
    )


def _points_of(table: Table, j: int, side: int) -> _Points:
    """Give all of variable j's points, mirrored if ``side`` is -1."""
    minus, plus = table.error_bars(j)
    x = np.ma.masked_invalid(table.values[:, [k for k in range(table.p) if k != j]])
    standardised = ((x - x.mean(axis=0)) / x.std(axis=0)).filled(0)
    return _Points(side * table.stated_values[:, j], (minus + plus) / 2, standardised)


def _examine(table: Table, j: int, side: int) -> _Finding | None:
    """Test variable j's upper limits (side 1) or lower limits (side -1)."""
    limited = table.limits[:, j] == side
    if min(limited.sum(), table.detected[:, j].sum()) < _LEAST_POINTS:
        return None
    points = _points_of(table, j, side)
    limits = points.where(limited)
    detections = points.where(table.detected[:, j])
    if side > 0 and np.isin(limits.values, (0, *PLACEHOLDERS)).sum() > 1:
        return None  # placeholders have their own message

    finding = _in_values(limits, detections, table.log[j], side)
    # Limits of one value have now had their test, whatever errors they were given.
    if finding or np.ptp(np.quantile(limits.values, [0.1, 0.9])) == 0:
        return finding

    detections = detections.where(detections.errors > 0)
    has_error = limits.errors > 0
    without_error = limits.where(~has_error)
    if _are_enough(without_error, detections):
        finding = _without_errors(without_error, detections, table.log[j])
    limits = limits.where(has_error)
    if finding or not _are_enough(limits, detections):
        return finding

    finding = _in_significance(limits, detections, side)
    if finding or table.log[j]:
        return finding
    return _in_logarithms(limits, detections)


def short_limits(table: Table) -> list[str]:
    """Give a message for each variable and side whose limits stop short of the detections."""
    messages = []
    # Whole numbers always leave a gap, and a limit on a count is not quoted at a significance.
    for j in np.flatnonzero(table.limits.any(axis=0) & ~are_counts(table)).tolist():
        prefix = "x_" if j < table.p else ""
        argument = "x" if j < table.p else "y"
        for side, kind in ((1, "upper"), (-1, "lower")):
            finding = _examine(table, j, side)
            if finding is None:
                continue
            messages.append(
                f"{prefix}{kind}_limit: the limits of {table.names[j]!r} {finding.gap}. A limit "
                "is read as the threshold that the measurement missed, so one that is quoted "
                f"short of that biases the fit. In {argument}, enter the detection threshold in "
                f"place of the quoted limit. It seems to be {finding.threshold}."
            )
    return messages
