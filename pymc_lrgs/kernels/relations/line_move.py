"""What the elliptical moves of a line and of a curve have in common.

Their position holds the free coefficients, then the lower Cholesky factor of the scatter.
"""

import math

import numpy as np

from ...simd.jit import inline, kernel
from ...simd.linalg import cholesky, invert_chol, square, stack_matrix
from ...simd.pointers import Vector, Writes, flat
from ...simd.records import Action
from ..moves.covariance import SMALLEST_VARIANCE, WORST_CONDITIONING, log_covariance_prior
from ..moves.ellipse import Ellipse, count_evaluations
from ..records.line import Line
from ..state import ChainState, Feature
from .regression import LinePrior


@kernel
def read_line(ellipse: Writes[Ellipse], line: Line, prior: LinePrior) -> None:
    """Write the line's coordinates at the start of the position."""
    m, at, position = line.m, len(prior.free), ellipse.position
    chol = stack_matrix(m, m)
    for a in range(at):
        position[a] = flat(line.coefficients)[prior.free[a]]
    if prior.scatter.is_free:
        cholesky(line.scatter, chol, m)
        for i in range(m):
            for j in range(i + 1):
                position[at] = chol[i, j]
                at += 1


@inline
def _write_scatter(line: Writes[Line], prior: LinePrior, position: Vector) -> float:
    """Set the scatter from its Cholesky factor. Returns the log prior, Jacobian included."""
    m, at, jacobian, leading = line.m, len(prior.free), 0.0, 1.0
    chol, precision = stack_matrix(m, m), stack_matrix(m, m)
    for i in range(m):
        for j in range(i + 1):
            chol[i, j] = position[at]
            at += 1
    square(chol, line.scatter, m)
    for i in range(m):
        # Looser than the conjugate draw's bounds, so that a collapse still shows itself there.
        least = 0.01 * max(WORST_CONDITIONING * line.scatter[i, i], SMALLEST_VARIANCE)
        if chol[i, i] <= 0.0 or chol[i, i] * chol[i, i] < least:
            return -math.inf
        leading *= chol[i, i]
        jacobian += math.log(leading)
    log_det = invert_chol(chol, precision, m)
    return jacobian + log_covariance_prior(prior.scatter, precision, log_det, m)


@kernel
def line_logp(line: Writes[Line], ellipse: Ellipse, prior: LinePrior, rest: Action) -> float:
    """Set the line from the position, and return its log prior plus the rest of the posterior."""
    position, coefficients, log_density = ellipse.position, flat(line.coefficients), 0.0
    for a in range(len(prior.free)):
        coefficients[prior.free[a]] = position[a]
    for a in range(line.m * (1 + line.p)):
        weighted = 0.0
        for b in range(line.m * (1 + line.p)):
            weighted += prior.precision[a, b] * (coefficients[b] - prior.mean[b])
        log_density -= 0.5 * weighted * (coefficients[a] - prior.mean[a])
    if prior.scatter.is_free:
        log_density += _write_scatter(line, prior, position)
    return log_density + rest() if log_density > -math.inf else -math.inf


class LineMove(Feature):
    """An elliptical move of a line. Tuning sets its reference, from the positions of the draws."""

    enabled = False  # whether the sweep makes this move

    def __init__(self, state: ChainState, line: Line, prior: LinePrior, more: int = 0) -> None:
        super().__init__(state)
        self.line, self.prior = line, prior
        self.n_line = len(prior.free) + prior.scatter.is_free * line.m * (line.m + 1) // 2
        size = self.n_line + more
        self.ellipse = Ellipse(centre=np.zeros(size), chol=np.eye(size), position=np.zeros(size))

    def design_factor(self) -> np.ndarray:
        """Return an upper triangular R with R'R = X'X / n, for one response's design matrix X."""
        raise NotImplementedError

    def _begin(self) -> Action:
        """Return the update that sets the ellipse's position from the state."""
        return read_line.bind(self.ellipse, self.line, self.prior)

    def _logp(self, rest: Action) -> Action:
        return line_logp.bind(self.line, self.ellipse, self.prior, rest)

    def log_prior(self, rest: Action) -> list[Action]:
        """Return calls whose results, in turn, add up to the line's log prior plus the ``rest``."""
        return [read_line.bind(self.ellipse, self.line, self.prior), self._logp(rest)]

    def expected_chol(self) -> np.ndarray:
        """Return a Cholesky factor of the coordinates' covariance, as the design suggests it."""
        expected, shape, at = np.eye(len(self.ellipse.position)), self.line.coefficients.shape, 0
        design = self.design_factor() if len(self.prior.free) else np.zeros((0, shape[1]))
        for free in np.isin(np.arange(shape[0] * shape[1]), self.prior.free).reshape(shape):
            if count := int(free.sum()):
                inverse = np.linalg.inv(np.linalg.qr(design[:, free], mode="r"))
                expected[at : at + count, at : at + count] = np.linalg.qr(inverse.T, mode="r").T
            at += count
        return expected

    def retune(self) -> None:
        """Fit anything else of its own to the present state. Only tuning may do so."""

    def before_record(self) -> list[Action]:
        if not len(self.ellipse.position):
            return []
        return [self._begin()] + [count_evaluations.bind(self.ellipse)] * self.enabled
