"""Test whether a quantity, such as an error, follows a variable's measured values v.

A quantity that depends only on the covariates is correlated with v too, and does no harm. Only a
quantity that was computed from v follows the noise in v. So the model is

    quantity = g(covariates) + b v + noise,

with g a sum of cubic splines, one in each covariate, and the null hypothesis is b = 0. The splines
are projected out of both the quantity and v, and b is the slope of one residual on the other (the
Frisch-Waugh theorem).
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, special

from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.parts.errors.misreadings.trial_part import trial_parts
from pymc_lrgs.spec import Spec

# The chance that one test rejects a true null. It is small because every model gets several.
FALSE_ALARM = 1e-4
# A cubic in one covariate and a slope take 5 degrees of freedom, and a test needs _LEAST_DOF more.
LEAST_POINTS = 8
_LEAST_DOF = 3  # with fewer, Student's t has no variance
_MOST_POINTS = 1000  # bounds the cost, and still finds a partial correlation of 0.12
_POINTS_PER_INTERVAL = 15  # of the splines: the usual rule of 10 to 20 points to a coefficient
_MOST_INTERVALS = 8  # a convention: ample for a smooth trend


class Slope(NamedTuple):
    """A fitted slope, and its standard error."""

    value: float
    sigma: float


def regress(y: np.ndarray, x: np.ndarray, dof: int) -> Slope:
    """Fit y = b x + e, where the residuals e have ``dof`` degrees of freedom.

    y and x are any two (n,) arrays, such as the quantity and v once g is projected out of both.

    The variance of b is the larger of the classical one, mean(e^2) / sum(x^2), and White's (1980),
    sum(e^2 x^2) / sum(x^2)^2, which allows for a scatter that varies. Both are scaled by n / dof.
    """
    sum_of_squares = x @ x
    if dof < 1 or sum_of_squares == 0:
        return Slope(0.0, np.inf)
    slope = y @ x / sum_of_squares
    squares = (y - slope * x) ** 2 * len(y) / dof
    variance = max(squares.mean(), squares @ x**2 / sum_of_squares) / sum_of_squares
    return Slope(slope, np.sqrt(variance))


def spline_basis(column: np.ndarray, intervals: int) -> np.ndarray:
    """Make (n, k) cubic B-splines with knots at a column's quantiles. NaN counts as its median."""
    gaps = np.isnan(column)
    if gaps.any():
        column = np.where(gaps, 0.0 if gaps.all() else np.nanmedian(column), column)
    knots = np.unique(np.quantile(column, np.linspace(0, 1, intervals + 1)))
    if len(knots) < 2:
        return np.ones((len(column), 1))
    # A cubic basis needs each end knot 3 more times.
    return interpolate.BSpline.design_matrix(column, np.pad(knots, 3, mode="edge"), 3).toarray()


class AtFixedCovariates:
    """The projection that removes g, for tests on variable j.

    g is a function of the covariates other than j, and of any (n,) columns that the model's parts
    ask to hold fixed. An example is a survey's limit: a shallow survey has both large values and
    large errors, though its errors were not computed from its values.

    ``usable`` (n,) marks the points that may be tested. ``points`` indexes those that are tested:
    all of them, or an evenly spaced sample if there are many.
    """

    def __init__(self, spec: Spec, j: int, usable: np.ndarray) -> None:
        table = spec.table
        candidates = np.flatnonzero(usable)
        self.points = candidates[evenly(len(candidates), _MOST_POINTS)]
        count = len(self.points)

        columns = [table.values[:, k] for k in range(table.p) if k != j]
        for part in trial_parts(spec):
            columns += part.held_fixed(j)
        affordable = count / (_POINTS_PER_INTERVAL * max(len(columns), 1))
        intervals = int(np.clip(affordable, 1, _MOST_INTERVALS))
        splines = [spline_basis(column[self.points], intervals) for column in columns]
        self._basis = linalg.orth(np.hstack([np.ones((count, 1)), *splines]), rcond=1e-10)
        # The degrees of freedom that are left once a slope on the values is fitted too.
        self.dof = count - self._basis.shape[1] - 1

    def residual(self, numbers: np.ndarray) -> np.ndarray:
        """Subtract from (..., point) numbers their least-squares fit by g."""
        return numbers - numbers @ self._basis @ self._basis.T

    def is_significant(self, slope: float, sigma: float) -> bool:
        """Say whether slope / sigma exceeds the two-sided critical value of Student's t.

        A negative slope never does. For a two-sided test, pass its absolute value.
        """
        if self.dof < _LEAST_DOF:
            return False
        return slope > -special.stdtrit(self.dof, FALSE_ALARM / 2) * sigma

    def explains(self, before: float, after: float, least_share: float) -> bool:
        """Say whether a fit cut a residual variance by ``least_share`` of it, and significantly.

        ``before`` and ``after`` are the variances without and with the fit. With normal noise and
        two useless coefficients, after / before is Beta(dof / 2, 1), which is below r with the
        chance r^(dof / 2). The critical r makes that chance ``FALSE_ALARM``.

        This is approximate, since ``self.dof`` allows for one fitted coefficient and not two.
        """
        if self.dof < _LEAST_DOF:
            return False
        by_chance = FALSE_ALARM ** (2 / self.dof)
        return after < before * min(1 - least_share, by_chance)
