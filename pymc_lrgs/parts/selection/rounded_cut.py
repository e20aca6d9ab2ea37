"""Warn of a sharp cut on rounded values whose limit is not half a step beyond the last one kept.

The likelihood takes values as continuous, so a count of 10 stands for all from 9.5 to 10.5. A limit
of 10 says that half of those were lost, when all were kept.

A warning needs three things: the values next to the cut lie on evenly spaced levels; the first
level is full, by a likelihood ratio; and moving the limit moves a result in a trial fit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.parts.errors.misreadings.trial import NOTABLE_SHIFT, Trial
from pymc_lrgs.spec import Spec

# Continuous values never tie. Two equal ones may be a repeated point, so a level needs three.
_LEAST_TIES = 3
# The levels that are counted: enough to fit a trend, and few enough for it to be exponential.
_LEVELS = 5
# By convention, in steps: how far a printed value may be from its level, and from the limit.
_OFF_LEVEL = 0.05
_OFF_LIMIT = 0.01
# Relative differences below these are rounding: in single precision, and in a printed quotient.
_VALUE_TOLERANCE = 1e-6
_SHARE_TOLERANCE = 1e-4
# A limit that is this many times the values' range from a point marks one that faced no cut.
_FAR_LIMIT = 10
# Odds of 12 to 1. Between two simple hypotheses, the wrong one gets such odds in under 1 table of
# 12 (Markov's inequality). Only tables whose values are rounded at the cut get this far.
_LEAST_LOG_ODDS = 2.5
# The trends that are tried, in ln(number of points) from one level to the next.
_TRENDS = np.linspace(-4, 4, 401)


class _Levels(NamedTuple):
    """The levels that values take, as distances past the limit."""

    first: float
    step: float
    counts: np.ndarray  # (level,): the points at each


def _find_levels(distances: np.ndarray, tolerance: float) -> _Levels | None:
    """See whether the smallest distances are evenly spaced, and start within a step of zero."""
    first = distances.min()
    beyond = distances[distances > first + tolerance]
    if len(distances) - len(beyond) < _LEAST_TIES or len(beyond) < _LEAST_TIES:
        return None
    step = beyond.min() - first
    if first > (1 + _OFF_LIMIT) * step:
        return None
    steps = (distances - first) / step
    steps = steps[steps < _LEVELS - 0.5]
    if (abs(steps - steps.round()) > _OFF_LEVEL).any():
        return None
    return _Levels(first, step, np.bincount(steps.round().astype(int), minlength=_LEVELS))


def _was_cut_after_rounding(levels: _Levels) -> bool:
    """Say whether the first level is full. A cut before rounding would keep only a part of one.

    The counts are multinomial, with chances in proportion to f_k exp(trend k) at level k. Here f_k
    is the share of the level that the cut keeps. The empty level -1 is included. Each hypothesis
    gives its own f, and gets the trend that suits it best.
    """
    k = np.arange(-1, _LEVELS)
    counts = np.append(0, levels.counts)

    def log_likelihood(kept: np.ndarray) -> float:
        expected = kept * np.exp(_TRENDS[:, None] * k)
        chances = expected / expected.sum(axis=1, keepdims=True)
        return special.xlogy(counts, chances).sum(axis=1).max()

    if_after = np.where(k >= 0, 1.0, 0.0)
    if_before = (k + levels.first / levels.step + 0.5).clip(0, 1)
    return log_likelihood(if_after) - log_likelihood(if_before) > _LEAST_LOG_ODDS


def _remedy(limits: np.ndarray, move: float, step: float, is_relative: bool) -> str:
    if is_relative:
        return f"{1 + move * np.sign(limits[0]):.4g} times each limit"
    if np.ptp(limits) > 0:
        return f"each limit {'plus' if move > 0 else 'less'} {abs(move):.3g}"
    digits = 3 + int(np.log10(1 + abs(limits[0]) / step))
    return f"{limits[0] + move:.{digits}g} as the limit"


def rounded_cut(spec: Spec) -> list[str]:
    cut = spec.selection
    if cut is None:
        return []
    values = spec.table.stated_values[:, cut.variable]
    sharp = (cut.width == 0) & (abs(values - cut.limit) < _FAR_LIMIT * np.ptp(values))
    if not sharp.any():
        return []
    limits = cut.limit[sharp]
    distances = cut.side * (values[sharp] - limits)

    levels = _find_levels(distances, _VALUE_TOLERANCE * np.median(abs(limits)))
    # Counts over exposures that vary have steps in proportion to the limit.
    is_relative = levels is None and bool(limits.all())
    if is_relative:
        levels = _find_levels(distances / abs(limits), _SHARE_TOLERANCE)
    if levels is None or not _was_cut_after_rounding(levels):
        return []

    move = cut.side * (levels.first - levels.step / 2)
    better_limit = cut.limit.copy()
    better_limit[sharp] += move * abs(limits) if is_relative else move
    if spec.table.log[cut.variable] and (better_limit[sharp] <= 0).any():
        return []
    trial = Trial(spec)
    better_cut = replace(cut, limit=better_limit).of_points(trial.points)
    shift = trial.shift_to(replace(trial.stated, selection=better_cut))
    if not shift.at_least > NOTABLE_SHIFT:
        return []

    step = f"{levels.step:.3g} of the limit" if is_relative else f"{levels.step:.3g}"
    at_limit = levels.first < _OFF_LIMIT * levels.step
    where = "equal the limit" if at_limit else "are at the last step kept"
    remedy = _remedy(limits, move, levels.step, is_relative)
    return [
        f"selection: the values of {spec.table.names[cut.variable]!r} come in steps of {step}, and "
        f"{levels.counts[0]} of them {where}. Each stands for all that round to it, so a cut on "
        "such values lies half a step beyond the last one kept. To put it there would move "
        f"{shift}. Give Threshold {remedy}, unless the cut was made before rounding."
    ]
