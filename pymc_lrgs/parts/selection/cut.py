"""One cut: an object passes it with the chance Phi(side (measurement - limit) / width).

A cut is *sharp* where its width is 0, and else *soft*. ``measured`` is the (n,) values of the
variable that was cut on, in the table's units.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from pymc_lrgs.likelihood.algebra import backend, log_normal_cdf
from pymc_lrgs.matrices import Array


@dataclass(frozen=True, eq=False)
class Cut:
    variable: int  # the one that was cut on, among covariates and responses together
    limit: np.ndarray  # (n,), in the table's units: where half of the objects are kept
    side: int  # +1 keeps what is above the limit, and -1 what is below
    width: np.ndarray  # (n,)

    @property
    def varies(self) -> bool:
        """Whether the limit differs between points."""
        return bool(np.ptp(self.limit) > 0)

    def of_points(self, index: np.ndarray) -> Self:
        return replace(self, limit=self.limit[index], width=self.width[index])

    def log_chance(self, measured: Array) -> Array:
        """Give ln P(passing | measurement), as (n,), or as the number 0 if it is always sharp.

        It is 0 at a sharp cut, which the measurement is assumed to pass: see `rules_out`.
        """
        is_soft = self.width > 0
        if not is_soft.any():
            return 0.0
        sigmas = self.side * (measured - self.limit) / np.where(is_soft, self.width, 1.0)
        return backend(sigmas).where(is_soft, log_normal_cdf(sigmas), 0.0)

    def rules_out(self, measured: np.ndarray) -> np.ndarray:
        """Mark the measurements that are on the wrong side of a sharp cut."""
        return (self.width == 0) & (self.side * (measured - self.limit) < 0)

    def keeps(self, rng: np.random.Generator, measured: np.ndarray) -> np.ndarray:
        """Simulate which objects pass. ``measured`` may have leading axes."""
        limit = rng.normal(self.limit, self.width, measured.shape)
        return self.side * (measured - limit) >= 0

    def draw_passed_limits(self, rng: np.random.Generator, measured: np.ndarray) -> np.ndarray:
        """Draw the sharp limit that each object faced, given that it passed.

        A soft cut is a sharp one at limit + side width z, with z standard normal. The object passed
        if z < side (measured - limit) / width, which has the chance P = exp(`log_chance`). So z =
        Phi^-1(U P) for a uniform U, and ln U is minus an exponential variate.
        """
        log_quantile = self.log_chance(measured) - rng.exponential(size=len(measured))
        return self.limit + self.side * self.width * special.ndtri_exp(log_quantile)
