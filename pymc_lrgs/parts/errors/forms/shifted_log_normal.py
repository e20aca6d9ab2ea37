"""A two-sided error whose value and ends are the 50th, 16th and 84th percentiles."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import special

from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.parts.errors.forms.two_sided import TwoSidedError


class ShiftedLogNormal(TwoSidedError):
    """The likelihood of ``TwoSided(center="median")``: e = gain (exp(tilt z) - 1) / tilt."""

    center = "median"

    def check(self, argument: str, values: np.ndarray) -> None:
        remedy = "Percentiles must differ. Use center='split', or give that side."
        refuse_rows((self.minus == 0) != (self.plus == 0), argument, "one side is zero", remedy)

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"error_median": np.int8(1)}

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        return cls(stored["error_minus"], stored["error_plus"]) if stored["error_median"] else None

    @property
    def rough_shift(self) -> np.ndarray:
        return 0.5 * (self.plus - self.minus)

    @property
    def skew(self) -> np.ndarray:
        return self.tilt

    @property
    def long_tail(self) -> np.ndarray:
        return self.tilt

    @property
    def _gain(self) -> np.ndarray:
        """The rate at which the error grows with z at the median."""
        return 2 * special.expit(self.tilt) / special.exprel(self.tilt)

    def at(self, z: np.ndarray | float) -> np.ndarray:
        return self._gain * z * special.exprel(self.tilt * z)

    def deviate(self, e: np.ndarray) -> np.ndarray:
        tilt = np.where(abs(self.tilt) > 1e-9, self.tilt, 1e-9)
        return (np.log1p((tilt * e / self._gain).clip(-1 + 1e-15)) / tilt).clip(-1e3, 1e3)

    def log_density(self, e: np.ndarray) -> np.ndarray:
        z = self.deviate(e)
        return -(z * z + LOG_2_PI) / 2 - np.log(self._gain) - self.tilt * z
