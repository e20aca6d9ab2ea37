"""The multivariate normal distribution: conditioning, limits and draws.

Densities are computed on arrays whose variables come first, and whose last four axes are (draw,
component, scatter component, row). The long axis of rows is then the innermost loop. Everything
else in the package has its variables last, and `variables_first` converts.

For a limit c on a measurement v, the *margin* is side * (c - v), where the side is +1 for an upper
limit and -1 for a lower one. So v obeys ("passes") the limit exactly when the margin is positive.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.likelihood.algebra import LOG_2_PI, backend, log_normal_cdf
from pymc_lrgs.matrices import Array, outer

TINY = 1e-200  # keeps a variance of zero from making NaN
# A conditional variance below this share of the variable's own is taken for rounding error.
# It is about 50 times the precision of a double.
SINGULAR = 1e-14


def variables_first(a: Array, ndim: int) -> Array:
    """Move the ``ndim`` axes of variables to the front, and the axis of rows to the end.

        from  (draw, row, component, scatter component, *variables)
        to    (*variables, draw, component, scatter component, row)

    ``ndim`` is 1 for vectors and 2 for matrices.
    Leading axes of length 1 may be left out, as in broadcasting.
    """
    absent = 4 + ndim - a.ndim
    if absent > 0:
        a = a[(None,) * absent]
    return a.transpose(*range(4, 4 + ndim), 0, 2, 3, 1)


def from_rows(a: Array, ndim: int) -> Array:
    """Do `variables_first` for a (draw, row, ...) array, which is the same in every component."""
    return variables_first(a[:, :, None, None], ndim)


def log_of_one() -> np.ndarray:
    """Give the log weight of a term that stands alone, with the four axes of a density."""
    return np.zeros((1, 1, 1, 1))


def product(a: Array, b: Array, size: int) -> Array:
    """Multiply matrices that lie along the first two axes. ``size`` is the axis that they share."""
    return sum((a[:, k, None] * b[k] for k in range(1, size)), start=a[:, 0, None] * b[0])


def times_vector(a: Array, vector: Array, size: int) -> Array:
    """Multiply matrices on the first two axes by vectors of this ``size`` on the first."""
    return product(a, vector[:, None], size)[:, 0]


class Conditioned(NamedTuple):
    """What is left of a normal distribution once a row's detections are known."""

    log_density: Array  # of the detections
    margin: Array  # the mean of the margin, given the detections
    variance: Array  # the variance of the margin, given the detections
    limited: np.ndarray  # (row,): which rows have a limit

    @property
    def sigmas(self) -> Array:
        """The margin in standard deviations, so that the chance of passing is Phi(sigmas)."""
        return self.margin / backend(self.variance).sqrt(self.variance)

    @property
    def log_likelihood(self) -> Array:
        """The log density of the detections, plus the log chance of passing the limit."""
        if not self.limited.any():
            return self.log_density
        return self.log_density + self.limited * log_normal_cdf(self.sigmas)


