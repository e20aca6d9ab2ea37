"""A two-sided error that is normal in a shifted logarithm of the value."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from pymc_lrgs.parts.errors.forms.additive import MOST_LOPSIDED
from pymc_lrgs.parts.errors.forms.shifted_log_normal import ShiftedLogNormal
from pymc_lrgs.parts.errors.forms.split_normal import SplitNormal
from pymc_lrgs.parts.errors.forms.two_sided import TwoSidedError


@dataclass(frozen=True, eq=False)
class SmoothSides(TwoSidedError):
    """The likelihood of ``TwoSided(center="peak")``: exp(-z^2 / 2), with z as for the median.

    As a density of the error, that gives z a normal distribution with a mean of ``tilt``. No
    logarithm fits an error with a side of zero, so such a point has two half-normals.
    """

    center = "peak"
    drift: float = 1.0  # the mean of z over ``tilt``

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"error_smooth": np.int8(1)}

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        sides = stored["error_minus"], stored["error_plus"]
        return cls(*sides) if stored.get("error_smooth") else None

    @cached_property
    def one_sided(self) -> np.ndarray:
        """Which points have a side of zero, or next to it."""
        return abs(self.tilt) > MOST_LOPSIDED - 0.1

    @cached_property
    def _curve(self) -> ShiftedLogNormal:
        return ShiftedLogNormal(self.minus, self.plus)

    @property
    def _mean_deviate(self) -> np.ndarray:
        return self.drift * self.tilt

    def _or_split(self, smooth: np.ndarray, method: str, *arguments: Any) -> np.ndarray:
        """Replace the results of one-sided points by those of this method of two half-normals."""
        if not self.one_sided.any():
            return smooth
        split = getattr(SplitNormal(self.minus, self.plus), method)(*arguments)
        return np.where(self.one_sided, split, smooth)

    @property
    def long_tail(self) -> np.ndarray:
        return self.tilt * ~self.one_sided

    @property
    def skew(self) -> np.ndarray:
        return (1 - self.drift) * self.long_tail

    def at(self, z: np.ndarray | float) -> np.ndarray:
        return self._or_split(self._curve.at(z), "at", z)

    def deviate(self, e: np.ndarray) -> np.ndarray:
        return self._or_split(self._curve.deviate(e), "deviate", e)

    def log_density(self, e: np.ndarray) -> np.ndarray:
        mean = self._mean_deviate
        smooth = self._curve.log_density(e) + mean * (self._curve.deviate(e) - mean / 2)
        return self._or_split(smooth, "log_density", e)

    def tail(self, e: np.ndarray, sign: float) -> np.ndarray:
        smooth = special.ndtr(-sign * (self._curve.deviate(e) - self._mean_deviate))
        return self._or_split(smooth, "tail", e, sign)

    def quantile(self, deviates: np.ndarray) -> np.ndarray:
        return self._or_split(self._curve.at(deviates + self._mean_deviate), "quantile", deviates)
