"""A two-sided error made of two half-normals of equal height."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from scipy import special

from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.parts.errors.forms.two_sided import TwoSidedError


class SplitNormal(TwoSidedError):
    """The likelihood of ``TwoSided(center="split")``."""

    center = "split"

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        minus, plus = stored["error_minus"], stored["error_plus"]
        return None if stored["error_median"] or (minus == plus).all() else cls(minus, plus)

    @property
    def rough_shift(self) -> np.ndarray:
        return 0.8 * (self.plus - self.minus)

    def _side(self, sign: np.ndarray | float) -> np.ndarray:
        """Give the length of the error bar on this side, in units of ``size``."""
        return 2 * special.expit(np.where(sign < 0, -self.tilt, self.tilt))

    def at(self, z: np.ndarray | float) -> np.ndarray:
        return self._side(z) * z

    def deviate(self, e: np.ndarray) -> np.ndarray:
        return e / self._side(e)

    def log_density(self, e: np.ndarray) -> np.ndarray:
        return -(self.deviate(e) ** 2 + LOG_2_PI) / 2

    def tail(self, e: np.ndarray, sign: float) -> np.ndarray:
        beyond = special.ndtr(-abs(self.deviate(e))) * self._side(e)
        return np.where((e < 0) == (sign < 0), beyond, 1 - beyond)

    def quantile(self, deviates: np.ndarray) -> np.ndarray:
        sign = np.where(special.ndtr(deviates) < self._side(-1.0) / 2, -1.0, 1.0)
        return self.at(-sign * special.ndtri(special.ndtr(-sign * deviates) / self._side(sign)))
