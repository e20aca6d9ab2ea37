"""What the elliptical moves of a line and of a curve have in common: coordinates, and a prior.

The position holds the free coefficients b, then the lower Cholesky factor L of the scatter's
covariance Sigma, and then any further `Coordinates`. The target is

    log p = -(b - b_0)' P (b - b_0) / 2 + log p(Sigma) + log |d Sigma / d L| + the rest.

b_0 and P are the mean and precision of the coefficients' prior. A subclass gives the rest, which is
the likelihood and the priors of the further coordinates. The move is in ``mcmc.moves.ellipse``.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Writes, flat
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.moves.covariance import read_factor, set_from_factor
from pymc_lrgs.mcmc.moves.ellipse import Ellipse, count_evaluations
from pymc_lrgs.mcmc.moves.steps import in_turn
from pymc_lrgs.mcmc.records.line import Line
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import RelationMove
from pymc_lrgs.parts.relations.kernels.line.prior import LinePrior

# Chains start with relations that are about this many scatters apart. It is a convention.
START_SHIFT = 0.3


@kernel
def read_line(ellipse: Writes[Ellipse], line: Line, prior: LinePrior) -> None:
    """Write b and L at the start of the position."""
    n_free = len(prior.free)
    for a in range(n_free):
        ellipse.position[a] = flat(line.coefficients)[prior.free[a]]
    if prior.scatter.is_free:
        read_factor(ellipse.position, n_free, line.scatter, line.m)


@kernel
def line_logp(line: Writes[Line], ellipse: Ellipse, prior: LinePrior, rest: Action) -> float:
    """Set b and Sigma from the position, and return the target, log p."""
    position = ellipse.position
    coefficients = flat(line.coefficients)
    n_free = len(prior.free)
    size = line.m * (1 + line.p)
    for a in range(n_free):
        coefficients[prior.free[a]] = position[a]
    log_prior = 0.0
    for a in range(size):
        weighted = 0.0  # entry a of P (b - b_0)
        for c in range(size):
            weighted += prior.precision[a, c] * (coefficients[c] - prior.mean[c])
        log_prior -= 0.5 * weighted * (coefficients[a] - prior.mean[a])
    if prior.scatter.is_free:
        # This gives the prior of Sigma with the Jacobian.
        log_prior += set_from_factor(line.scatter, prior.scatter, position, n_free, line.m)
    if not log_prior > -math.inf:
        return -math.inf
    return log_prior + rest()


class CoefficientMove(RelationMove):
    """An elliptical move of a relation's coefficients and scatter, which a `Line` holds."""

    def __init__(
        self,
        state: ChainState,
        line: Line,
        prior: LinePrior,
        further: Coordinates,
        n_reserved: int = 0,
    ) -> None:
        """The position ends with ``n_reserved`` coordinates that the subclass reads and sets."""
        super().__init__(state)
        self.line = line
        self.prior = prior
        self.n_line = len(prior.free)
        if prior.scatter.is_free:
            self.n_line += line.m * (line.m + 1) // 2
        size = self.n_line + further.size + n_reserved
        self.ellipse = Ellipse(center=np.zeros(size), chol=np.eye(size), position=np.zeros(size))
        self.optimised_coordinates = np.arange(len(prior.free))
        self._read_further, self._set_further = further.join(self.ellipse, self.n_line)

    def design_factor(self) -> np.ndarray:
        """Give an upper triangular R with R'R = X'X / n, for one response's design matrix X."""
        raise NotImplementedError

    def _read_position(self) -> Action:
        """Give the action that sets the position from the state."""
        read = read_line.bind(self.ellipse, self.line, self.prior)
        return in_turn([read, *self._read_further])

    def _log_target(self, rest: Sequence[Action]) -> Action:
        """Give the action that sets the state from the position, and returns log p."""
        log_rest = in_turn([*self._set_further, *rest])
        return line_logp.bind(self.line, self.ellipse, self.prior, log_rest)

    def log_prior(self, rest: Action) -> list[Action]:
        return [
            read_line.bind(self.ellipse, self.line, self.prior),
            line_logp.bind(self.line, self.ellipse, self.prior, rest),
        ]

    def expected_chol(self) -> np.ndarray:
        """Give a Cholesky factor of the coordinates' covariance, as least squares would have it.

        Each response's free coefficients get (X'X / n)^-1, for their columns of X. The other
        coordinates get the identity.
        """
        chol = np.eye(len(self.ellipse.position))
        if not len(self.prior.free):
            return chol
        design = self.design_factor()
        is_free = np.zeros(self.line.coefficients.shape, bool)
        is_free.flat[self.prior.free] = True
        start = 0
        for columns in is_free:
            end = start + int(columns.sum())
            if end > start:
                # Two QR decompositions give the factor without squaring the condition number.
                inverse = np.linalg.inv(np.linalg.qr(design[:, columns], mode="r"))
                chol[start:end, start:end] = np.linalg.qr(inverse.T, mode="r").T
            start = end
        return chol

    def before_record(self) -> list[Action]:
        """Bring the position up to date, since tuning fits the reference distribution to it."""
        if not len(self.ellipse.position):
            return []
        actions = [self._read_position()]
        if self.enabled:
            actions.append(count_evaluations.bind(self.ellipse))
        return actions
