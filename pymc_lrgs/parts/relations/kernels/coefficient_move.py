"""The coordinates and the prior that the elliptical slice moves of a line and of a curve share.

    b        all coefficients in one vector, response by response. ``prior.free`` indexes those
             that are sampled
    b_0, P   the mean and precision of b's normal prior
    Sigma    the (m, m) covariance of the scatter, with the lower Cholesky factor L
    X        the (n, 1 + p) design matrix, which is the same for every response

The *position* is the vector that the move changes. It holds, in order:

    1. the free entries of b;
    2. the m (m + 1) / 2 entries of L, if Sigma is sampled;
    3. any further `Coordinates`, which are parameters of other parts;
    4. any reserved coordinates, which the subclass reads and sets itself.

The position's target density is

    log p = -(b - b_0)' P (b - b_0) / 2 + log p(Sigma) + log |d Sigma / d L| + rest,

where ``rest`` is the log likelihood plus the log priors of 3 and 4. An `Action` is a compiled call
with no arguments. `in_turn` joins several into one, which returns the sum of their results.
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
from pymc_lrgs.mcmc.records.line import Line, count_coefficients
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import RelationMove
from pymc_lrgs.parts.relations.kernels.coefficient_prior import LinePrior

# The standard deviation of the random shift of a chain's first relation, in units of the scatter.
# It is a convention. Much less would blind R-hat to poor mixing, and much more would slow warm-up.
START_SHIFT = 0.3


@kernel
def read_line(ellipse: Writes[Ellipse], line: Line, prior: LinePrior) -> None:
    """Copy the free entries of b, and then L if Sigma is sampled, into the position."""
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
    size = line.m * count_coefficients(line)
    for a in range(n_free):
        coefficients[prior.free[a]] = position[a]
    log_prior = 0.0
    for a in range(size):
        weighted = 0.0  # entry a of P (b - b_0)
        for c in range(size):
            weighted += prior.precision[a, c] * (coefficients[c] - prior.mean[c])
        log_prior -= 0.5 * weighted * (coefficients[a] - prior.mean[a])
    if prior.scatter.is_free:
        # Sets Sigma = L L', and returns log p(Sigma) + log |d Sigma / d L|.
        log_prior += set_from_factor(line.scatter, prior.scatter, position, n_free, line.m)
    if not log_prior > -math.inf:  # true of NaN too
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
        """Lay out the position, with ``further`` as item 3 and ``n_reserved`` entries as item 4.

        The reference distribution starts with centre 0 and scale I, and tuning refits it.
        """
        super().__init__(state)
        self.line = line
        self.prior = prior
        self.n_line = len(prior.free)  # the length of items 1 and 2
        if prior.scatter.is_free:
            self.n_line += line.m * (line.m + 1) // 2
        size = self.n_line + further.size + n_reserved
        self.ellipse = Ellipse(center=np.zeros(size), chol=np.eye(size), position=np.zeros(size))
        # Before sampling, an optimiser may take these coordinates to their mode.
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
        """Give the action that sets the state from the position, and returns log p.

        The results of ``rest`` must add up to the log likelihood plus the log prior of item 4.
        """
        log_rest = in_turn([*self._set_further, *rest])
        return line_logp.bind(self.line, self.ellipse, self.prior, log_rest)

    def expected_chol(self) -> np.ndarray:
        """Give a lower triangular C, for which C C' is a guess at the position's covariance.

        Tuning starts from this shape, and finds the scale itself. C C' is block diagonal. A
        response's free coefficients get (X_f' X_f / n)^-1, as in least squares, where X_f is their
        columns of X. The other coordinates get the identity.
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
                # The first QR gives R_f' R_f = X_f' X_f / n, so the block is R_f^-1 R_f^-T. The
                # second gives U'U = R_f^-1 R_f^-T. Neither squares the condition number.
                inverse = np.linalg.inv(np.linalg.qr(design[:, columns], mode="r"))
                chol[start:end, start:end] = np.linalg.qr(inverse.T, mode="r").T
            start = end
        return chol

    def before_record(self) -> list[Action]:
        """Give the actions that precede the recording of each draw.

        They update the position, to which tuning fits the reference distribution, and report the
        mean number of evaluations of the target per move.
        """
        if not len(self.ellipse.position):
            return []
        actions = [self._read_position()]
        if self.enabled:
            actions.append(count_evaluations.bind(self.ellipse))
        return actions
