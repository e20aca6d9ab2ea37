"""One variable's measurements, as functions of a standardised true value u.

Let y be the measured value, t the true one and s the rough sd of the error, all in table units.
Then u is defined by

    without log=:   t       = origin + unit u,   origin = y,         unit = s;
    under log=:     log10 t = origin + unit u,   origin = log10 a,   unit = s / (a ln 10),

where a = max(y, s). That is the delta method, with a in place of y so that a value near or below
zero still has a logarithm. The likelihood thus peaks near u = 0, with a width near 1. The exception
is a y within a few s of zero under ``log=``. Its likelihood has a *plateau*: it tends to the
constant p(y | t = 0) as u → -∞.

If y is a limit, t stands instead for the *effective limit* c. That is the random variable with the
distribution function P(c < t) = P(measurement > y | t). For a normal error, c ~ N(y, s²).

The *normal score* z rises with t. For a limit, z = Φ⁻¹(P(c < t)). For a detection whose error bar
runs from y - minus to y + plus, it depends on the form of the error:

    z = (t - y) / sd(t)                              normal, or `Proportional`
    z = (t - y) / (plus if t > y, else minus)        split normal
    z = log(1 + (exp(λ) - 1) (t - y) / plus) / λ     other two-sided errors; λ = log(plus / minus)

Arrays of u and of z are (node, n), where a node is one value at which a function is evaluated.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm, NormalSums
from pymc_lrgs.likelihood.algebra import LOG_2_PI

# An effective limit below zero has no logarithm. Its log10 is taken to be -FAR_BELOW, which is
# below that of any positive float (-324), and so below any true value.
FAR_BELOW = 1e3

# The least log10 t. Near -308, t would underflow.
_LEAST_LOG10 = -300
# Under log=, t is capped at 10^6 a, so that an outlying u cannot overflow t or its square. The
# exponent is not critical: that is a million sigma above y, where the likelihood is negligible.
_MOST_DEX_ABOVE = 6
# The bound on |z|. Callers form exp(z² / 2), which overflows at |z| = 38.
_MOST_Z = 30
# The step in u of the central difference for dz/du. It is small beside a peak's width.
_DIFFERENCE_STEP = 1e-3

# The u at which z(u) is tabulated, to invert it. They reach ±200, for long tails and plateaus.
_GRID = np.sinh(np.linspace(-6, 6, 97))
# The bounds on the slope dz/du in `invert_score`, which is about 1 near the peak. They are
# heuristic. They affect only where an importance sampler puts its nodes, and not what it estimates.
_MOST_SLOPE = 3
_LEAST_SLOPE = 0.02  # near u = 0, falling as 1 / |u| beyond
_LEAST_SLOPE_PER_E_FOLD = 0.3  # of dz/d(ln t), for u < 0 under log=, where a plateau may lie
# It must exceed the range of the tabulated z, which is at most 3 · 404 (slope times the grid's
# span).
_SEPARATION = 1e4


@dataclass(frozen=True, eq=False)
class Measured:
    """One variable of n points. Methods that take u or z need all limits, or all detections."""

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
        """Give z at these t, which are in table units."""
        if self._is_limit:
            z = self.form.probit_above(truth, self.values)
        else:
            z = self.form.z_score(truth, self.values)
        return z.clip(-_MOST_Z, _MOST_Z)

    def normal_score(self, u: np.ndarray) -> np.ndarray:
        """Give z(u)."""
        return self._score_of_truth(self._truth(u))

    def normal_score_of_zero(self) -> np.ndarray:
        """Give the (n,) z at t = 0, which no u reaches under ``log=``."""
        return self._score_of_truth(np.zeros_like(self.values))

    def log_marginal(self, u: np.ndarray) -> np.ndarray:
        """Give log f(u), where f is this variable's likelihood taken alone.

        For a detection, f = unit · p(y | t). The constant factor makes f du equal to p(y | t) times
        the step in fit units, so the weights of a sum of normals are the same in u as in fit units.
        For a limit, f is the density in u of the effective limit: dΦ(z)/du = φ(z) dz/du.
        """
        if not self._is_limit:
            _, unit = self.origin_and_unit
            return self.form.log_likelihood(self._truth(u), self.values) + np.log(unit)
        z = self.normal_score(u)
        rise = self.normal_score(u + _DIFFERENCE_STEP) - self.normal_score(u - _DIFFERENCE_STEP)
        derivative = rise / (2 * _DIFFERENCE_STEP)
        return np.log(derivative.clip(1e-100)) - (z * z + LOG_2_PI) / 2

    def marginal_sums(self) -> NormalSums:
        """Approximate f(u), of `log_marginal`, by sums of normals in u.

        The form's sums are in fit units. Since f includes the Jacobian, their weights are kept.
        """
        sums = self.form.normal_sums(self.values, self.log, limit=self._is_limit)
        origin, unit = self.origin_and_unit
        centre = (sums.centre - origin[:, None, None]) / unit[:, None, None]
        return sums._replace(centre=centre, width=sums.width / unit[:, None, None])

    def invert_score(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give u = h⁻¹(z), and its derivative du/dz, for an approximation h(u) to the score z(u).

        The score itself cannot be inverted: it is constant on a plateau, and leaps where a
        likelihood ends abruptly. So h is piecewise linear on ``_GRID``, equals the score at u = 0,
        and has the score's slope in each interval, clipped to positive bounds. Beyond the grid, h
        continues its end segments. The derivative is exact for h, as an importance weight requires.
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

        # Find the interval of the grid that holds each z. Adding i · _SEPARATION to the scores of
        # point i makes all the points' tables one sorted array, so one search serves them all.
        lift = _SEPARATION * np.arange(n)
        position = np.searchsorted((tabulated + lift).T.ravel(), z + lift)
        interval = (position - 1 - len(grid) * np.arange(n)).clip(0, len(lengths) - 1)

        derivative = lengths[interval, 0] / np.take_along_axis(rises, interval, 0)
        u = _GRID[interval] + derivative * (z - np.take_along_axis(tabulated, interval, 0))
        return u, derivative
