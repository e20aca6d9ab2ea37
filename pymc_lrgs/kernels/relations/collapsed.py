"""The target of the elliptical move: the posterior given the labels, without the true values.

Its coordinates are the free coefficients, the scatter's lower Cholesky factor, and any frame of
the population. With the true values integrated out, the move does not slow down when the scatter
is small beside the errors. It leaves them stale.
"""

import math

import numpy as np

from ...data.standardization import covariate_root
from ...simd.jit import inline, kernel
from ...simd.lanes import WIDTH
from ...simd.linalg import cholesky, invert_chol, square
from ...simd.pointers import Vector, Writes, flat, stack_matrix
from ...simd.records import Action
from ..density.likelihood import Likelihood
from ..errors.shared import SharedUpdates
from ..moves.covariance import SMALLEST_VARIANCE, WORST_CONDITIONING, log_covariance_prior
from ..moves.ellipse import Ellipse, count_evaluations, move_on_ellipses
from ..populations.location_scale import (
    LocationScaleMove,
    read_location_scale,
    write_location_scale,
)
from ..records.allocations import Allocations
from ..records.line import Components, Line
from ..state import ChainState, Feature
from .regression import LinePrior

_CACHE_BYTES = 16e6


@kernel
def read_line(position: Writes[Vector], line: Line, prior: LinePrior) -> None:
    m, at = line.m, len(prior.free)
    chol = stack_matrix(m, m)
    for a in range(at):
        position[a] = flat(line.coefficients)[prior.free[a]]
    if prior.scatter_is_free:
        cholesky(line.scatter, chol, m)
        for i in range(m):
            for j in range(i + 1):
                position[at] = chol[i, j]
                at += 1


@inline
def _write_scatter(line: Writes[Line], prior: LinePrior, position: Vector) -> float:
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


@inline
def write_line(line: Writes[Line], prior: LinePrior, position: Vector) -> float:
    """Returns the log prior, Jacobian included, up to a constant."""
    coefficients, log_density = flat(line.coefficients), 0.0
    for a in range(len(prior.free)):
        coefficients[prior.free[a]] = position[a]
    for a in range(line.m * (1 + line.p)):
        weighted = 0.0
        for b in range(line.m * (1 + line.p)):
            weighted += prior.precision[a, b] * (coefficients[b] - prior.mean[b])
        log_density -= 0.5 * weighted * (coefficients[a] - prior.mean[a])
    if prior.scatter_is_free:
        log_density += _write_scatter(line, prior, position)
    return log_density


@kernel
def begin(
    ellipse: Writes[Ellipse],
    population: Writes[LocationScaleMove],
    line: Line,
    prior: LinePrior,
    allocations: Allocations,
    components: Components,
    n: int,
) -> None:
    read_line(ellipse.position, line, prior)
    if len(population.covariates):
        read_location_scale(population, ellipse.position, allocations, components, n)


@kernel
def target(
    line: Writes[Line],
    population: Writes[LocationScaleMove],
    ellipse: Ellipse,
    prior: LinePrior,
    components: Components,
    likelihood: Likelihood,
) -> float:
    log_prior = write_line(line, prior, ellipse.position)
    if len(population.covariates) and log_prior > -math.inf:
        log_prior += write_location_scale(population, ellipse.position, components.count)
    if not log_prior > -math.inf:
        return -math.inf
    return log_prior + likelihood(0, components.count * line.n_widths)


