"""``TwoSided(center="peak")``: a likelihood that is normal in a shifted logarithm of the value.

For a true value t and a measured value y, the error bar runs from y - minus to y + plus. Define

    s = (minus + plus) / 2,   e = (t - y) / s,   λ = log(plus / minus).

The standardised error e has a density f, and a z-score z that is defined by

    e = g (exp(λ z) - 1) / λ,

where g = λ plus / (s (exp(λ) - 1)) makes z = -1 and 1 at the ends of the bar. The likelihood is
p(y | t) = f(e) / s, with f(e) ∝ exp(-z² / 2). So it peaks at the measured value, and -2 log f is
higher by 1 at each end of the bar.

The density of z is f(e) de/dz ∝ exp(-z² / 2 + λ z), so z ~ N(μ, 1) with μ = λ. `ShiftedLogNormal`
has the same map between e and z, but μ = 0. Call its density f₀. The ratio of the two is φ(z - μ) /
φ(z), so

    log f(e) = log f₀(e) + μ (z - μ / 2).

No logarithm fits a bar with a side of zero. Such a point is *one-sided*, and has a split normal
error instead: two half-normals of equal height.

With ``z_is_standard``, μ is 0 in place of λ, and so f is f₀. `GrowingSides` uses that case for the
error's distribution over repeated measurements of one t. The methods hold for either μ.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from pymc_lrgs.parts.errors.forms.additive import MOST_LOG_ASYMMETRY
from pymc_lrgs.parts.errors.forms.shifted_log_normal import ShiftedLogNormal
from pymc_lrgs.parts.errors.forms.split_normal import SplitNormal
from pymc_lrgs.parts.errors.forms.two_sided import TwoSidedError

# ``log_asymmetry`` is λ, clipped to ± MOST_LOG_ASYMMETRY, so a side of zero puts |λ| at that bound.
# Fits average λ over bins that are 0.02 wide. The margin of 0.1 keeps such a point one-sided then.
_ONE_SIDED = MOST_LOG_ASYMMETRY - 0.1


@dataclass(frozen=True, eq=False)
class SmoothSides(TwoSidedError):
    """Each method gives the formula for z ~ N(μ, 1), or the split normal's at one-sided points."""

    center = "peak"
    z_is_standard: bool = False  # if True, μ = 0 in place of μ = λ

    def stored(self) -> dict[str, Any]:
        """Give the arrays that a result saves, with a flag that identifies this form."""
        return super().stored() | {"error_smooth": np.int8(1)}

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        """Undo `stored`, or give None if that flag is not set."""
        if not stored.get("error_smooth"):
            return None
        return cls(stored["error_minus"], stored["error_plus"])

    @cached_property
    def one_sided(self) -> np.ndarray:
        """Which points have a side of zero, or next to it."""
        return abs(self.log_asymmetry) > _ONE_SIDED

    @cached_property
    def _log_normal(self) -> ShiftedLogNormal:
        return ShiftedLogNormal(self.minus, self.plus)

    @property
    def mean_z(self) -> np.ndarray:
        """μ."""
        return np.zeros(self.minus.shape) if self.z_is_standard else self.log_asymmetry

    def _or_split(
        self, smooth: np.ndarray, from_split: Callable[[SplitNormal], np.ndarray]
    ) -> np.ndarray:
        """Replace the ``smooth`` results of one-sided points by those of a split normal."""
        if not self.one_sided.any():
            return smooth
        return np.where(self.one_sided, from_split(SplitNormal(self.minus, self.plus)), smooth)

    @property
    def tail_asymmetry(self) -> np.ndarray:
        """λ, whose sign says which tail is the long, log-normal one. A split normal has none: 0."""
        return np.where(self.one_sided, 0.0, self.log_asymmetry)

    @property
    def z_at_mode(self) -> np.ndarray:
        """The z at which f peaks. log f = -(z - μ)² / 2 - λ z + constant, so that is μ - λ."""
        return np.where(self.one_sided, 0.0, self.mean_z - self.log_asymmetry)

    def error_at_z(self, z: np.ndarray | float) -> np.ndarray:
        """Give e(z)."""
        smooth = self._log_normal.error_at_z(z)
        return self._or_split(smooth, lambda split: split.error_at_z(z))

    def z_of_error(self, e: np.ndarray) -> np.ndarray:
        """Give z(e)."""
        smooth = self._log_normal.z_of_error(e)
        return self._or_split(smooth, lambda split: split.z_of_error(e))

    def log_density(self, e: np.ndarray) -> np.ndarray:
        """Give log f(e)."""
        z = self._log_normal.z_of_error(e)
        smooth = self._log_normal.log_density(e) + self.mean_z * (z - self.mean_z / 2)
        return self._or_split(smooth, lambda split: split.log_density(e))

    def tail_probability(self, e: np.ndarray, sign: float) -> np.ndarray:
        """Give P(error > e) = Φ(μ - z) if ``sign`` is 1, or P(error < e) = Φ(z - μ) if it is -1."""
        z = self._log_normal.z_of_error(e)
        smooth = special.ndtr(-sign * (z - self.mean_z))
        return self._or_split(smooth, lambda split: split.tail_probability(e, sign))

    def quantile(self, deviates: np.ndarray) -> np.ndarray:
        """Give the quantiles of e at the probabilities Φ(deviates), where z = deviates + μ."""
        smooth = self._log_normal.error_at_z(deviates + self.mean_z)
        return self._or_split(smooth, lambda split: split.quantile(deviates))
