"""Recognise errors that closely follow a power of the measured values.

With v a measured value, e its error and c any smooth function of the other covariates, a "law" is

    e^2 = c^2 (knee^(2 power) + v^(2 power)).

Its constant part, c knee^power, is the "floor". So the knee is the v at which the floor makes up
half of e^2. The law is fitted to ln e by least squares, on a grid of powers and knees. `close_law`
has the rule for accepting it.

In the arguments, ``errors`` is e and ``log_values`` is ln v, both (point,). ``fixed.residual``
subtracts the best-fitting smooth function of the covariates, and so removes ln c. ``fixed.dof`` is
the degrees of freedom that are left. ``fixed.explains(before, after, share)`` says whether a
variance fell by at least that share, and by more than two useless coefficients give by chance.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.parts.errors.misreadings.partial_regression import AtFixedCovariates

USUAL_POWERS = (0.5, 1.0)  # of Poisson counts, and of a fixed percentage of the value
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
# The greatest standard deviation of ln e about a law. Counts with exposures from 1 to 4 give 0.2,
# and should be accepted. Luminosities, whose errors follow them only through distance, give about
# 0.65, and should not.
_MOST_SPREAD = 0.28
# A floor, or an unusual power, must each pass a likelihood-ratio test at 0.1%.
_PRICE_OF_A_PARAMETER = special.chdtri(1, 0.001)
# Caps the degrees of freedom in that test. So even in a large table, a further parameter must cut
# the variance by 10.8 / 200, or 5%.
_MOST_DOF = 200
# Errors are quoted to about 1%, so no fit can be told from another below this variance of ln e.
_ROUNDING_VARIANCE = 0.01**2
# The lowest and highest n / 25 residuals are clipped, so that stray errors do not hide a law.
_STRAY_ONE_IN = 25

# In `follow_true_values`, ln mean(z^2) may differ from 0 by this many standard errors, plus an
# allowance for having fitted c, which is a convention.
_STANDARD_ERRORS = 3
_ALLOWANCE = 0.15
# A fitted law that leaves under this fraction of var(r) overrules that test: a convention.
_FAR_BETTER = 0.2


class Law(NamedTuple):
    """The arguments of ``Proportional`` that describe some errors."""

    power: float
    floor: float = 0.0
    sure: bool = True  # False if errors that were not computed from v could look the same

    def __str__(self) -> str:
        floor = f", floor={self.floor:g}" if self.floor else ""
        return f"Proportional(err, power={self.power:g}{floor})"

    def with_floor(self, floor: float) -> "Law":
        """Give the law with this floor, to the two digits that a message prints."""
        return self._replace(floor=float(f"{floor:.2g}"))


def _winsorized_variance(numbers: np.ndarray) -> np.ndarray:
    """Give the variance along the last axis, after clipping the few most extreme numbers."""
    ordered = np.sort(numbers)
    stray = numbers.shape[-1] // _STRAY_ONE_IN
    return ordered.clip(ordered[..., [stray]], ordered[..., [-1 - stray]]).var(axis=-1)


def follow_true_values(
    fixed: AtFixedCovariates, errors: np.ndarray, log_values: np.ndarray, best: float = np.inf
) -> bool:
    """Say whether errors follow a usual power of the true values, as simulated errors often do.

    Such errors do not depend on the noise, and are rightly read as fixed. If e = c t^power for the
    true value t, the residual r of ln e - power ln v is power ln(t / v). Then z = v (exp(r / power)
    - 1) / e = (t - v) / e is standard normal. So mean(z^2) must be near 1, both in the n / 2
    smaller errors and in the n / 2 larger. In each half, ln mean(z^2) has the variance 4 / n.

    That variance is 2 / (n / 2), since z^2 has the mean 1 and the variance 2.

    ``best`` is the variance of ln e about the best law of the measured values. If it is far below
    var(r), the errors follow the measured values more closely than noise allows, so the answer is
    no.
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
    """Give the law that the errors follow closely, or None.

    Let V be the variance of ln e about a law, after clipping stray residuals. The best law has the
    least value of

        min(dof, _MOST_DOF) ln(V + _ROUNDING_VARIANCE) + penalties.

    There is one penalty for a floor, and another for an unusual power. That law is accepted if:

    1. its power is in the range that ``Proportional`` can stand for (above 1 it is given as 1);
    2. it explains most of the variance of ln e, and more than chance would;
    3. V, corrected for the degrees of freedom, is small; and
    4. the errors do not follow the true values instead.

    The floor is capped at ``least_error``, the column's smallest error.
    """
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

    # Here the deviance is -2 log(maximum likelihood), up to a constant, as (power, knee).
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
