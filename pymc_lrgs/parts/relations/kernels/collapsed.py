"""The elliptical move of a line, whose target is the posterior given only the labels.

Its coordinates are those in ``line_move``, with any parameters of the errors and spreads of groups,
and then those of any location-scale move.
With the true values integrated out, the move does not slow down when the
scatter is small beside the errors. It leaves them stale, so they are drawn again before next use.
"""

import numpy as np

from pymc_lrgs.inputs.standardization import covariate_factor
from pymc_lrgs.jit.pointers import out_of_blocks
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood, with_steps
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.moves.steps import in_turn
from pymc_lrgs.parts.effects.kernels.grouping import GroupingUpdates
from pymc_lrgs.parts.effects.kernels.shared import SharedUpdates
from pymc_lrgs.parts.effects.kernels.updates import GroupUpdates
from pymc_lrgs.parts.errors.kernels.restating import RestatingUpdates
from pymc_lrgs.parts.populations.kernels.location_scale import (
    LocationScaleMove,
    population_logp,
    read_location_scale,
)
from pymc_lrgs.parts.relations.kernels.line_move import LineMove
from pymc_lrgs.parts.relations.kernels.regression import RegressionUpdates

_CACHE_BYTES = 16e6


class CollapsedMove(LineMove):
    """Moves the line and scatter together with the population coupled to them.

    One set of effects or amplitudes is its ``follower``. Each such set needs a move of its own,
    since two that both made up for a change of the line would do so twice.
    """

    def __init__(
        self,
        regression: RegressionUpdates,
        population: LocationScaleMove | None,
        restating: RestatingUpdates | None,
        groups: GroupUpdates | None,
        follower: SharedUpdates | GroupingUpdates | None,
    ) -> None:
        s, prior, further = regression.state, regression.prior, Coordinates()
        self._problem, self._groups, self._follower = regression.problem, groups, follower
        self._restating = restating if restating and restating.n_free else None
        self._population = population or LocationScaleMove(
            population=s.components, allocations=s.allocations, covariates=np.zeros(0, np.int64)
        )
        if restating:
            further.add_scalars(restating.parameters)
        if isinstance(follower, GroupingUpdates):
            further.add(follower.coordinates())
        super().__init__(s, regression.line, prior, further, 2 * len(self._population.covariates))
        # With exact values the conjugate draws are already independent.
        uncertain = bool(
            s.points.incomplete or s.problem.spec.table.cov.any() or follower or restating
        )
        # A scatter that is not free may be zero, where those draws stand still.
        collapse = s.collapse or not prior.scatter.is_free
        needed = (collapse and uncertain) or s.line_selected or groups is not None
        self.enabled = (needed and len(self.ellipse.position) > 0) or self._problem.linked
        # A plain line's likelihood is cheap only while its points stay in the processor's cache.
        costly = s.plain and s.points.blocks.nbytes > _CACHE_BYTES and not groups
        self.ellipse.moves_per_sweep = 1 if costly else 2 if s.has_hidden_components else 3

    def design_factor(self) -> np.ndarray:
        problem, factor = self._problem, np.eye(1 + self.line.p)
        factor[0, 1:] = self.line.offset
        factor[1:, 1:] = covariate_factor(problem.spec.table, problem.scaling)
        return factor

    def _begin(self) -> Action:
        return read_location_scale.bind(self._population, self.ellipse, super()._begin())

    def collapsed_moves(self, likelihood: LogLikelihood) -> list[Action]:
        if not self.enabled:
            return []
        start, groups, follower = self._begin(), self._groups, self._follower
        if groups and isinstance(follower, GroupingUpdates):
            begin, steps = groups.turn(follower, points_follow=self._restating is not None)
            start, likelihood = in_turn([start, *begin]), with_steps(steps, likelihood)
        elif groups:
            likelihood = with_steps(groups.steps_with_effects_fixed(), likelihood)
        if isinstance(follower, SharedUpdates):
            start, likelihood = follower.carry(self.ellipse, start, likelihood)
        rest: list[Action] = [self._restating.restate] if self._restating else []
        rest.append(population_logp.bind(self._population, self.ellipse, likelihood))
        move = self._move(self.state.rng, start, self._logp(*rest))
        return [move, groups.place_all] if groups else [move]

    def retune(self) -> None:
        """Tell the shared errors how each coordinate moves the points' expected values."""
        if not (isinstance(self._follower, SharedUpdates) and self.enabled):
            return
        points, spec, p = self.state.points, self._problem.spec, self.state.points.p
        x = np.nan_to_num(self._problem.scaling.standard_x(spec.table.values[:, : spec.table.p]))
        x[:, spec.per_point_variables[:p]] = out_of_blocks(points.blocks[:, :p], points.n)
        terms = np.column_stack([np.ones(points.n), x + self.line.offset])
        design = np.zeros((points.n, points.d, len(self.ellipse.position)))
        for at, (r, i) in enumerate(
            zip(*np.divmod(self.prior.free, 1 + spec.table.p), strict=True)
        ):
            design[:, p + r, at] = terms[:, i]
        for a, j in enumerate(self._population.covariates):
            at = design.shape[-1] - 2 * (len(self._population.covariates) - a)
            design[..., at] = np.r_[np.eye(p)[j], self.state.line.coefficients[:, 1 + j]]
        self._follower.retune(design)
