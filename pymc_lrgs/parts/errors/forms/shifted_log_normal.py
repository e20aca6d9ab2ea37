"""``TwoSided(center="median")``: the shifted (three-parameter) log-normal.

The measured value y, y - minus and y + plus are the 50th, 16th and 84th percentiles of the true
value t. With s = (minus + plus) / 2 and λ = log(plus / minus), the standardised error
e = (t - y) / s has a z-score z and a density f:

    e = g (exp(λ z) - 1) / λ,   z ~ N(0, 1),   so   f(e) = φ(z) / (g exp(λ z)).

The slope g = de/dz at z = 0 is such that e(1) = plus / s. It follows that e(-1) = -minus / s.
φ is the standard normal density, and the base class holds λ as ``log_asymmetry``.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import special

from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.parts.errors.forms.two_sided import TwoSidedError

# z(e) is 0 / 0 at λ = 0. At this λ it is e, for all purposes.
_LEAST_LOG_ASYMMETRY = 1e-9
# The short side ends at e = -g / λ, where z is infinite. These two keep z finite there and beyond.
# The first is the least value of λ e / g, and the second is the largest |z|.
_NEARLY_MINUS_ONE = -1 + 1e-15
_MOST_Z = 1e3


class ShiftedLogNormal(TwoSidedError):
    center = "median"

    def check(self, argument: str, values: np.ndarray) -> None:
        """Refuse a bar with just one side of zero, for which λ would be infinite."""
        remedy = "Percentiles must differ. Use center='split', or give that side."
        refuse_rows((self.minus == 0) != (self.plus == 0), argument, "one side is zero", remedy)

    def stored(self) -> dict[str, Any]:
        """Give the arrays that a result saves, with a flag that identifies this form."""
        return super().stored() | {"error_median": np.int8(1)}

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        """Undo `stored`, or give None if that flag is not set."""
        if not stored["error_median"]:
            return None
        return cls(stored["error_minus"], stored["error_plus"])

    @property
    def rough_shift(self) -> np.ndarray:
        """The mean of t - y, which is s λ / 2 ≈ (plus - minus) / 2 to first order in λ."""
        return 0.5 * (self.plus - self.minus)

    @property
    def z_at_mode(self) -> np.ndarray:
        """The z at which f peaks. log f = -z² / 2 - λ z + constant, so that is -λ."""
        return -self.log_asymmetry

    @property
    def tail_asymmetry(self) -> np.ndarray:
        """λ, whose sign says which tail is the long one: the upper if λ > 0."""
        return self.log_asymmetry

    @property
    def _slope(self) -> np.ndarray:
        """g, from plus / s = 2 expit(λ), and exprel(λ) = (exp(λ) - 1) / λ."""
        return 2 * special.expit(self.log_asymmetry) / special.exprel(self.log_asymmetry)

    def error_at_z(self, z: np.ndarray | float) -> np.ndarray:
        """Give e(z) = g z exprel(λ z), which is finite at λ = 0."""
        return self._slope * z * special.exprel(self.log_asymmetry * z)

    def z_of_error(self, e: np.ndarray) -> np.ndarray:
        """Give z = log(1 + λ e / g) / λ."""
        lopsided = abs(self.log_asymmetry) > _LEAST_LOG_ASYMMETRY
        log_asymmetry = np.where(lopsided, self.log_asymmetry, _LEAST_LOG_ASYMMETRY)
        scaled = (log_asymmetry * e / self._slope).clip(_NEARLY_MINUS_ONE)
        return (np.log1p(scaled) / log_asymmetry).clip(-_MOST_Z, _MOST_Z)

    def log_density(self, e: np.ndarray) -> np.ndarray:
        """Give log f(e)."""
        z = self.z_of_error(e)
        return -(z * z + LOG_2_PI) / 2 - np.log(self._slope) - self.log_asymmetry * z
