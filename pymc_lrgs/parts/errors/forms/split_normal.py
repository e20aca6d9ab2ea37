"""``TwoSided(center="split")``: the split normal, two half-normals of equal height.

For a true value t and a measured value y, the error bar runs from y - minus to y + plus. With s =
(minus + plus) / 2, the standardised error is e = (t - y) / s. Let b = minus / s if e < 0, and else
plus / s. Then e has the z-score and the density

    z = e / b,   f(e) = φ(z),

where φ is the standard normal density. Each side holds a probability of b / 2, and the two b add up
to 2. The likelihood is p(y | t) = f(e) / s. The base class gives ``log_asymmetry``, which is
log(plus / minus).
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
        """Rebuild the form from a saved result, or give None if the arrays are another form's.

        This form saves no flag. It is recognised by unequal sides, without the flag
        ``error_median`` that marks ``TwoSided(center="median")``.
        """
        minus = stored["error_minus"]
        plus = stored["error_plus"]
        if stored["error_median"] or (minus == plus).all():
            return None
        return cls(minus, plus)

    @property
    def rough_shift(self) -> np.ndarray:
        """The mean of t - y."""
        return _MEAN_SHIFT * (self.plus - self.minus)

    def _bar(self, sign: np.ndarray | float) -> np.ndarray:
        """Give b on the side that has this sign. With λ = log(plus / minus), it is 2 expit(±λ)."""
        return 2 * special.expit(np.where(sign < 0, -self.log_asymmetry, self.log_asymmetry))

    def error_at_z(self, z: np.ndarray | float) -> np.ndarray:
        """Give e(z) = b z."""
        return self._bar(z) * z

    def z_of_error(self, e: np.ndarray) -> np.ndarray:
        """Give z(e) = e / b."""
        return e / self._bar(e)

    def log_density(self, e: np.ndarray) -> np.ndarray:
        """Give log f(e)."""
        return -(self.z_of_error(e) ** 2 + LOG_2_PI) / 2

    def tail_probability(self, e: np.ndarray, sign: float) -> np.ndarray:
        """Give the chance of an error above e if ``sign`` is 1, or below e if it is -1.

        The chance of an error further from 0 than e, on the same side, is b Φ(-|z|).
        """
        further_out = special.ndtr(-abs(self.z_of_error(e))) * self._bar(e)
        same_side = (e < 0) == (sign < 0)
        return np.where(same_side, further_out, 1 - further_out)

    def quantile(self, deviates: np.ndarray) -> np.ndarray:
        """Give the quantiles of e at the probabilities Φ(deviates).

        Find the side on which each lies, and solve b Φ(-|z|) = its tail probability on that side.
        """
        chance_below_zero = self._bar(-1.0) / 2
        sign = np.where(special.ndtr(deviates) < chance_below_zero, -1.0, 1.0)
        further_out = special.ndtr(-sign * deviates)
        z = -sign * special.ndtri(further_out / self._bar(sign))
        return self.error_at_z(z)
