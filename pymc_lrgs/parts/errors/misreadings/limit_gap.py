"""Find limits that are quoted short of the threshold at which the catalogue detects.

A limit says that the measurement fell beyond it. If 3 sigma is quoted for all that missed 5 sigma,
that is untrue of some, and the sign of it is that no detection lies between the two.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.inputs.checks import PLACEHOLDERS
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.errors.misreadings.bare_limits import significance_of_limits

_LEAST_ROWS, _NEAREST = 5, 40
_FALSE_ALARM = 2e-4
_LEAST_LOG_GAP = 0.1
_LOG_UNITS = np.array([1, 2.5]) / np.log(10)  # an e-fold in dex, and in magnitudes


class _Gap(NamedTuple):
    limit: float
    edge: float  # where the detections begin
    nearest: np.ndarray  # the places of those next to it, among the detections


def _gap(limits: np.ndarray, found: np.ndarray, false_alarm: float = _FALSE_ALARM) -> _Gap | None:
    """Look for a gap between upper limits of one depth and the detections above them.

    With the threshold as the limit, the nearest detections would be spread evenly down to it.
    """
    low, limit, high = np.quantile(limits, [0.1, 0.5, 0.9])
    stray = min(len(limits), len(found)) // 50  # a few detections may come from deeper data
    # Over no more detections than there are limits, even a tail's density changes little.
    count = min(len(limits), len(found) - 1 - stray, _NEAREST + 4 * stray)
    nearest = np.argsort(found)[stray : stray + count + 1]
    edge, middle, last = found[nearest[[0, count // 2, count]]]
    if edge - high <= 2 * (high - low) or not (above := found[found > edge]).size:
        return None
    # Counts and rounded values leave a gap of one step, and nearly two in their logarithms.
    step = above.min() - edge
    if edge - high < 1.9 * step:
        return None
    chance = special.betainc(count, stray + 1, (last - edge + step) / (last - high))
    # Detections that only thin out towards the limit are a population of their own.
    thinning = (middle - edge - step) / (last - edge + step)
    sharp = thinning < special.betaincinv(count // 2, count - count // 2, 0.999)
    start = edge - (stray + 1) * (middle - edge) / (count // 2)
    return _Gap(limit, start, nearest) if chance < false_alarm and sharp and start > high else None


def _log_gap(
    limits: np.ndarray, found: np.ndarray, false_alarm: float = _FALSE_ALARM
) -> _Gap | None:
    """Do the same in logarithms, in which fluxes are spread more evenly."""
    # Near zero, logarithms would make a gap of anything, so the values must hint at one too.
    if np.quantile(limits, 0.1) <= 0 or not _gap(limits, found, 0.2):
        return None
    gap = _gap(np.log(limits.clip(1e-300)), np.log(found.clip(1e-300)), false_alarm)
    if gap is None or gap.edge - gap.limit < _LEAST_LOG_GAP:
        return None
    return _Gap(np.exp(gap.limit), np.exp(gap.edge), gap.nearest)


def _in_values(limits: np.ndarray, found: np.ndarray, errors: np.ndarray, log: bool) -> _Gap | None:
    """Look for a gap in the values that is not small beside their errors and their spread."""
    low, median, high = np.quantile(found, [0.25, 0.5, 0.75])
    like_fluxes = log or found.mean() - median > 0.2 * (high - low)
    gap = (_log_gap(limits, found) if like_fluxes else None) or _gap(limits, found)
    if gap is None:
        return None
    spread = min(high - low, abs(gap.edge) or np.inf)
    least = max(0.3 * np.median(errors[gap.nearest]), 0.03 * spread)
    return gap if gap.edge - gap.limit > least else None


def _in_sigmas(
    limits: np.ndarray, found: np.ndarray, false_alarm: float = _FALSE_ALARM
) -> _Gap | None:
    """Look for a gap in values that have been divided by their errors."""
    gap = _log_gap(limits, found, false_alarm)
    # Errors that are a set share of the values say nothing of significance.
    return gap if gap and np.quantile(found, 0.9) > 1.5 * gap.edge else None


def _in_errors_of_logs(
    limits: np.ndarray, limit_errors: np.ndarray, found: np.ndarray, errors: np.ndarray
) -> _Gap | None:
    """Look for a gap in values that are logarithms, whose errors go as 1 / significance."""
    if not (gap := _in_sigmas(1 / limit_errors, 1 / errors)) or np.ptp(found) == 0:
        return None
    significance = -np.log(errors)
    if np.corrcoef(significance, found)[0, 1] < 0.5:
        return None
    # The limits' errors may be arbitrary, so their values must bear the gap out.
    unit = np.polyfit(significance, found, 1)[0]
    at_edge = (found - unit * (significance - np.log(gap.edge)))[gap.nearest]
    seen = np.median(at_edge) - np.median(limits)
    return gap if seen > unit * np.log(gap.edge / gap.limit) / 2 else None


def _as_fluxes(
    limits: np.ndarray, found: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Undo the logarithm, if the errors fall with the values as those in dex or magnitudes do."""
    significance = -np.log(errors)
    if min(np.ptp(found), np.ptp(errors)) == 0 or np.corrcoef(significance, found)[0, 1] < 0.5:
        return limits, found, errors
    misses = abs(np.log(np.polyfit(significance, found, 1)[0] / _LOG_UNITS))
    if misses.min() > 0.4:
        return limits, found, errors
    unit, origin = _LOG_UNITS[misses.argmin()], np.median(found)
    limits, found = (np.exp(((each - origin) / unit).clip(-99, 99)) for each in (limits, found))
    return limits, found, found * errors / unit