def condition(residual: Array, cov: Array, seen: np.ndarray, side: np.ndarray) -> Conditioned:
    """Condition on the variables that are ``seen``, one after another.

    ``residual`` r is each value less its mean, and ``cov`` is C. ``seen`` and ``side`` are
    (variable, row). A row may have one limit, whose ``side`` is +1 if it is an upper one and -1 if
    a lower. There the value is the limit c, so the margin's mean starts as side * r.

    By the chain rule, the first variable adds log(2 pi C_00) + r_0^2 / C_00 to -2 log density, and
    leaves to the others

        r_i <- r_i - C_i0 r_0 / C_00,        C_ij <- C_ij - C_i0 C_j0 / C_00.

    The margin is updated in the same way, as one more variable. A limit is not ``seen``, and nor is
    a missing value.

    In the code, ``pivot`` is C_00 and a ``gain`` is C_i0 / C_00. Unlike a kernel's, the
    ``deviance`` here is the whole of -2 log density.
    """
    used = (seen | (side != 0)).any(axis=1)
    if not used.all():
        index = np.flatnonzero(used)
        residual = residual[index]
        cov = cov[index][:, index]
        seen = seen[index]
        side = side[index]
    log = backend(residual, cov).log
    limited = side.any(axis=0)
    has_limits = limited.any()

    margin: Array = 0.0
    variance: Array = 1.0
    if has_limits:
        sign = side[:, None, None, None].astype(float)
        margin = (sign * residual).sum(axis=0)
        cross = (sign * cov).sum(axis=1)  # the margin's covariance with each variable
        # A row with no limit gets a variance of 1, which is harmless and is never used.
        variance = (sign * cross).sum(axis=0) + np.where(limited, TINY, 1.0)

    deviance = LOG_2_PI * seen.sum(axis=0)  # -2 log density
    for j, is_seen in enumerate(seen):
        # Each pass removes its variable from the arrays, so variable j is now at index 0.
        is_last = j + 1 == len(seen)
        deviation = residual[0]
        # In a row that lacks this variable, the pivot is 1 and the gains are 0.
        weight = 1.0 if is_seen.all() else is_seen.astype(float)
        pivot = weight * cov[0, 0] + (1 - weight + TINY)
        precision = weight / pivot
        deviance = deviance + deviation * deviation * precision + log(pivot)
        if has_limits:
            gain = cross[0] * precision
            margin = margin - gain * deviation
            variance = variance - gain * cross[0]
            if not is_last:
                cross = cross[1:] - gain * cov[1:, 0]
        if not is_last:
            gain = cov[1:, 0] * precision
            residual = residual[1:] - gain * deviation
            cov = cov[1:, 1:] - gain[:, None] * cov[1:, 0]
    return Conditioned(-deviance / 2, margin, variance, limited)


def _cholesky(cov: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give each column j of the lower Cholesky factor L of (..., d, d), with 1 / L_jj.

    Both are zero for a variable that the earlier ones fix, so the matrix may be singular.
    """
    factor: list[tuple[np.ndarray, np.ndarray]] = []
    for j in range(cov.shape[-1]):
        column = cov[..., j] - sum(earlier * earlier[..., j, None] for earlier, _ in factor)
        varies = column[..., j] > SINGULAR * cov[..., j, j]
        pivot = np.where(varies, column[..., j], np.inf)
        inverse = 1 / np.sqrt(pivot)[..., None]
        factor.append((column * inverse, inverse))
    return factor


def draw_normal(rng: np.random.Generator, cov: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Draw ``shape`` vectors L z, from covariances L L' (..., d, d) that broadcast to that."""
    # The variables come last, but are outermost in memory, so that inner loops are long.
    d = cov.shape[-1]
    drawn = np.zeros((d, *shape))
    for j, (column, _) in enumerate(_cholesky(cov)):
        z = rng.normal(size=shape)
        for i in range(j, d):
            if column[..., i].any():  # most errors are independent
                drawn[i] += column[..., i] * z
    return np.moveaxis(drawn, 0, -1)


def solve_seen(cov: np.ndarray, deviation: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Solve ``cov @ x = deviation`` among the variables that are seen and vary. The rest get 0."""
    factor = _cholesky(cov if seen.all() else cov * outer(seen))
    x = np.zeros_like(deviation)

    # Forward substitution solves L u = deviation, and leaves u in x.
    remainder = np.where(seen, deviation, 0.0)
    for j, (column, inverse) in enumerate(factor):
        x[..., j, None] = remainder[..., j, None] * inverse
        remainder -= column * x[..., j, None]

    # Back substitution solves L' x = u.
    for j, (column, inverse) in reversed(list(enumerate(factor))):
        later = sum(column[..., k] * x[..., k] for k in range(j + 1, len(factor)))
        x[..., j] = (x[..., j] - later) * inverse[..., 0]
    return x
