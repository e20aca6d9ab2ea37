"""What effects that points have in common add to each point.

With P the population, f the relation, e the intrinsic scatter and c the covariates' centre,

    true covariates    x = covariates + a draw from P,
    true responses     y = f(x) + height + slope (x - c) + scatter * e,
    what is measured   ((x, y) + shift) * exp(log_gain), plus the point's own errors.

The six other names are fields of `Additions`. So ``height`` is the change in the mean response at
x = c, and exp(log_gain) is a calibration factor on the measurements. The last field, ``width``,
multiplies the standard deviations of each component of P.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_lrgs.matrices import Array

# A factor on a width stays within exp(7), or about 1000, of 1. Without a bound, points that share
# one exact value would have an infinite density as their width fell to zero.
LARGEST_LOG_WIDTH = 7.0


def _sum(a: Array, b: Array) -> Array:
    """Add two arrays, either of which may be None."""
    if a is None:
        return b
    return a if b is None else a + b


def product_of_factors(a: Array, b: Array) -> Array:
    """Multiply two factors, either of which may be None for 1."""
    if a is None:
        return b
    return a if b is None else a * b


@dataclass(frozen=True, eq=False)
class Additions:
    """Arrays are in the units of the fit, and their axes begin (draw, point).

    None stands for no effect, so that a model without one has no trace of it in its graph.
    """

    height: Array = None  # (..., m)
    slope: Array = None  # (..., m, p)
    scatter: Array = None  # (..., m): a factor on the standard deviations
    covariates: Array = None  # (..., p)
    width: Array = None  # (..., p): a factor on the standard deviations of the population
    shift: Array = None  # (..., d)
    log_gain: Array = None  # (..., d)
    # Whether ``shift``, and ``log_gain``, are nonzero for any covariate. A symbolic array cannot
    # be inspected for that.
    shifts_covariates: bool = False
    scales_covariates: bool = False

    def __add__(self, other: "Additions") -> "Additions":
        """Combine two effects. Their factors multiply, and all else adds."""
        return Additions(
            height=_sum(self.height, other.height),
            slope=_sum(self.slope, other.slope),
            scatter=product_of_factors(self.scatter, other.scatter),
            covariates=_sum(self.covariates, other.covariates),
            width=product_of_factors(self.width, other.width),
            shift=_sum(self.shift, other.shift),
            log_gain=_sum(self.log_gain, other.log_gain),
            shifts_covariates=self.shifts_covariates or other.shifts_covariates,
            scales_covariates=self.scales_covariates or other.scales_covariates,
        )

    def at(self, index: np.ndarray) -> "Additions":
        """Index the axis of points, which is the second, in every array."""
        return self._indexed(np.s_[:, index])

    def of_draws(self, draws: slice) -> "Additions":
        """Keep only these draws."""
        return self._indexed(draws)

    def _indexed(self, index: Any) -> "Additions":
        def take(array: Array) -> Array:
            return None if array is None else array[index]

        return Additions(
            height=take(self.height),
            slope=take(self.slope),
            scatter=take(self.scatter),
            covariates=take(self.covariates),
            width=take(self.width),
            shift=take(self.shift),
            log_gain=take(self.log_gain),
            shifts_covariates=self.shifts_covariates,
            scales_covariates=self.scales_covariates,
        )

    def as_measured(self, truth: np.ndarray) -> np.ndarray:
        """Give what is measured of (draw, point, d) true values, before the points' own errors."""
        if self.shift is not None:
            truth = truth + self.shift
        if self.log_gain is not None:
            truth = truth * np.exp(self.log_gain)
        return truth

    def offset_at(self, centred_x: Array) -> Array:
        """Give what is added to the mean responses, height + slope (x - c), from x - c."""
        height = 0.0 if self.height is None else self.height
        if self.slope is None:
            return height
        return height + (self.slope * centred_x[..., None, :]).sum(-1)
