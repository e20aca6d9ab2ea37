"""The ordinary, normal error: y ~ N(t, s²) for a true value t and an error s.

In the terms of ``additive.py``, e = z and f is the standard normal density.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from pymc_lrgs.inputs.error_form import ReadErrors
from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.parts.errors.forms.additive import AdditiveError


class NormalError(AdditiveError):
    """Its two sides are equal. It needs a sum of normals only when logarithms are fitted."""

    @classmethod
    def describes(cls, argument: Any) -> bool:
        return True

    @classmethod
    def read(cls, argument: Any, read: ReadErrors, values: np.ndarray) -> list[Self]:
        return [cls(errors, errors) for errors in read(argument, "").T]

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self:
        return cls(stored["error_minus"], stored["error_plus"])

    @property
    def is_normal(self) -> np.ndarray:
        return np.ones(self.minus.shape, bool)

    def error_at_z(self, z: np.ndarray | float) -> np.ndarray:
        return z + np.zeros(self.minus.shape)  # one for each point, even if z is a single number

    def z_of_error(self, e: np.ndarray) -> np.ndarray:
        return e

    def log_density(self, e: np.ndarray) -> np.ndarray:
        return -(e * e + LOG_2_PI) / 2
