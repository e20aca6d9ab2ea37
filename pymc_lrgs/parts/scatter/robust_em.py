"""Fit many candidate lines at once to a rough model of a core and outliers, by EM.

Point i has the residual r_ij from the line in response j, and its errors add the variance e_ij to
that. With the outliers' fraction f, the core's variances c_j and the outliers' variances w_j,

    p(r_i) = (1 - f) prod_j N(r_ij | 0, c_j + e_ij) + f prod_j N(r_ij | 0, w_j + e_ij),

and f ~ Beta(1, OUTLIER_ODDS). This leaves out limits, the other priors and the rest of the model.
It only proposes modes, which a sampler then weighs.

There are n points, m responses, and k coefficients for each response. The design matrix X holds the
covariates, after a column of ones if there is an intercept.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pymc_lrgs.parts.scatter.priors import OUTLIER_LEAST_SCALE, OUTLIER_ODDS

TINY = 1e-24  # keeps variances and sums of weights positive; the data are of order one
_RANK_TOLERANCE = 1e-15  # of the normal equations: a few times the machine's precision
# The least for 1 - k / n_core, by which a variance is divided. It keeps that positive in a core of
# k points or fewer. The value is a convention.
_LEAST_FREE_SHARE = 0.1
# The least for c / e. The errors would hide a smaller c. The value is a convention.
_LEAST_CORE_VARIANCE = 0.05


@dataclass(frozen=True, eq=False)
class Points:
    """The measurements, scaled to be of order one."""

    design: np.ndarray  # (n, k)
    design_variance: np.ndarray  # (n, k): the variance of each entry's measurement error
    y: np.ndarray  # (m, n)
    y_variance: np.ndarray  # (m, n)
    usable: np.ndarray  # (m, n): the response is detected, and no covariate is missing

    def with_responses(self, y: np.ndarray) -> "Points":
        return replace(self, y=y)

    def subset(self, index: np.ndarray) -> "Points":
        return Points(
            design=self.design[index],
            design_variance=self.design_variance[index],
            y=self.y[:, index],
            y_variance=self.y_variance[:, index],
            usable=self.usable[:, index],
        )


class Expectation(NamedTuple):
    """The result of the E step."""

    outlier_chance: np.ndarray  # (line, n)
    log_posterior: np.ndarray  # (line,), but for a constant


@dataclass(frozen=True, eq=False)
class Lines:
    """Candidate lines, each with a core and outliers about it."""

    coefficients: np.ndarray  # (line, m, k)
    core_variance: np.ndarray  # (line, m, 1): c
    outlier_variance: np.ndarray  # (line, m, 1): w
    fraction: np.ndarray  # (line, 1): f

    def only(self, line: int) -> Self:
        """Keep one line, and its axis."""
        return type(self)(**{name: array[[line]] for name, array in vars(self).items()})

    def fitted(self, points: Points) -> np.ndarray:
        """Give the lines' (line, m, n) values at the points."""
        return self.coefficients @ points.design.T

    def squared_residuals(self, points: Points) -> np.ndarray:
        """Give r^2 as (line, m, n), with zero where a value is not usable."""
        return np.where(points.usable, (points.y - self.fitted(points)) ** 2, 0.0)

    def error_variance(self, points: Points) -> np.ndarray:
        """Give e = var(y) + sum(slope^2 var(x)), as (line, m, n)."""
        return points.y_variance + self.coefficients**2 @ points.design_variance.T

    def expectation(self, points: Points) -> Expectation:
        """Give each point's chance of being an outlier, and sum_i ln p(r_i) plus the log prior."""
        squares = self.squared_residuals(points)
        errors = self.error_variance(points)

        def log_density(share: np.ndarray, variance: np.ndarray) -> np.ndarray:
            deviance = np.where(points.usable, squares / variance + np.log(variance), 0.0)
            return np.log(share) - deviance.sum(axis=1) / 2

        as_core = log_density(1 - self.fraction, self.core_variance + errors)
        as_outlier = log_density(self.fraction, self.outlier_variance + errors)
        # The prior's density in logit(f) is f (1 - f)^OUTLIER_ODDS. The factor f is left out, so a
        # line is not penalised for having no outliers.
        log_prior = OUTLIER_ODDS * np.log1p(-self.fraction[:, 0])
        return Expectation(
            outlier_chance=special.expit(as_outlier - as_core),
            log_posterior=np.logaddexp(as_core, as_outlier).sum(axis=1) + log_prior,
        )


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average over the last axis, of points, and keep that axis. The two broadcast together."""
    return (values * weights).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)


def least_squares(points: Points, weight: np.ndarray) -> np.ndarray:
    """Give the (..., m, k) coefficients (X' W X)^-1 X' W y, for (..., m, n) weights W."""
    weighted = points.design.T * weight[..., None, :]
    inverse = np.linalg.pinv(weighted @ points.design, rtol=_RANK_TOLERANCE, hermitian=True)
    return (inverse @ (weighted @ points.y[..., None]))[..., 0]


def em_step(lines: Lines, points: Points) -> Lines:
    """Make one step of EM.

    Let q_i be the chance that point i is an outlier, and n_core = sum (1 - q_i). The variances have
    no closed form, since the errors differ, so each takes one step of Fisher scoring. Write <.>_c
    for a mean with the weights (1 - q) / (c + e)^2, and <.>_w for one with q / (w + e)^2. Then

        c <- <r^2>_c / (1 - k / n_core) - <e>_c,   but at least a small fraction of <e>_c;
        w <- <r^2 - e>_w,   but at least OUTLIER_LEAST_SCALE^2 (c + <e>_c);
        f <- (sum q + 1) / (n + 1 + OUTLIER_ODDS).

    The line is then refitted by least squares, with the weights (1 - q) / (c + e) + q / (w + e).
    """
    n, k = points.design.shape
    outlier_chance = lines.expectation(points).outlier_chance[:, None]  # (line, 1, n)
    squares = lines.squared_residuals(points)
    errors = lines.error_variance(points)
    in_core = np.where(points.usable, 1 - outlier_chance, 0.0)
    in_outliers = np.where(points.usable, outlier_chance, 0.0)

    # The line has used up k of the core's degrees of freedom.
    core_weights = in_core / (lines.core_variance + errors) ** 2 + TINY
    free_share = (1 - k / (in_core.sum(-1, keepdims=True) + TINY)).clip(_LEAST_FREE_SHARE)
    typical_error = weighted_mean(errors, core_weights)
    core = weighted_mean(squares, core_weights) / free_share - typical_error
    core = np.maximum(core, _LEAST_CORE_VARIANCE * typical_error + TINY)

    outlier_weights = in_outliers / (lines.outlier_variance + errors) ** 2 + TINY**2
    wide = weighted_mean(squares - errors, outlier_weights)
    wide = np.maximum(wide, OUTLIER_LEAST_SCALE**2 * (core + typical_error))

    # The mean of f's Beta posterior, which is never zero.
    fraction = (outlier_chance.sum(axis=-1) + 1) / (n + 1 + OUTLIER_ODDS)
    precision = in_core / (core + errors) + in_outliers / (wide + errors)
    return Lines(least_squares(points, precision), core, wide, fraction)
