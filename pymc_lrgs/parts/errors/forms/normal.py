"""The ordinary, normal error: y ~ N(t, s²) for a measured value y, a true value t and an error s.

`AdditiveError` describes an error by the density f of e = (t - y) / s, and by a map between e and a
z-score z, which is the standard normal deviate at the same quantile as e.
Here z = e, and f is the standard normal density.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from pymc_lrgs.inputs.error_form import ReadErrors
from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.parts.errors.forms.additive import AdditiveError


class NormalError(AdditiveError):
    """A normal error, whose (n,) lower and upper sides, ``minus`` and ``plus``, are both s.

    The likelihood is normal in t but not in log t, so a sum of normals is fitted under ``log=``.
    """

    @classmethod
    def describes(cls, argument: Any) -> bool:
        """Accept any ``x_err`` or ``y_err``. This form is tried last."""
        return True

    @classmethod
    def read(cls, argument: Any, read: ReadErrors, values: np.ndarray) -> list[Self]:
        """Make a form for each column.

        ``read(argument, field)`` gives (n, column) errors. The field's name, such as "minus", is
        for messages, and is empty here because a normal error has no fields.
        """
        return [cls(errors, errors) for errors in read(argument, "").T]

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self:
        """Rebuild the form from the arrays of a saved result."""
        return cls(stored["error_minus"], stored["error_plus"])

    @property
    def is_normal(self) -> np.ndarray:
        """Which (n,) points have a normal error: all of them."""
        return np.ones(self.minus.shape, bool)

    def error_at_z(self, z: np.ndarray | float) -> np.ndarray:
        """Give e(z) = z."""
        return z + np.zeros(self.minus.shape)  # one for each point, even if z is a single number

    def z_of_error(self, e: np.ndarray) -> np.ndarray:
        """Give z(e) = e."""
        return e

    def log_density(self, e: np.ndarray) -> np.ndarray:
        """Give log f(e)."""
        return -(e * e + LOG_2_PI) / 2
