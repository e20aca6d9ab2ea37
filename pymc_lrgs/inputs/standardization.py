"""Standard units, in which the data are of order one and the default priors are stated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_lrgs.inputs.spread import centre_and_spread
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.matrices import Array
from pymc_lrgs.priors import Priors

# A value whose error is this many times the variable's scale says next to nothing.
_USELESS_ERROR = 2.0
# The sampler squares this condition number, and must be left with some digits.
WORST_COLLINEARITY = 3e6


@dataclass(frozen=True, eq=False)
class Standardization:
    """A value in standard units is (value - center) / scale."""

    center: np.ndarray  # (d,)
    scale: np.ndarray  # (d,)
    p: int
    once: tuple[int, ...] = ()  # the covariates that are measured once for each group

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
        """Keep the covariates that the population describes, which are measured in each row."""
        return self.of([j for j in range(self.p) if j not in self.once])

    def of_responses(self) -> "Standardization":
        return Standardization(self.y_center, self.y_scale, 0)


def choose_standardization(
    table: Table, priors: Priors, once: tuple[int, ...] = ()
) -> Standardization:
    """Take each variable's centre and spread as its origin and unit, unless the priors say."""
    found = [centre_and_spread(table, j) for j in range(table.p + table.m)]
    center, scale = np.array(found).T.copy()
    x, y = slice(table.p), slice(table.p, None)
    parts = {"x_center": center[x], "x_scale": scale[x], "y_center": center[y], "y_scale": scale[y]}
    for name, part in parts.items():
        if (stated := getattr(priors, name)) is None:
            continue
        if isinstance(stated, Mapping):
            own = table.covariates if name[0] == "x" else table.responses
            stated = [stated.get(*each) for each in zip(own, part, strict=True)]
        given = np.asarray(stated, dtype=float)
        positive = name.endswith("center") or (given > 0).all()
        if given.shape not in ((), part.shape) or not np.isfinite(given).all() or not positive:
            raise ValueError(
                f"priors: {name} must be one finite number, or {len(part)} of them, and a scale "
                f"must be positive. It is {given}."
            )
        part[...] = given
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
    """Find the upper triangular R whose R'R is the well-measured covariates' correlation."""
    p = table.p
    x = table.values[informative(table, scaling)[:, :p].all(axis=1), :p]
    if p < 2 or len(x) <= p or not np.ptp(x, axis=0).all():
        return np.eye(p)
    # By QR, because the correlations of powers of one variable lose half the digits.
    factor = np.linalg.qr((x - x.mean(axis=0)) / x.std(axis=0) / np.sqrt(len(x)), mode="r")
    return factor if np.linalg.cond(factor) < WORST_COLLINEARITY else np.eye(p)


def about_origin(factor: np.ndarray, scaling: Standardization) -> np.ndarray:
    """Turn that factor into the one of second moments about zero, for a line through there."""
    return np.linalg.qr(np.vstack([factor, scaling.x_center / scaling.x_scale]), mode="r")


def typical_errors(table: Table, scaling: Standardization) -> np.ndarray:
    """Estimate the size of each response's residuals that the errors alone would give."""
    errors = np.ma.array(table.error_sd / scaling.scale, mask=~informative(table, scaling))
    squares = np.ma.median(errors, axis=0).filled(1.0) ** 2
    return scaling.y_scale * np.sqrt(squares[table.p :] + squares[: table.p].sum())
