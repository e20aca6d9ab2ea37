"""The distribution q from which a point's random nodes are drawn, in standard units.

With several uncertain covariates, a curve's likelihood is summed over random nodes (an *ensemble*),
as in importance sampling. Their q should resemble the posterior of the point's true covariates x.
It is an equal mixture of two normals:

    1. N(x_0, _WIDENING^2 A^-1), where x_0 and A are a rough mean and precision of x, given only
       the measured covariates;
    2. a normal that also uses the measured responses y, through the curve f at the last tuning.

A covariate with no error stays at its measured value. Any q that covers the posterior is valid, so
the constants here are conventions that affect only the speed of mixing.
"""

import numpy as np

from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.lanes import Lanes, repeat
from pymc_lrgs.jit.pointers import LaneVector, Matrices, Matrix, Vector
from pymc_lrgs.jit.records import Record
from pymc_lrgs.jit.special import log_add
from pymc_lrgs.matrices import outer
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.parts.relations.kernels.curve.parameters import Curve

# Multiplies the first normal's standard deviations, so that q has wider tails than the posterior.
_WIDENING = 1.25
# The sd of a normal that stands in for the population. It is wider than the true sd, of about 1.
_POPULATION_SD = 1.5
# A measurement whose 1 / error^2 exceeds this is not shrunk towards the population's centre, since
# it may truly lie far out in a tail.
_HIGH_PRECISION = 10.0
_BEYOND_LIMIT = 0.5  # how far beyond its limit a value is expected to lie
_GAUSS_NEWTON_STEPS = 3  # one is exact for a straight line, and q need only be rough
_VARIANCE_INFLATION = 2  # multiplies the responses' variances, since f moves on after tuning
_LEAST_VARIANCE = 1e-12  # keeps an exact response's weight finite
_STEEPEST_GRADIENT = 1e3  # keeps the precision well conditioned


class Normals(Record):
    """Point i has the normals 2 i and 2 i + 1. An exact covariate has zeros in both matrices."""

    mean: Matrix  # (2 n, p)
    chol: Matrices  # (2 n, p, p): the lower Cholesky factor L of the covariance
    whitening: Matrices  # (2 n, p, p): L^-1
    log_peak: Vector  # (2 n,): -log det L, over the uncertain covariates


@inline
def _log_normal(normals: Normals, c: int, x: LaneVector, p: int) -> Lanes:
    """Return -log det L - |L^-1 (x - mean)|^2 / 2, for normal c."""
    log_density = repeat(normals.log_peak[c])
    for j in range(p):
        whitened = repeat(0.0)
        for k in range(j + 1):
            whitened += normals.whitening[c, j, k] * (x[k] - normals.mean[c, k])
        log_density -= 0.5 * whitened * whitened
    return log_density


@inline
def log_proposal(normals: Normals, i: int, x: LaneVector, p: int) -> Lanes:
    """Return log q(x) for point i, up to a constant."""
    return log_add(_log_normal(normals, 2 * i, x, p), _log_normal(normals, 2 * i + 1, x, p))


