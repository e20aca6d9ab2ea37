"""What the elliptical moves of a line and of a curve have in common.

Their position holds the free coefficients, then the lower Cholesky factor of the scatter, and then
any further `Coordinates`.
"""

import math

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
from pymc_lrgs.parts.relations.kernels.regression import LinePrior


@kernel
def read_line(ellipse: Writes[Ellipse], line: Line, prior: LinePrior) -> None:
    """Write the line's coordinates at the start of the position."""
    for a in range(len(prior.free)):
        ellipse.position[a] = flat(line.coefficients)[prior.free[a]]
    if prior.scatter.is_free:
        read_factor(ellipse.position, len(prior.free), line.scatter, line.m)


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
        log_density += set_from_factor(
            line.scatter, prior.scatter, position, len(prior.free), line.m
        )
    return log_density + rest() if log_density > -math.inf else -math.inf


class LineMove(RelationMove):
    """An elliptical move of a line."""

    def __init__(
        self, state: ChainState, line: Line, prior: LinePrior, further: Coordinates, more: int = 0
    ) -> None:
        """The position has room for ``more`` coordinates at its end."""
        super().__init__(state)
        self.line, self.prior = line, prior
        self.n_line = len(prior.free) + prior.scatter.is_free * line.m * (line.m + 1) // 2
        size = self.n_line + further.size + more
        self.ellipse = Ellipse(center=np.zeros(size), chol=np.eye(size), position=np.zeros(size))
        self.optimised_coordinates = np.arange(len(prior.free))
        self._reading, self._setting = further.join(self.ellipse, self.n_line)

    def design_factor(self) -> np.ndarray:
        """Return an upper triangular R with R'R = X'X / n, for one response's design matrix X."""
        raise NotImplementedError

    def _begin(self) -> Action:
        """Return the update that sets the ellipse's position from the state."""
        return in_turn([read_line.bind(self.ellipse, self.line, self.prior), *self._reading])

    def _logp(self, *rest: Action) -> Action:
        """Return the update that does the reverse, and adds the priors to the ``rest``."""
        return line_logp.bind(self.line, self.ellipse, self.prior, in_turn([*self._setting, *rest]))

    def log_prior(self, rest: Action) -> list[Action]:
        """Return calls whose results, in turn, add up to the line's log prior plus the ``rest``."""
        own = self.line, self.ellipse, self.prior
        return [read_line.bind(self.ellipse, self.line, self.prior), line_logp.bind(*own, rest)]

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

    def before_record(self) -> list[Action]:
        if not len(self.ellipse.position):
            return []
        return [self._begin()] + [count_evaluations.bind(self.ellipse)] * self.enabled
