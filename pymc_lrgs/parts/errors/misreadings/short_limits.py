"""Warn of limits that are quoted short of the threshold at which the catalogue detects.

A limit says that the measurement fell beyond it. If 3 sigma is quoted for all that missed 5 sigma,
that is untrue of some, and the sign of it is that no detection lies between the two. `gap` has the
test. It needs a scale on which all the limits have one depth, and this file tries four in turn.
Lower limits are mirrored into upper ones. A significance is a flux over its error.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.placeholders import PLACEHOLDERS
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.errors.misreadings.bare_limits import significance_of_limits
from pymc_lrgs.parts.errors.misreadings.gap import FALSE_ALARM, Gap, find_gap, find_log_gap

# With fewer limits or detections, a gap must be over 16 times the detections' span to show.
_LEAST_POINTS = 5
# Values are taken for fluxes if their mean is this many interquartile ranges above their median.
# A normal has 0, and an exponential 0.28.
_SKEW_OF_FLUXES = 0.2
# By convention, a gap is too small to matter if it is under either of these shares.
_LEAST_GAP_OVER_ERROR = 0.3
_LEAST_GAP_OVER_SPREAD = 0.03
# Errors that are a set share of the values give all points one significance, which is no edge.
# So the strongest tenth of the detections must be this many times as significant as the edge.
_LEAST_SIGNIFICANCE_RANGE = 1.5
# For limits without errors. With the test in `bare_limits`, the two rates multiply to 6e-5.
_SECOND_FALSE_ALARM = 0.02
# The error of a logarithm goes as 1 / significance. Values are taken for logarithms if they have
# this correlation with -ln(error): halfway between none, and the 1 of a survey of even depth.
_LEAST_CORRELATION = 0.5
_LOG_UNITS = np.array([1, 2.5]) / np.log(10)  # an e-fold in dex, and in magnitudes
# How far the logarithm of a fitted unit may be from one of those: under half of their distance.
_UNIT_TOLERANCE = 0.4


class _Points(NamedTuple):
    """The limits, or the detections, of one variable."""

    values: np.ndarray
    errors: np.ndarray
    x: np.ndarray  # (point, k): the other covariates, standardised

    def where(self, kept: np.ndarray) -> "_Points":
        return _Points(self.values[kept], self.errors[kept], self.x[kept])


class _Finding(NamedTuple):
    """Two phrases of the warning."""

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
    """Fit value = constant - unit ln(error), if the values seem to be logarithms of fluxes."""
    if np.ptp(detections.values) == 0 or np.ptp(detections.errors) == 0:
        return None
    log_significance = -np.log(detections.errors)
    if np.corrcoef(log_significance, detections.values)[0, 1] < _LEAST_CORRELATION:
        return None
    return np.polyfit(log_significance, detections.values, 1)[0]


def _as_fluxes(limits: _Points, detections: _Points) -> tuple[_Points, _Points]:
    """Undo the logarithm, if the errors fall with the values as those in dex or magnitudes do."""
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
    """Test limits that have one value."""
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
        spread = min(spread, abs(gap.edge))  # that of fluxes can dwarf their threshold
    error = np.median(detections.errors[gap.nearest])
    width = gap.edge - gap.limit
    if not width > max(_LEAST_GAP_OVER_ERROR * error, _LEAST_GAP_OVER_SPREAD * spread):
        return None
    digits = 3 + int(np.log10(1 + abs(gap.edge) / width))
    limit = f"{side * gap.limit:.{digits}g}"
    edge = f"{side * gap.edge:.{digits}g}"
    return _Finding(f"are at {limit}, but the detections begin only near {edge}", f"about {edge}")


def _without_errors(limits: _Points, detections: _Points, log: bool) -> _Finding | None:
    """Test limits that have one significance, where only the detections have errors."""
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
    """Test limits that have one significance, by their own errors."""
    gap = _significance_gap(limits.values / limits.errors, detections.values / detections.errors)
    if gap is None:
        return None
    return _Finding(
        f"are at {gap.limit:.2g} sigma, but the detections begin only near {gap.edge:.2g} sigma",
        f"about {side * gap.edge:.2g} times each row's error",
    )


def _in_logarithms(limits: _Points, detections: _Points) -> _Finding | None:
    """Test limits that have one significance and are logarithms, whose errors are its inverse."""
    gap = _significance_gap(1 / limits.errors, 1 / detections.errors)
    unit = _unit_of_logarithms(detections) if gap else None
    if gap is None or unit is None:
        return None
    # The limits' errors may be arbitrary. So their values must be nearer to showing the gap that
    # the errors imply than to showing none.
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
    bare = limits.where(~has_error)
    if _are_enough(bare, detections):
        finding = _without_errors(bare, detections, table.log[j])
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
    for j in np.flatnonzero(table.limits.any(axis=0)).tolist():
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