class Proposal:
    """Fits the `Normals`. Until `retune` is called, the second normal is N(x_0, A^-1)."""

    def __init__(self, problem: Problem) -> None:
        table = problem.spec.table
        n = table.n
        p = table.p
        self._table = table
        self._error_cov = table.cov / outer(problem.scaling.scale)
        self.measured = np.nan_to_num(problem.scaling.standard(table.values))  # (n, p + m)
        self.is_uncertain = ~problem.spec.exact[:, :p]
        self.normals = Normals(
            mean=np.zeros((2 * n, p)),
            chol=np.zeros((2 * n, p, p)),
            whitening=np.zeros((2 * n, p, p)),
            log_peak=np.zeros(2 * n),
        )
        self._mean_given_x, self._precision_given_x = self._given_measured_x()
        self._set_normal(0, self._mean_given_x, self._precision_given_x, _WIDENING)
        self._set_normal(1, self._mean_given_x, self._precision_given_x, 1.0)

    def _given_measured_x(self) -> tuple[np.ndarray, np.ndarray]:
        """Give x_0, as (n, p), and A, as (n, p, p), by combining the measurements with a prior.

            A = M^-1 + W,    x_0 = A^-1 (M^-1 measured + W centre)

        M^-1 is the precision of the detections' errors, with zeros for limits and missing values.
        The prior N(centre, W^-1) stands in for the population. W is diagonal, with
        1 / _POPULATION_SD^2, or 0 for a precise measurement. With t = _BEYOND_LIMIT, the centre is

            min(c - t, 0) for an upper limit c,    max(c + t, 0) for a lower limit c,    else 0.
        """
        p = self._table.p
        measured = self.measured[:, :p]
        identity = np.eye(p)
        is_detected = self._table.detected[:, :p] & self.is_uncertain
        both_detected = outer(is_detected)
        error_cov = np.where(both_detected, self._error_cov[:, :p, :p], identity)
        error_precision = np.where(both_detected, np.linalg.inv(error_cov), 0.0)

        side = self._table.limits[:, :p]  # 1 for an upper limit, -1 for a lower limit, else 0
        centre = np.where(side != 0, -side * np.maximum(_BEYOND_LIMIT - side * measured, 0.0), 0.0)
        is_precise = np.diagonal(error_precision, axis1=1, axis2=2) > _HIGH_PRECISION
        weight = np.where(self.is_uncertain & ~is_precise, _POPULATION_SD**-2, 0.0)

        weighted_sum = (error_precision @ measured[..., None])[..., 0] + weight * centre
        # An exact covariate gets a 1 on the diagonal, only so that A can be inverted.
        diagonal = np.where(self.is_uncertain, weight, 1.0)
        precision = error_precision + identity * diagonal[:, None]
        mean = np.linalg.solve(precision, weighted_sum[..., None])[..., 0]
        return np.where(self.is_uncertain, mean, measured), precision

    def _set_normal(
        self, which: int, mean: np.ndarray, precision: np.ndarray, widening: float
    ) -> None:
        """Set each point's first or second normal to N(mean, widening^2 precision^-1).

        ``which`` is 0 for the first, and 1 for the second.
        """
        normals = self.normals
        both_uncertain = outer(self.is_uncertain)
        chol = widening * np.linalg.cholesky(np.linalg.inv(precision))
        log_diagonal = np.log(np.diagonal(chol, axis1=1, axis2=2))
        normals.mean[which::2] = mean
        normals.chol[which::2] = np.where(both_uncertain, chol, 0.0)
        normals.whitening[which::2] = np.where(both_uncertain, np.linalg.inv(chol), 0.0)
        normals.log_peak[which::2] = -np.where(self.is_uncertain, log_diagonal, 0.0).sum(axis=1)

    def retune(self, curve: Curve) -> None:
        """Fit the second normal to the present curve f, by Gauss-Newton steps from x_0.

        The steps seek the mode of N(x | x_0, A^-1) N(y | f(x), V), with f linearised at the last x:

            x <- x_0 + (A + G V^-1 G')^-1 G V^-1 (y - f(x) + G'(x - x_0))

        G is the (p, m) gradient of f at x, with zeros for exact covariates. V is diagonal, with
        _VARIANCE_INFLATION times the sum of the error's and the scatter's variances. V^-1 is zero
        for a response that is not a detection. The normal gets the last x as its mean, and the last
        A + G V^-1 G' as its precision.
        """
        p = self._table.p
        start = self._mean_given_x
        error_variance = np.diagonal(self._error_cov, axis1=1, axis2=2)[:, p:]
        variance = _VARIANCE_INFLATION * (error_variance + np.diag(curve.as_line.scatter))
        weight = np.where(self._table.detected[:, p:], 1 / variance.clip(_LEAST_VARIANCE), 0.0)
        x = start
        for _ in range(_GAUSS_NEWTON_STEPS):
            gradient = np.ascontiguousarray(curve.gradient_at(x).swapaxes(1, 2))
            gradient = gradient.clip(-_STEEPEST_GRADIENT, _STEEPEST_GRADIENT)
            gradient = np.where(self.is_uncertain[..., None], gradient, 0.0)
            residual = np.nan_to_num(self.measured[:, p:] - curve.mean_at(x))
            residual_at_start = residual[:, None] + (x - start)[:, None] @ gradient  # (n, 1, m)
            weighted = gradient * weight[:, None]
            precision = self._precision_given_x + weighted @ gradient.swapaxes(1, 2)
            step = np.linalg.solve(precision, weighted @ residual_at_start.swapaxes(1, 2))
            x = start + step[..., 0]
        self._set_normal(1, x, precision, 1.0)
