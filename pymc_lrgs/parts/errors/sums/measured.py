"""One variable's measurements, as functions of a standardised true value u.

With y the measured value, t the true one and s the rough sd of the error,

    t in fit units = origin + unit u,

where origin ± unit is y ± s in table units, or its delta-method logarithm under ``log=``. The
likelihood thus peaks near u = 0, with a width near 1. For a limit, u is the effective limit (see
``inputs/error_form.py``) on the same scale.

Arrays of u, and of the normal scores z that go with them, are (node, n).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm, NormalSums
from pymc_lrgs.likelihood.algebra import LOG_2_PI

# An effective limit below zero has no logarithm. It is put at minus this, below any true value.
FAR_BELOW = 1e3

# These three keep powers of ten, and exp(z² / 2), within the range of a float.
_LEAST_LOG10 = -300
_MOST_DEX_ABOVE = 6
_MOST_Z = 30
# The step in u of the central difference for dz/du. It is small beside a peak's width.
_DIFFERENCE_STEP = 1e-3

# The u at which z(u) is tabulated, to invert it. They reach ±200, for long tails and plateaus.
_GRID = np.sinh(np.linspace(-6, 6, 97))
# The bounds on the tabulated dz/du. They are heuristic, and affect only where nodes are put.
_MOST_SLOPE = 3
_LEAST_SLOPE = 0.02  # near u = 0, falling as 1 / |u| beyond
_LEAST_SLOPE_PER_E_FOLD = 0.3  # along a faint value's plateau, under log=
# More than the range of the tabulated z, which is under ``_MOST_SLOPE`` times that of the grid.
_SEPARATION = 1e4


@dataclass(frozen=True, eq=False)
class Measured:
    """One variable of n points. The methods of u need all to be limits, or all detections."""

    form: ErrorForm
    values: np.ndarray  # (n,), in table units
    side: np.ndarray  # (n,): +1 for an upper limit, -1 for a lower one, else 0
    log: bool  # whether it is fitted as its logarithm

    def of_points(self, index: np.ndarray) -> "Measured":
        return Measured(self.form.of_points(index), self.values[index], self.side[index], self.log)

    @property
    def _is_limit(self) -> bool:
        return bool(self.side.any())

    @cached_property
    def origin_and_unit(self) -> tuple[np.ndarray, np.ndarray]:
        """The (n,) origin and unit of u, in fit units."""
        if not self.log:
            return self.values, self.form.rough_sd
        positive = np.maximum(self.values, self.form.rough_sd)
        return np.log10(positive), self.form.rough_sd / positive / np.log(10)

    def _truth(self, u: np.ndarray) -> np.ndarray:
        """Give t in table units."""
        origin, unit = self.origin_and_unit
        in_fit_units = origin + unit * u
        if not self.log:
            return in_fit_units
        return 10 ** in_fit_units.clip(_LEAST_LOG10, origin + _MOST_DEX_ABOVE)

    def _score_of_truth(self, truth: np.ndarray) -> np.ndarray:
        if self._is_limit:
            z = self.form.probit_above(truth, self.values)
        else:
            z = self.form.z_score(truth, self.values)
        return z.clip(-_MOST_Z, _MOST_Z)

    def normal_score(self, u: np.ndarray) -> np.ndarray:
        """Give z(u): a detection's z-score, or Φ⁻¹ of an effective limit's distribution."""
        return self._score_of_truth(self._truth(u))

    def normal_score_of_zero(self) -> np.ndarray:
        """Give the (n,) z at t = 0, which no u reaches under ``log=``."""
        return self._score_of_truth(np.zeros_like(self.values))

    def log_marginal(self, u: np.ndarray) -> np.ndarray:
        """Give the log of unit p(y | t), or for a limit of the density φ(z) dz/du."""
        if not self._is_limit:
            _, unit = self.origin_and_unit
            return self.form.log_likelihood(self._truth(u), self.values) + np.log(unit)
        z = self.normal_score(u)
        rise = self.normal_score(u + _DIFFERENCE_STEP) - self.normal_score(u - _DIFFERENCE_STEP)
        derivative = rise / (2 * _DIFFERENCE_STEP)
        return np.log(derivative.clip(1e-100)) - (z * z + LOG_2_PI) / 2

    def marginal_sums(self) -> NormalSums:
        """Approximate the exponential of `log_marginal` by sums of normals in u."""
        sums = self.form.normal_sums(self.values, self.log, limit=self._is_limit)
        origin, unit = self.origin_and_unit
        centre = (sums.centre - origin[:, None, None]) / unit[:, None, None]
        return sums._replace(centre=centre, width=sums.width / unit[:, None, None])

    def invert_score(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give u whose normal scores are roughly z, and the exact derivative du/dz of that map.

        The map inverts a piecewise linear z(u) whose slope is bounded. So it also runs along a
        plateau and past an edge, where the true score stops or leaps.
        """
        grid = _GRID[:, None]
        n = len(self.values)
        scores = self.normal_score(grid)
        lengths = np.diff(grid, axis=0)

        least_slope = _LEAST_SLOPE / np.hypot(1, grid[1:])
        if self.log:
            e_folds_per_u = np.log(10) * self.origin_and_unit[1]
            on_plateau = np.where(grid[1:] < 0, _LEAST_SLOPE_PER_E_FOLD * e_folds_per_u, 0.0)
            least_slope = np.maximum(least_slope, on_plateau)
        rises = np.diff(scores, axis=0).clip(least_slope * lengths, _MOST_SLOPE * lengths)
        tabulated = np.vstack([np.zeros(n), rises.cumsum(axis=0)])
        middle = len(grid) // 2  # u = 0, where the two scores are made to agree
        tabulated += scores[middle] - tabulated[middle]

        # One search serves all points, once each point's scores are lifted above the last one's.
        lift = _SEPARATION * np.arange(n)
        position = np.searchsorted((tabulated + lift).T.ravel(), z + lift)
        interval = (position - 1 - len(grid) * np.arange(n)).clip(0, len(lengths) - 1)

        derivative = lengths[interval, 0] / np.take_along_axis(rises, interval, 0)
        u = _GRID[interval] + derivative * (z - np.take_along_axis(tabulated, interval, 0))
        return u, derivative