def _without_errors(
    table: Table, j: int, values: np.ndarray, errors: np.ndarray, limited: np.ndarray
) -> _Gap | None:
    """Look for a gap in significance, where only the detections say what the errors are."""
    detected = table.detected[:, j] & (errors > 0)
    if min(limited.sum(), detected.sum()) < _LEAST_ROWS:
        return None
    limits, found, own = values[limited], values[detected], errors[detected]
    if not table.log[j]:
        limits, found, own = _as_fluxes(limits, found, own)
    x = np.ma.masked_invalid(table.values[:, [k for k in range(table.p) if k != j]])
    x = ((x - x.mean(axis=0)) / x.std(axis=0)).filled(0)
    level = significance_of_limits(limits, x[limited], found, own, x[detected])
    # The level has passed a test of its own, so the edge needs less proof.
    return _in_sigmas(np.full(len(limits), level), found / own, 0.02) if level else None


def _describe(table: Table, j: int, side: int) -> tuple[str, str] | None:
    """Say where the gap is, and what the threshold seems to be. Lower limits are mirrored."""
    values, errors = side * table.stated_values[:, j], np.add(*table.error_bars(j)) / 2
    limited, detected = table.limits[:, j] == side, table.detected[:, j]
    # Placeholders have their own message.
    filled = side > 0 and np.isin(values[limited], (0, *PLACEHOLDERS)).sum() > 1
    if filled or min(limited.sum(), detected.sum()) < _LEAST_ROWS:
        return None
    limits = values[limited]
    if gap := _in_values(limits, values[detected], errors[detected], table.log[j]):
        digits = 3 + int(np.log10(1 + abs(gap.edge) / (gap.edge - gap.limit)))
        limit, edge = (f"{side * each:.{digits}g}" for each in gap[:2])
        return f"are at {limit}, but the detections begin only near {edge}", f"about {edge}"
    # Limits of one depth have had their test, whatever errors they were given.
    if np.ptp(np.quantile(limits, [0.1, 0.9])) == 0:
        return None
    if gap := _without_errors(table, j, values, errors, limited & ~(errors > 0)):
        where = (
            f"have no errors, but by those of the detections they are at about {gap.limit:.2g} "
            f"sigma or less, and the detections begin only near {gap.edge:.2g} sigma"
        )
        factor = f"{gap.edge / gap.limit:.2g}"
        return where, f"about {gap.edge:.2g} sigma, or at least {factor} times the quoted flux"
    limited, detected = limited & (errors > 0), detected & (errors > 0)
    if min(limited.sum(), detected.sum()) < _LEAST_ROWS:
        return None
    limits, limit_errors = values[limited], errors[limited]
    found, own = values[detected], errors[detected]
    if gap := _in_sigmas(limits / limit_errors, found / own):
        where = (
            f"are at {gap.limit:.2g} sigma, but the detections begin only near {gap.edge:.2g} sigma"
        )
        return where, f"about {side * gap.edge:.2g} times each row's error"
    if not table.log[j] and (gap := _in_errors_of_logs(limits, limit_errors, found, own)):
        factor = f"{gap.edge / gap.limit:.2g} times"
        where = f"seem to be logarithms, and the weakest detections are {factor} as significant"
        return (
            where,
            f"the logarithm of about {factor} the quoted flux, with an error of {1 / gap.edge:.2g}",
        )
    return None


def limit_gaps(table: Table) -> Iterator[str]:
    for j in np.flatnonzero(table.limits.any(axis=0)).tolist():
        for side, kind in ((1, "upper"), (-1, "lower")):
            if found := _describe(table, j, side):
                prefix, own = ("x_", "x") if j < table.p else ("", "y")
                yield (
                    f"{prefix}{kind}_limit: the limits of {table.names[j]!r} {found[0]}. A limit "
                    "is read as the threshold that the measurement missed, so one that is quoted "
                    f"short of that biases the fit. In {own}, enter the detection threshold in "
                    f"place of the quoted limit. It seems to be {found[1]}."
                )
