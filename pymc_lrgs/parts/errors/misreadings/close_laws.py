"""Recognise errors that follow a power of the measured values closely.

With v a measured value, e its error and c any smooth function of the covariates, the law is

    e^2 = c^2 (knee^(2 power) + v^(2 power)).

The knee is the value at which a constant floor makes up half of the variance. The law is fitted
to ln e by least squares, on a grid of powers and knees. The statistic is the share of the variance
of ln e that it leaves, whose null distribution is in `AtFixedCovariates.explains`.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.parts.errors.misreadings.partial_regression import AtFixedCovariates

USUAL_POWERS = (0.5, 1.0)  # of counts, and of a set share of the value
# The grid. If the best power is 0.2, 1.4 or 1.5, the errors follow no law that Proportional has.
_POWERS = np.arange(2, 16) / 10
_LEAST_POWER = 0.3
_MOST_POWER = 1.3
_KNEES = 60
_LOWEST_KNEE = 2  # in e-folds below the least value, where a floor no longer shows
_HIGHEST_KNEE = 0.95  # a quantile of the values: some must lie above the knee to show the power

# A law must account for most of the variance of ln e.
_LEAST_EXPLAINED = 0.5
# This only saves the search: errors that are so weakly correlated with the values have no such law.
_LEAST_CORRELATION = 0.3
# The spread of ln e about its law. Exposures of 1 to 4 give 0.2. Errors that follow luminosities
# through distance alone have that of the fluxes, which is about 0.65.
_MOST_SPREAD = 0.28
# A floor, or an unusual power, must each pass a likelihood-ratio test at 0.1%.
_PRICE_OF_A_PARAMETER = special.chdtri(1, 0.001)
# Counting no more degrees of freedom than this, each must also cut the variance by 5%.
_MOST_DOF = 200
# Errors are quoted to about 1%, so no fit can be told from another below this variance of ln e.
_ROUNDING_VARIANCE = 0.01**2
# One point in so many at each end is drawn in, so that a few stray errors do not hide a law.
_STRAY_ONE_IN = 25

# For errors that came from the true values, a mean square should be 1. Its logarithm may miss by
# so many standard errors, and by an allowance for the fitted c, which is a convention.
_STANDARD_ERRORS = 3
_ALLOWANCE = 0.15
# A law of the measured values wins all the same if it leaves under this share of their variance.
_FAR_BETTER = 0.2


class Law(NamedTuple):
    """The arguments of ``Proportional`` that describe some errors."""

    power: float
    floor: float = 0.0
    sure: bool = True  # False if errors that are rightly fixed could look the same

    def __str__(self) -> str:
        floor = f", floor={self.floor:g}" if self.floor else ""
        return f"Proportional(err, power={self.power:g}{floor})"

    def with_floor(self, floor: float) -> "Law":
        """Give the law with this floor, to the two digits that a message prints."""
        return self._replace(floor=float(f"{floor:.2g}"))


def _winsorized_variance(numbers: np.ndarray) -> np.ndarray:
    """Give the variance along the last axis, with the few most extreme numbers drawn in."""
    ordered = np.sort(numbers)
    stray = numbers.shape[-1] // _STRAY_ONE_IN
    return ordered.clip(ordered[..., [stray]], ordered[..., [-1 - stray]]).var(axis=-1)


def follow_true_values(
    fixed: AtFixedCovariates, errors: np.ndarray, log_values: np.ndarray, best: float = np.inf
) -> bool:
    """Say whether errors follow a usual power of the true values, as sound simulated ones do.

    If e = c t^power for the true value t, the residual r of ln e - power ln v is power ln(t / v).
    Then z = v (exp(r / power) - 1) / e = (t - v) / e is standard normal. That is tested apart in
    the smaller and the larger errors. In each half, ln mean(z^2) has the variance 4 / n.

    ``best`` is the variance of ln e about the best law of the measured values.
    """
    tolerance = np.exp(_ALLOWANCE + _STANDARD_ERRORS * np.sqrt(4 / len(errors)))
    for power in USUAL_POWERS:
        residuals = fixed.residual(np.log(errors) - power * log_values)
        z = np.expm1(residuals / power) * np.exp(log_values) / errors
        mean_squares = [np.mean(half**2) for half in np.array_split(z[errors.argsort()], 2)]
        is_standard = 1 / tolerance < min(mean_squares) and max(mean_squares) < tolerance
        if is_standard and best > _FAR_BETTER * _winsorized_variance(residuals):
            return True
    return False


def close_law(
    fixed: AtFixedCovariates, errors: np.ndarray, log_values: np.ndarray, least_error: float
) -> Law | None:
    """Give the law that the errors follow closely, if there is one. No floor is above any error."""
    log_errors = np.log(errors)
    error_residuals = fixed.residual(log_errors)
    value_residuals = fixed.residual(log_values)
    norms = np.linalg.norm(error_residuals) * np.linalg.norm(value_residuals)
    if error_residuals @ value_residuals <= _LEAST_CORRELATION * norms:
        return None

    lowest = log_values.min() - _LOWEST_KNEE
    highest = np.quantile(log_values, _HIGHEST_KNEE)
    log_knees = np.append(-np.inf, np.linspace(lowest, highest, _KNEES))  # the first is no floor
    exponents = 2 * _POWERS[:, None, None]
    # ln(e / c), as (power, knee, point).
    curves = np.logaddexp(exponents * log_knees[:, None], exponents * log_values) / 2
    variances = _winsorized_variance(fixed.residual(log_errors - curves))

    deviance = min(fixed.dof, _MOST_DOF) * np.log(variances + _ROUNDING_VARIANCE)
    deviance[:, 1:] += _PRICE_OF_A_PARAMETER
    deviance[~np.isin(_POWERS, USUAL_POWERS)] += _PRICE_OF_A_PARAMETER
    i, k = np.unravel_index(deviance.argmin(), deviance.shape)
    power = float(_POWERS[i])
    variance = float(variances[i, k])

    if not _LEAST_POWER <= power <= _MOST_POWER:
        return None
    if not fixed.explains(float(_winsorized_variance(error_residuals)), variance, _LEAST_EXPLAINED):
        return None
    if variance * len(errors) / fixed.dof >= _MOST_SPREAD**2:
        return None
    if follow_true_values(fixed, errors, log_values, best=variance):
        return None
    floor = np.median(errors * np.exp(power * log_knees[k] - curves[i, k]))  # c knee^power
    return Law(min(power, 1.0)).with_floor(min(floor, least_error))
