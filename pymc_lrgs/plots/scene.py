"""What `plot_fit` and `plot_residuals` both start from: the relation, and what the parts add.

With f the posterior mean of the relation, a point's residual is y - f(x). All is in fit units.
"""

from functools import cached_property

import numpy as np

from pymc_lrgs.fitted.drawing import Subset, Wording, drawings_of
from pymc_lrgs.fitted.figures.adjustment import Adjustment
from pymc_lrgs.fitted.relation import FittedRelation

# Draws enough to place the edge of a 68% band to 0.05 sigma.
MOST_DRAWS = 1000
# At every point, a curve or a large table costs too much for that. These give f to 0.16 sigma.
_FEW_DRAWS = 40
_LARGE_TABLE = 2000
# The vertices of a curve: enough for it to look smooth.
CURVE_VERTICES = 100
# The step of a finite difference, in standard deviations of the covariate.
_DIFFERENCE_STEP = 1e-3


def draws_for_means(relation: FittedRelation) -> int:
    """Say over how many draws the relation is averaged at the points."""
    is_cheap = relation.relation.linear and relation.fit.table.n < _LARGE_TABLE
    return MOST_DRAWS if is_cheap else _FEW_DRAWS


class Scene:
    """A fit as the two plots see it. What the parts add is averaged over ``adjustment_draws``."""

    def __init__(self, relation: FittedRelation, subtracted: bool, adjustment_draws: int) -> None:
        fit = relation.fit
        self.relation = relation
        self.table = fit.table
        self.drawings = drawings_of(fit)
        self.adjustment = Adjustment(fit.table, fit.relation.scaling.x_center, subtracted)
        for drawing in self.drawings:
            drawing.adjust(self.adjustment, adjustment_draws)

    @cached_property
    def wording(self) -> Wording:
        wording = Wording()
        for drawing in self.drawings:
            wording = drawing.reword(wording)
        return wording

    def subsets(self, most_draws: int) -> list[Subset]:
        """Give the subsets of the first part that divides the points, if any does."""
        for drawing in self.drawings:
            subsets = drawing.subsets(most_draws)
            if subsets:
                return subsets
        return []

    def mean(self, x: np.ndarray) -> np.ndarray:
        """Give f at (k, p) covariates, as (k, m)."""
        return self.relation.means(x, draws_for_means(self.relation)).mean(axis=0)

    def mean_and_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give f as (k, m), which is NaN at a gap in x, and its gradient as (k, m, p).

        The gradient serves only to propagate errors, so it is left at zero in exact covariates.
        """
        p = self.table.p
        filled = np.nan_to_num(x)
        mean = self.mean(filled)
        steps = _DIFFERENCE_STEP * np.nanstd(self.table.values[:, :p], axis=0)
        gradient = np.zeros((*mean.shape, p))
        for j in np.flatnonzero(self.table.error_sd[:, :p].any(axis=0)):
            moved = self.mean(filled + steps[j] * np.eye(p)[j])
            gradient[..., j] = (moved - mean) / steps[j]
        has_gap = np.isnan(x).any(axis=1, keepdims=True)
        return np.where(has_gap, np.nan, mean), gradient
