"""Standard units, in which the data are of order one and the default priors are stated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_lrgs.inputs.spread import centre_and_spread
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.matrices import Array
from pymc_lrgs.priors import Priors

# A value whose error is this many times the variable's scale says next to nothing: under
# a fifth of its variance is signal. The exact value is a convention.
_USELESS_ERROR = 2.0
# The sampler squares this condition number, and must be left with some digits: about 3 of 16.
WORST_COLLINEARITY = 3e6


@dataclass(frozen=True, eq=False)
class Standardization:
    """A value in standard units is (value - center) / scale."""

    center: np.ndarray  # (d,)
    scale: np.ndarray  # (d,)
    p: int
    once: tuple[int, ...] = ()  # the covariates that the population does not describe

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
        """Keep only these variables, which are in order."""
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
    """Give the centres or scales that ``priors`` states, with the estimates for any others."""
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
    """Take each variable's centre and spread as its origin and unit, unless the priors say."""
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
    """Find the upper triangular R whose R'R is the well-measured covariates' correlation.

    It is the identity if that correlation cannot be estimated, or is nearly singular.
    """
    p = table.p
    well_measured = informative(table, scaling)[:, :p].all(axis=1)
    x = table.values[well_measured, :p]
    if p < 2 or len(x) <= p or not np.ptp(x, axis=0).all():
        return np.eye(p)
    # By QR, because the correlations of powers of one variable lose half the digits.
    factor = np.linalg.qr((x - x.mean(axis=0)) / x.std(axis=0) / np.sqrt(len(x)), mode="r")
    return factor if np.linalg.cond(factor) < WORST_COLLINEARITY else np.eye(p)


def about_origin(factor: np.ndarray, scaling: Standardization) -> np.ndarray:
    """Turn that factor into the one of second moments about zero, for a line through there.

    With c the centre over the scale, those are R'R + c c': the square of R with c' below it.
    """
    return np.linalg.qr(np.vstack([factor, scaling.x_center / scaling.x_scale]), mode="r")


def typical_errors(table: Table, scaling: Standardization) -> np.ndarray:
    """Estimate the size of each response's residuals that the errors alone would give.

    In standard units it is sqrt(e_y^2 + sum_j e_xj^2), for median errors e and slopes of 1.
    """
    errors = np.ma.array(table.error_sd / scaling.scale, mask=~informative(table, scaling))
    squares = np.ma.median(errors, axis=0).filled(1.0) ** 2
    return scaling.y_scale * np.sqrt(squares[table.p :] + squares[: table.p].sum())
