"""Standard units, in which the data are of order one and the default priors are stated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_lrgs.inputs.spread import centre_and_spread
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.matrices import Array
from pymc_lrgs.priors import Priors

# A value whose error exceeds 2 x the variable's scale says next to nothing: the signal is under
# 1 / (1 + 2^2) of its variance. The exact value is a convention.
_USELESS_ERROR = 2.0
# The largest condition number allowed for the standardised covariates. The sampler works with its
# square, 1e13, which leaves about 3 of a double's 16 digits.
WORST_COLLINEARITY = 3e6


@dataclass(frozen=True, eq=False)
class Standardization:
    """A value in standard units is (value - center) / scale."""

    center: np.ndarray  # (d,)
    scale: np.ndarray  # (d,)
    p: int  # the number of covariates, which come first
    # The covariates that the population does not describe. Each was measured once for a whole set
    # of points, and its true values are random effects.
    once: tuple[int, ...] = ()

    @property
    def x_center(self) -> np.ndarray:
        return self.center[: self.p]

    @property
    def x_scale(self) -> np.ndarray:
        return self.scale[: self.p]

    @property
    def y_center(self) -> np.ndarray:
        return self.center[self.p :]

    @property
    def y_scale(self) -> np.ndarray:
        return self.scale[self.p :]

    @property
    def slope_scale(self) -> np.ndarray:
        """The (m, p) slopes that are 1 in standard units."""
        return self.y_scale[:, None] / self.x_scale

    def standard(self, values: Array) -> Array:
        return (values - self.center) / self.scale

    def standard_x(self, x: Array) -> Array:
        return (x - self.x_center) / self.x_scale

    def of_covariates(self) -> "Standardization":
        return Standardization(self.x_center, self.x_scale, self.p, self.once)

    def of(self, variables: Sequence[int]) -> "Standardization":
        """Keep only these variables, whose indices must be in increasing order."""
        index = np.array(variables, int)
        return Standardization(self.center[index], self.scale[index], int((index < self.p).sum()))

    def of_population(self) -> "Standardization":
        """Keep the covariates that the population describes."""
        return self.of([j for j in range(self.p) if j not in self.once])

    def of_responses(self) -> "Standardization":
        return Standardization(self.y_center, self.y_scale, 0)


def _as_stated(
    priors: Priors, argument: str, names: tuple[str, ...], estimates: np.ndarray
) -> np.ndarray:
    """Give the centres or scales that ``priors`` states, with the estimates for any others.

    ``argument`` is the field to read, such as "x_scale". It may be None, one number, a number for
    each of ``names``, or a mapping from some of those names.
    """
    stated = getattr(priors, argument)
    if stated is None:
        return estimates
    if isinstance(stated, Mapping):
        stated = [stated.get(name, value) for name, value in zip(names, estimates, strict=True)]
    given = np.asarray(stated, dtype=float)
    has_valid_sign = argument.endswith("center") or (given > 0).all()
    has_valid_shape = given.shape in ((), estimates.shape)
    if not (has_valid_shape and has_valid_sign and np.isfinite(given).all()):
        raise ValueError(
            f"priors: {argument} must be one finite number, or {len(estimates)} of them, and a "
            f"scale must be positive. It is {given}."
        )
    return given


def choose_standardization(
    table: Table, priors: Priors, once: tuple[int, ...] = ()
) -> Standardization:
    """Take each variable's centre and spread as its origin and unit, unless the priors say.

    The centre and spread come from a normal fit to the variable that allows for errors and limits.
    With equal errors and no limits, the centre is the mean, and the spread is the larger of the
    standard deviation and the error.
    """
    estimates = [centre_and_spread(table, j) for j in range(table.p + table.m)]
    center, scale = np.array(estimates).T.copy()
    x = slice(table.p)
    y = slice(table.p, None)
    center[x] = _as_stated(priors, "x_center", table.covariates, center[x])
    scale[x] = _as_stated(priors, "x_scale", table.covariates, scale[x])
    center[y] = _as_stated(priors, "y_center", table.responses, center[y])
    scale[y] = _as_stated(priors, "y_scale", table.responses, scale[y])
    if not scale.all():
        raise ValueError(
            f"y: {table.names[np.argmin(scale)]!r} is constant and has no errors, so there is "
            "nothing to fit. Leave it out, or give y_err."
        )
    return Standardization(center, scale, table.p, once)


def informative(table: Table, scaling: Standardization) -> np.ndarray:
    """Mark the (n, d) detections whose errors are small enough for them to say something."""
    return table.detected & (table.error_sd <= _USELESS_ERROR * scaling.scale)


def covariate_factor(table: Table, scaling: Standardization) -> np.ndarray:
    """Find the upper triangular (p, p) R for which R'R is the covariates' correlation matrix.

    Only the points at which every covariate is `informative` are used. R is the identity if the
    correlations cannot be estimated from those points, or are nearly singular.
    """
    p = table.p
    well_measured = informative(table, scaling)[:, :p].all(axis=1)
    x = table.values[well_measured, :p]
    if p < 2 or len(x) <= p or not np.ptp(x, axis=0).all():
        return np.eye(p)
    # If Z = QR then Z'Z = R'R. Forming Z'Z for a Cholesky factor would square the condition number,
    # which is large for covariates such as x, x^2 and x^3.
    factor = np.linalg.qr((x - x.mean(axis=0)) / x.std(axis=0) / np.sqrt(len(x)), mode="r")
    return factor if np.linalg.cond(factor) < WORST_COLLINEARITY else np.eye(p)


def about_origin(factor: np.ndarray, scaling: Standardization) -> np.ndarray:
    """Turn a `covariate_factor` R into the factor of the second moments of x / scale about 0.

    A line through the origin needs those. With c = center / scale, they are R'R + c c'. That is
    A'A, where A is R with the row c' added below, so the QR decomposition of A gives the new
    factor.
    """
    return np.linalg.qr(np.vstack([factor, scaling.x_center / scaling.x_scale]), mode="r")


def typical_errors(table: Table, scaling: Standardization) -> np.ndarray:
    """Estimate the (m,) size of the residuals that the errors alone would give, in fit units.

    In standard units it is sqrt(e_y^2 + sum_j e_xj^2), which assumes slopes of 1. Each e is the
    median error of a variable's `informative` values, or 1 if it has none.
    """
    errors = np.ma.array(table.error_sd / scaling.scale, mask=~informative(table, scaling))
    squares = np.ma.median(errors, axis=0).filled(1.0) ** 2
    return scaling.y_scale * np.sqrt(squares[table.p :] + squares[: table.p].sum())
