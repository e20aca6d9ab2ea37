"""The elliptical move of a line, whose target is the posterior given only the labels.

Its coordinates are those in ``line_move``, then any parameters of the errors, and then those of any
location-scale move. With the true values integrated out, the move does not slow down when the
scatter is small beside the errors. It leaves them stale, so they are drawn again before next use.
"""

import numpy as np

from ...data.standardization import covariate_factor
from ...simd.lanes import WIDTH
from ...simd.records import Action
from ..density.likelihood import LogLikelihood
from ..errors.restating import RestatingUpdates
from ..errors.shared import SharedUpdates
from ..moves.ellipse import move_on_ellipses
from ..populations.location_scale import LocationScaleMove, population_logp, read_location_scale
from ..state import ChainState
from .line_move import LineMove
from .regression import LinePrior

_CACHE_BYTES = 16e6


class CollapsedMove(LineMove):
    """Moves the line and scatter together with the population and shared errors coupled to them."""

    def __init__(
        self,
        state: ChainState,
        prior: LinePrior,
        population: LocationScaleMove | None,
        shared: SharedUpdates | None,
        restating: RestatingUpdates | None,
    ) -> None:
        s, self._shared = state, shared
        self._restating = restating if restating and restating.n_free else None
        self._population = population or LocationScaleMove(
            population=s.components, allocations=s.allocations, covariates=np.zeros(0, np.int64)
        )
        more = 2 * len(self._population.covariates) + (restating.n_free if restating else 0)
        super().__init__(state, s.line, prior, more)
        if restating:
            restating.join(self.ellipse, self.n_line)
        # With exact values the conjugate draws are already independent.
        uncertain = bool(s.points.incomplete or s.problem.dataset.cov.any()) or shared is not None
        uncertain |= restating is not None
        # A scatter that is not free may be zero, where those draws stand still.
        collapse = s.collapse or not prior.scatter.is_free
        needed = (collapse and uncertain) or s.line_selected
        self.enabled = needed and len(self.ellipse.position) > 0
        # A plain line's likelihood is cheap only while its points stay in the processor's cache.
        costly = s.plain and s.points.blocks.nbytes > _CACHE_BYTES
        self.ellipse.moves_per_sweep = 1 if costly else 2 if s.has_hidden_components else 3

    def design_factor(self) -> np.ndarray:
        problem, factor = self.state.problem, np.eye(1 + self.line.p)
        factor[0, 1:] = self.line.offset
        factor[1:, 1:] = covariate_factor(problem.dataset, problem.scaling)
        return factor

    def _begin(self) -> Action:
        begin = read_location_scale.bind(self._population, self.ellipse, super()._begin())
        return self._restating.reading(begin) if self._restating else begin

    def collapsed_moves(self, likelihood: LogLikelihood) -> list[Action]:
        if not self.enabled:
            return []
        s, start = self.state, self._begin()
        if self._shared:
            start, likelihood = self._shared.carry(self.ellipse, start, likelihood)
        rest: Action = population_logp.bind(self._population, self.ellipse, likelihood)
        if self._restating:
            rest = self._restating.writing(rest)
        return [move_on_ellipses.bind(s.rng, self.ellipse, start, self._logp(rest))]

    def retune(self) -> None:
        """Tell the shared errors how each coordinate moves the points' expected values."""
        if not (self._shared and self.enabled):
            return
        points, line, p = self.state.points, self.state.line, self.state.points.p
        x = points.blocks[:-1, :p].swapaxes(1, 2).reshape(points.n_blocks * WIDTH, p)[: points.n]
        terms = np.column_stack([np.ones(points.n), x + line.offset])
        design = np.zeros((points.n, points.d, len(self.ellipse.position)))
        for at, (r, i) in enumerate(zip(*np.divmod(self.prior.free, 1 + p), strict=True)):
            design[:, p + r, at] = terms[:, i]
        for a, j in enumerate(self._population.covariates):
            at = design.shape[-1] - 2 * (len(self._population.covariates) - a)
            design[..., at] = np.r_[np.eye(p)[j], line.coefficients[:, 1 + j]]
        self._shared.retune(design)
