"""What `plot_fit` and `plot_residuals` both start from: the relation, and what the parts add.

f(x) is the posterior mean of the relation, in fit units. The parts may have shifted a point's
measurements, or offset its relation from f. An `Adjustment` collects the posterior means of those
shifts and offsets, so that a plot can take them out. Each part adds its own through a `Drawing`,
which may also change the legend's words or divide the points into subsets.
"""

from functools import cached_property

import numpy as np

from pymc_lrgs.fitted.drawing import Subset, Wording, drawings_of
from pymc_lrgs.fitted.figures.adjustment import Adjustment
from pymc_lrgs.fitted.relation import FittedRelation

# From N draws, the edge of a 68% band has an error of 1.5 / sqrt(N) posterior standard deviations.
# That is 0.05 here, which is too small to see.
MOST_DRAWS = 1000
# Evaluating a curve, or a line for a large table, at every point for 1000 draws is slow. Then these
# are used. They give f to 1 / sqrt(40) = 0.16 posterior standard deviations.
_FEW_DRAWS = 40
_LARGE_TABLE = 2000  # in points. A convention: 2 million evaluations for each response
# The vertices of a curve: enough for it to look smooth.
CURVE_VERTICES = 100
# The step of a finite difference, in standard deviations of the covariate. It is small beside the
# bends of a curve, and large beside rounding.
_DIFFERENCE_STEP = 1e-3


def draws_for_means(relation: FittedRelation) -> int:
    """Say over how many draws the relation is averaged at the points."""
    # ``relation.relation`` is the model's part, which the `FittedRelation` joins to the draws.
    is_cheap = relation.relation.linear and relation.fit.table.n < _LARGE_TABLE
    return MOST_DRAWS if is_cheap else _FEW_DRAWS


class Scene:
    """A fit as the two plots see it.

    ``subtracted`` is the user's ``subtract_offsets``, which asks for the offsets to be taken out.
    The parts' shifts and offsets are averaged over at most ``adjustment_draws`` posterior draws.
    """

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
        """The legend's names for the relation and the scatter, after each part's changes."""
        wording = Wording()
        for drawing in self.drawings:
            wording = drawing.reword(wording)
        return wording

    def subsets(self, most_draws: int) -> list[Subset]:
        """Give the sets of points that get a line each, from the first part that has such sets."""
        for drawing in self.drawings:
            subsets = drawing.subsets(most_draws)
            if subsets:
                return subsets
        return []

    def mean(self, x: np.ndarray) -> np.ndarray:
        """Give f at the (k, p) covariates of points, as (k, m)."""
        return self.relation.means_at_points(x, draws_for_means(self.relation)).mean(axis=0)

    def mean_and_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give f (k, m) and its gradient (k, m, p), by forward differences, at (k, p) covariates.

        f is NaN where a covariate is missing. The gradient serves only to propagate errors, so it
        is left at zero for a covariate that has no error at any point.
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