class LineMove(Feature):
    """An elliptical move of a line. Tuning sets its reference, from the positions of the draws."""

    wanted = False

    def __init__(self, state: ChainState, line: Line, prior: LinePrior, more: int = 0) -> None:
        super().__init__(state)
        self.line, self.prior = line, prior
        self.n_line = len(prior.free) + prior.scatter_is_free * line.m * (line.m + 1) // 2
        size = self.n_line + more
        self.ellipse = Ellipse(centre=np.zeros(size), root=np.eye(size), position=np.zeros(size))

    def design_factor(self) -> np.ndarray:
        """An upper factor of the mean products of what one response's coefficients multiply."""
        raise NotImplementedError

    def _begin(self) -> Action:
        raise NotImplementedError

    def expected_root(self) -> np.ndarray:
        """A lower factor of the shape that collinear terms give the coordinates."""
        expected, shape, at = np.eye(len(self.ellipse.position)), self.line.coefficients.shape, 0
        design = self.design_factor() if len(self.prior.free) else np.zeros((0, shape[1]))
        for free in np.isin(np.arange(shape[0] * shape[1]), self.prior.free).reshape(shape):
            if count := int(free.sum()):
                chol = np.linalg.inv(np.linalg.qr(design[:, free], mode="r"))
                expected[at : at + count, at : at + count] = np.linalg.qr(chol.T, mode="r").T
            at += count
        return expected

    def retune(self) -> None:
        """Fit anything else of its own to the present state. Only tuning may do so."""

    def before_record(self) -> list[Action]:
        if not len(self.ellipse.position):
            return []
        return [self._begin()] + [count_evaluations.bind(self.ellipse)] * self.wanted


class CollapsedMove(LineMove):
    def __init__(
        self,
        state: ChainState,
        prior: LinePrior,
        population: LocationScaleMove | None,
        shared: SharedUpdates | None,
    ) -> None:
        s, self._shared = state, shared
        self._population = population or LocationScaleMove(
            p=s.points.p, covariates=np.zeros(0, np.int64)
        )
        super().__init__(state, s.line, prior, 2 * len(self._population.covariates))
        # With exact values the conjugate draws are already independent.
        uncertain = bool(s.points.incomplete or s.problem.dataset.cov.any()) or shared is not None
        # A scatter that is not free may be zero, where those draws stand still.
        collapse = s.collapse or not prior.scatter_is_free
        self.wanted = len(self.ellipse.position) > 0 and (
            (collapse and uncertain) or s.line_selected
        )
        # A plain line's likelihood is cheap only while its points stay in the processor's cache.
        costly = s.plain and s.points.blocks.nbytes > _CACHE_BYTES
        self.ellipse.moves_per_sweep = 1 if costly else 2 if s.has_hidden_components else 3

    def design_factor(self) -> np.ndarray:
        problem, chol = self.state.problem, np.eye(1 + self.line.p)
        chol[0, 1:], chol[1:, 1:] = (
            self.line.offset,
            covariate_root(problem.dataset, problem.scaling),
        )
        return chol

    def _begin(self) -> Action:
        s = self.state
        return begin.bind(
            self.ellipse,
            self._population,
            s.line,
            self.prior,
            s.allocations,
            s.components,
            s.points.n,
        )

    def collapsed_moves(self, likelihood: Likelihood) -> list[Action]:
        if not self.wanted:
            return []
        s, start = self.state, self._begin()
        if self._shared:
            start, likelihood = self._shared.carry(self.ellipse, start, likelihood)
        logp = target.bind(
            s.line, self._population, self.ellipse, self.prior, s.components, likelihood
        )
        return [move_on_ellipses.bind(s.rng, self.ellipse, start, logp)]

    def retune(self) -> None:
        if not (self._shared and self.wanted):
            return
        points, line, p = self.state.points, self.state.line, self.state.points.p
        x = points.blocks[:-1, :p].swapaxes(1, 2).reshape(points.n_blocks * WIDTH, p)[: points.n]
        terms = np.column_stack([np.ones(points.n), x + line.offset])
        design = np.zeros((points.n, points.d, len(self.ellipse.position)))
        for at, (r, i) in enumerate(zip(*np.divmod(self.prior.free, 1 + p), strict=True)):
            design[:, p + r, at] = terms[:, i]
        for a, j in enumerate(self._population.covariates):
            design[..., self.n_line + 2 * a] = np.r_[np.eye(p)[j], line.coefficients[:, 1 + j]]
        self._shared.retune(design)
