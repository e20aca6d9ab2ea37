"""``TwoSided(center="peak")``: a likelihood that is normal in a shifted logarithm of the value.

It peaks at the measured value, and falls by delta chi-square = 1 at each end of the bar. With the
standardised error e, λ = log(plus / minus) and the slope g, all as in ``shifted_log_normal.py``,

    e = g (exp(λ z) - 1) / λ,   f(e) ∝ exp(-z² / 2).

Since de/dz = g exp(λ z), that makes z ~ N(λ, 1). For any mean μ of z,

    log f(e) = log f₀(e) + μ (z - μ / 2),

where f₀ is the shifted log-normal density, for which μ = 0.

No logarithm fits a bar with a side of zero, so such a point has a split normal error instead.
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

# A side of zero puts |λ| at its bound. The margin keeps it one-sided once λ is binned and rounded.
_ONE_SIDED = MOST_LOG_ASYMMETRY - 0.1


@dataclass(frozen=True, eq=False)
class SmoothSides(TwoSidedError):
    center = "peak"
    z_is_standard: bool = False  # μ = 0 in place of μ = λ, which `GrowingSides` needs

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"error_smooth": np.int8(1)}

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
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
    def _mean_z(self) -> np.ndarray:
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
        return np.where(self.one_sided, 0.0, self.log_asymmetry)

    @property
    def z_at_mode(self) -> np.ndarray:
        return np.where(self.one_sided, 0.0, self._mean_z - self.log_asymmetry)

    def error_at_z(self, z: np.ndarray | float) -> np.ndarray:
        smooth = self._log_normal.error_at_z(z)
        return self._or_split(smooth, lambda split: split.error_at_z(z))

    def z_of_error(self, e: np.ndarray) -> np.ndarray:
        smooth = self._log_normal.z_of_error(e)
        return self._or_split(smooth, lambda split: split.z_of_error(e))

    def log_density(self, e: np.ndarray) -> np.ndarray:
        z = self._log_normal.z_of_error(e)
        smooth = self._log_normal.log_density(e) + self._mean_z * (z - self._mean_z / 2)
        return self._or_split(smooth, lambda split: split.log_density(e))

    def tail_probability(self, e: np.ndarray, sign: float) -> np.ndarray:
        z = self._log_normal.z_of_error(e)
        smooth = special.ndtr(-sign * (z - self._mean_z))
        return self._or_split(smooth, lambda split: split.tail_probability(e, sign))

    def quantile(self, deviates: np.ndarray) -> np.ndarray:
        smooth = self._log_normal.error_at_z(deviates + self._mean_z)
        return self._or_split(smooth, lambda split: split.quantile(deviates))
