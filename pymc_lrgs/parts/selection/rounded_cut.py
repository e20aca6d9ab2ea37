"""Find a sharp cut on rounded values whose limit is not half a step beyond the last one kept.

The likelihood takes values as continuous, so a count of 10 stands for all from 9.5 to 10.5. A limit
of 10 says that half of those were lost, when all were kept.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.parts.errors.misreadings.shift import NOTABLE_SHIFT, Trial
from pymc_lrgs.spec import Spec

_LEAST_TIES, _LEVELS = 3, 5
_LEAST_LOG_ODDS = 2.5
_SLOPES = np.linspace(-4, 4, 401)[:, None]  # of the log number of rows, from level to level


class _Grid(NamedTuple):
    """The levels that values take, as distances past the limit."""

    first: float
    step: float
    counts: np.ndarray  # of the rows at each of the first levels


def _grid(past: np.ndarray, tolerance: float) -> _Grid | None:
    """See whether the smallest distances are evenly spaced, and start within a step of zero."""
    first = past.min()
    beyond = past[past > first + tolerance]
    if len(past) - len(beyond) < _LEAST_TIES or len(beyond) < _LEAST_TIES:
        return None
    step = beyond.min() - first
    levels = (past - first) / step
    levels = levels[levels < _LEVELS - 0.5]
    if first > 1.01 * step or (abs(levels - levels.round()) > 0.05).any():
        return None
    return _Grid(first, step, np.bincount(levels.round().astype(int), minlength=_LEVELS))


def _cut_after_rounding(grid: _Grid) -> bool:
    """Say whether the first level is full. A cut before rounding would keep only a part of one."""
    levels, counts = np.arange(-1, _LEVELS), np.append(0, grid.counts)

    def best_fit(kept: np.ndarray) -> float:
        expected = kept * np.exp(_SLOPES * levels)
        shares = expected / expected.sum(axis=1, keepdims=True)
        return special.xlogy(counts, shares).sum(axis=1).max()

    as_stated = (levels + grid.first / grid.step + 0.5).clip(0, 1)
    return best_fit(levels >= 0) - best_fit(as_stated) > _LEAST_LOG_ODDS


def rounded_cut(spec: Spec, trial: Trial) -> Iterator[str]:
    if (cut := spec.selection) is None:
        return
    values = spec.table.stated_values[:, cut.variable]
    # A limit far outside the data marks a row that faced no cut.
    sharp = (cut.width == 0) & (abs(values - cut.limit) < 10 * np.ptp(values))
    if not sharp.any():
        return
    values, limits = values[sharp], cut.limit[sharp]
    past = cut.side * (values - limits)
    # The tolerance allows for a table in single precision.
    grid, as_share = _grid(past, 1e-6 * np.median(abs(limits))), False
    if grid is None and limits.all():
        # Counts over exposures that vary have steps in proportion to the limit.
        grid, as_share = _grid(past / abs(limits), 1e-4), True
    if grid is None or not _cut_after_rounding(grid):
        return
    move, better = cut.side * (grid.first - grid.step / 2), cut.limit.copy()
    better[sharp] += move * (abs(limits) if as_share else 1)
    if spec.table.log[cut.variable] and (better[sharp] <= 0).any():
        return
    selection = replace(cut, limit=better).of_points(trial.rows)
    shift = trial.shift_to(replace(trial.stated, selection=selection))
    if not shift.at_least > NOTABLE_SHIFT:
        return
    step = f"{grid.step:.3g}" + " of the limit" * as_share
    if as_share:
        remedy = f"{1 + move * np.sign(limits[0]):.4g} times each limit"
    elif np.ptp(limits) > 0:
        remedy = f"each limit {'plus' if move > 0 else 'less'} {abs(move):.3g}"
    else:
        digits = 3 + int(np.log10(1 + abs(limits[0]) / grid.step))
        remedy = f"{limits[0] + move:.{digits}g} as the limit"
    where = "equal the limit" if grid.first < 0.01 * grid.step else "are at the last step kept"
    yield (
        f"selection: the values of {spec.table.names[cut.variable]!r} come in steps of {step}, and "
        f"{grid.counts[0]} of them {where}. Each stands for all that round to it, so a cut on "
        "such values lies half a step beyond the last one kept. To put it there would move "
        f"{shift}. Give Threshold {remedy}, unless the cut was made before rounding."
    )
