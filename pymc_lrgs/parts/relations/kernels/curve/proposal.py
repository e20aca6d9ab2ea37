"""The distribution q from which an ensemble draws a point's nodes, in standard units.

q is an equal mixture of two normals. The first knows only the measured covariates, and is wide. The
second also knows the responses, through the curve as tuning last saw it. Any q that covers the
posterior is valid, so the constants here are conventions that affect only the speed of mixing.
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

_WIDENING = 1.25  # of the first normal, over the width that is expected
_POPULATION_SD = 1.5  # of a stand-in for the population, whose own is about 1
# A measurement of more precision than this may lie far out in a tail, and is not pulled in.
_HIGH_PRECISION = 10.0
_BEYOND_LIMIT = 0.5  # how far beyond its limit a value is expected to lie
_GAUSS_NEWTON_STEPS = 3
_VARIANCE_INFLATION = 2  # of the responses, since the curve will move after tuning has seen it
_LEAST_VARIANCE = 1e-12  # keeps an exact response's weight finite
_STEEPEST_GRADIENT = 1e3  # keeps the precision well conditioned


class Normals(Record):
    """Point i has the normals 2 i and 2 i + 1. An exact covariate has zeros in both matrices."""

    mean: Matrix  # (2 n, p)
    chol: Matrices  # (2 n, p, p): the lower Cholesky factor L of the covariance
    whitening: Matrices  # L^-1
    log_peak: Vector  # -log det L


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
    """Fits the `Normals`. Until it is tuned, the second knows no more than the first."""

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
        """Give the true covariates' mean x_0, (n, p), and precision A, (n, p, p).

            A = M^-1 + W,    x_0 = A^-1 (M^-1 measured + W centre)

        M is the covariance of the detections' errors. The diagonal W and the centre are the
        precision and mean of the stand-in for the population.
        """
        p = self._table.p
        measured = self.measured[:, :p]
        identity = np.eye(p)
        is_detected = self._table.detected[:, :p] & self.is_uncertain
        both_detected = outer(is_detected)
        error_cov = np.where(both_detected, self._error_cov[:, :p, :p], identity)
        error_precision = np.where(both_detected, np.linalg.inv(error_cov), 0.0)

        # A value beyond a limit lies near that limit, or else among the population.
        side = self._table.limits[:, :p]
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
        """Set every point's first normal (0) or its second (1)."""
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

            x <- x_0 + (A + G V^-1 G')^-1 G V^-1 (y - f(x) + G'(x - x_0))

        G is the (p, m) gradient of f at x, and the diagonal V has the responses' variances about f.
        The normal's precision is the last A + G V^-1 G'.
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
