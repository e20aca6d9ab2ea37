"""``TwoSided(center="split")``: the split normal, two half-normals of equal height.

As in ``additive.py``, e = (t - y) / s is the standardised error, with s = (minus + plus) / 2. Let
b be the length of the bar on e's side, over s: minus / s if e < 0, and else plus / s. Then

    z = e / b,   f(e) = φ(z),

where φ is the standard normal density. Each side holds a probability of b / 2.
"""

from collections.abc import Mapping
from typing import Self

import numpy as np
from scipy import special

from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.parts.errors.forms.two_sided import TwoSidedError

# The mean of t - y is √(2/π) (plus - minus), and this is about √(2/π).
_MEAN_SHIFT = 0.8


class SplitNormal(TwoSidedError):
    center = "split"

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        minus = stored["error_minus"]
        plus = stored["error_plus"]
        if stored["error_median"] or (minus == plus).all():
            return None
        return cls(minus, plus)

    @property
    def rough_shift(self) -> np.ndarray:
        return _MEAN_SHIFT * (self.plus - self.minus)

    def _bar(self, sign: np.ndarray | float) -> np.ndarray:
        """Give b on the side that has this sign. With λ = log(plus / minus), it is 2 expit(±λ)."""
        return 2 * special.expit(np.where(sign < 0, -self.log_asymmetry, self.log_asymmetry))

    def error_at_z(self, z: np.ndarray | float) -> np.ndarray:
        return self._bar(z) * z

    def z_of_error(self, e: np.ndarray) -> np.ndarray:
        return e / self._bar(e)

    def log_density(self, e: np.ndarray) -> np.ndarray:
        return -(self.z_of_error(e) ** 2 + LOG_2_PI) / 2

    def tail_probability(self, e: np.ndarray, sign: float) -> np.ndarray:
        """The chance of an error further out than e, on the same side, is b Φ(-|z|)."""
        further_out = special.ndtr(-abs(self.z_of_error(e))) * self._bar(e)
        same_side = (e < 0) == (sign < 0)
        return np.where(same_side, further_out, 1 - further_out)

    def quantile(self, deviates: np.ndarray) -> np.ndarray:
        """Find the side on which the quantile lies, and solve b Φ(-|z|) = its tail probability."""
        chance_below_zero = self._bar(-1.0) / 2
        sign = np.where(special.ndtr(deviates) < chance_below_zero, -1.0, 1.0)
        further_out = special.ndtr(-sign * deviates)
        z = -sign * special.ndtri(further_out / self._bar(sign))
        return self.error_at_z(z)
