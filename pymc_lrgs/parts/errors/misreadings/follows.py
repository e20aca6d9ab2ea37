"""Ask whether something follows a variable's measured values when the covariates are held fixed.

What follows the covariates also follows the values, and does no harm. Only what was computed from
the values follows their noise too.
"""

import numpy as np
from scipy import linalg, special

from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.parts.effects.pilot import rough_offsets
from pymc_lrgs.parts.selection.given import smooth_terms
from pymc_lrgs.spec import Spec

LEAST_ROWS, _MOST_ROWS = 8, 1000
FALSE_ALARM = 1e-4


def regress(a: np.ndarray, on: np.ndarray, spare: int) -> tuple[float, float]:
    """Give the slope through the origin and its sigma, allowing for a scatter that varies."""
    if spare < 1 or not (total := on @ on):
        return 0.0, np.inf
    slope = a @ on / total
    squares = (a - slope * on) ** 2 * len(a) / spare
    return slope, np.sqrt(max(squares.mean(), squares @ on**2 / total) / total)


class AtFixedCovariates:
    """It holds fixed the covariates other than variable j, and any limit or group's offset."""

    def __init__(self, spec: Spec, j: int, usable: np.ndarray) -> None:
        rows = np.flatnonzero(usable)
        self.rows = rows = rows[evenly(len(rows), _MOST_ROWS)]
        fixed = [spec.table.values[rows, k] for k in range(spec.table.p) if k != j]
        if (groups := spec.effects.groups) and groups.intercept_varies and j >= spec.table.p:
            fixed.append(rough_offsets(spec)[groups.codes[rows], j - spec.table.p])
        if spec.selection:
            limit = spec.selection.limit[rows]
            fixed.append(np.log(limit) if (limit > 0).all() else limit)
        pieces = int(np.clip(len(rows) / (15 * max(len(fixed), 1)), 1, 8))
        design = np.hstack([np.ones((len(rows), 1)), *(smooth_terms(x, pieces) for x in fixed)])
        self._basis = linalg.orth(design, rcond=1e-10)
        # The degrees of freedom that are left once a dependence on the values is fitted too.
        self.spare = len(rows) - self._basis.shape[1] - 1

    def left_of(self, a: np.ndarray) -> np.ndarray:
        """Take from (..., row) numbers all that is a smooth function of what is fixed."""
        return a - a @ self._basis @ self._basis.T

    def is_significant(self, slope: float, sigma: float) -> bool:
        """Say whether a slope from `regress` is above zero by more than chance allows."""
        return self.spare > 2 and slope > -special.stdtrit(self.spare, FALSE_ALARM / 2) * sigma

    def explains(self, before: float, after: float, least: float) -> bool:
        """Say whether a variance fell by at least this share, and by more than chance allows."""
        by_chance = FALSE_ALARM ** (2 / self.spare) if self.spare > 2 else 0.0
        return after < before * min(1 - least, by_chance)
