"""The multivariate normal distribution: conditioning, limits and draws.

Densities are computed on arrays whose variables come first, and whose last four axes are (draw,
component, kind, row). The long axis of rows is then the innermost loop. Everything else in the
package has its variables last, and `variables_first` converts.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.likelihood.algebra import LOG_2_PI, backend, log_normal_cdf
from pymc_lrgs.matrices import Array, outer

_TINY = 1e-200  # keeps a variance of zero from making NaN


def variables_first(a: Array, ndim: int) -> Array:
    """Rearrange (draw, row, component, kind) and then ``ndim`` axes of variables for densities.

    Leading axes of length 1 may be left out, as in broadcasting.
    """
    a = a[(None,) * (4 + ndim - a.ndim)] if a.ndim < 4 + ndim else a
    return a.transpose(*range(4, 4 + ndim), 0, 2, 3, 1)


def product(a: Array, b: Array, size: int) -> Array:
    """Multiply matrices that lie along the first two axes. ``size`` is the axis that they share."""
    return sum((a[:, k, None] * b[k] for k in range(1, size)), start=a[:, 0, None] * b[0])


class Conditioned(NamedTuple):
    """What is left of a normal distribution once a row's detections are known."""

    log_density: Array  # of the detections
    margin: Array  # by how much the measurement behind the limit is expected to pass it
    variance: Array  # of that margin
    limited: np.ndarray  # (row,): which rows have a limit

    @property
    def sigmas(self) -> Array:
        return self.margin / backend(self.variance).sqrt(self.variance)

    @property
    def log_likelihood(self) -> Array:
        """The log density of the detections, plus the log chance of passing the limit."""
        if not self.limited.any():
            return self.log_density
        return self.log_density + self.limited * log_normal_cdf(self.sigmas)


def condition(residual: Array, cov: Array, seen: np.ndarray, side: np.ndarray) -> Conditioned:
    """Condition on the variables that are ``seen``, one after another.

    ``residual`` is each value less its mean. ``seen`` and ``side`` are (variable, row), and a row
    may have one limit, whose ``side`` is 1 for an upper one and -1 for a lower.
    """
    if not (used := (seen | (side != 0)).any(axis=1)).all():
        index = np.flatnonzero(used)
        residual, cov, seen, side = residual[index], cov[index][:, index], seen[index], side[index]
    log, limited = backend(residual, cov).log, side.any(axis=0)
    twice, margin, variance = LOG_2_PI * seen.sum(axis=0), 0.0, 1.0
    if limited.any():
        sign = 1.0 * side[:, None, None, None]
        margin, cross = (sign * residual).sum(axis=0), (sign * cov).sum(axis=1)
        variance = (sign * cross).sum(axis=0) + np.where(limited, _TINY, 1.0)
    for j, known in enumerate(seen):
        pivot, deviation, last = cov[0, 0], residual[0], j + 1 == len(seen)
        # In a row that lacks this variable, the pivot is 1 and the gains are 0.
        weight = 1.0 if known.all() else 1.0 * known
        pivot = weight * pivot + (1 - weight + _TINY)
        inverse = weight / pivot
        twice = twice + deviation * deviation * inverse + log(pivot)
        if limited.any():
            gain = cross[0] * inverse
            margin, variance = margin - gain * deviation, variance - gain * cross[0]
            cross = None if last else cross[1:] - gain * cov[1:, 0]
        if not last:
            gain = cov[1:, 0] * inverse
            residual = residual[1:] - gain * deviation
            cov = cov[1:, 1:] - gain[:, None] * cov[1:, 0]
    return Conditioned(-twice / 2, margin, variance, limited)


def _cholesky(cov: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give each column of the Cholesky factor of (..., d, d), with the inverse of its pivot.

    Both are zero for a variable that the earlier ones fix, so the matrix may be singular.
    """
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for j in range(cov.shape[-1]):
        column = cov[..., j] - sum(earlier * earlier[..., j, None] for earlier, _ in found)
        pivot = np.where(column[..., j] > 1e-14 * cov[..., j, j], column[..., j], np.inf)
        inverse = 1 / np.sqrt(pivot)[..., None]
        found.append((column * inverse, inverse))
    return found


def draw_normal(rng: np.random.Generator, cov: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Draw ``shape`` vectors of mean zero, from covariances (..., d, d) that broadcast to that."""
    found = np.moveaxis(np.zeros((cov.shape[-1], *shape)), 0, -1)
    for column, _ in _cholesky(cov):
        found += column * rng.normal(size=(*shape, 1))
    return found


def solve_seen(cov: np.ndarray, deviation: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Solve ``cov @ x = deviation`` among the variables that are seen and vary. The rest get 0."""
    factor = _cholesky(cov if seen.all() else cov * outer(seen))
    left, x = np.where(seen, deviation, 0.0), np.zeros_like(deviation)
    for j, (column, inverse) in enumerate(factor):
        x[..., j, None] = left[..., j, None] * inverse
        left -= column * x[..., j, None]
    for j, (column, inverse) in reversed(list(enumerate(factor))):
        later = sum(column[..., k] * x[..., k] for k in range(j + 1, len(factor)))
        x[..., j] = (x[..., j] - later) * inverse[..., 0]
    return x
