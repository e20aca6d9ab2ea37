"""The elliptical move of a line, whose target is the posterior given only the labels.

Its coordinates are those in ``line_move``, with any parameters of the errors and spreads of
effects, and then those of any location-scale move.
With the true values integrated out, the move does not slow down when the
scatter is small beside the errors. It leaves them stale, so they are drawn again before next use.
"""

import numpy as np

from pymc_lrgs.inputs.standardization import covariate_factor
from pymc_lrgs.jit.pointers import out_of_blocks
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.mcmc.updates import RandomEffect, RelationMove
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates
from pymc_lrgs.parts.populations.kernels.location_scale import (
    LocationScaleMove,
    population_logp,
    read_location_scale,
)
from pymc_lrgs.parts.relations.kernels.line_move import LineMove
from pymc_lrgs.parts.relations.kernels.regression import RegressionUpdates

_CACHE_BYTES = 16e6


class LineUpdates(RegressionUpdates):
    """The line's conjugate draws, and its elliptical moves."""

    def relation_moves(self) -> list[RelationMove]:
        return moves_with_effects(self) or [CollapsedMove(self, None)]


def moves_with_effects(regression: RegressionUpdates) -> list[RelationMove]:
    """Make a move of the line for each random effect that moves with it."""
    effects = [e for updates in regression.state.updates for e in updates.random_effects()]
    return [CollapsedMove(regression, effect) for effect in effects]


class CollapsedMove(LineMove):
    """Moves the line and scatter together with the population, and with any one random effect."""

    def __init__(self, regression: RegressionUpdates, effect: RandomEffect | None) -> None:
        s, prior, further = regression.state, regression.prior, Coordinates()
        self._problem, self._effect = regression.problem, effect
        population = s.find(PopulationUpdates) if s.problem.moved_covariates else None
        location_scale = population.location_scale_move() if population else None
        self._population = location_scale or LocationScaleMove(
            population=s.components, allocations=s.allocations, covariates=np.zeros(0, np.int64)
        )
        for updates in s.updates:
            further.add(updates.coordinates())
        self._moves_errors = further.size > 0
        if effect:
            further.add(effect.spreads())
        super().__init__(s, regression.line, prior, further, 2 * len(self._population.covariates))
        # With exact values the conjugate draws are already independent.
        has_errors = s.points.incomplete or s.problem.spec.table.cov.any()
        uncertain = bool(has_errors or effect or s.target.depends_on(Depends.ERRORS))
        # A scatter that is not free may be zero, where those draws stand still.
        collapse = s.collapse or not prior.scatter.is_free
        has_no_other_move = s.target.depends_on(Depends.COEFFICIENTS | Depends.EFFECTS)
        needed = (collapse and uncertain) or has_no_other_move
        self.enabled = (
            needed and len(self.ellipse.position) > 0
        ) or self._problem.has_traced_inputs
        # A bivariate likelihood is cheap only while its points stay in the processor's cache.
        is_large = s.points.bivariate and s.points.blocks.nbytes > _CACHE_BYTES
        costly = is_large and not s.target.depends_on(Depends.EFFECTS)
        self.ellipse.moves_per_sweep = 1 if costly else 2 if s.has_hidden_components else 3

    def design_factor(self) -> np.ndarray:
        problem, factor = self._problem, np.eye(1 + self.line.p)
        factor[0, 1:] = self.line.offset
        factor[1:, 1:] = covariate_factor(problem.spec.table, problem.scaling)
        return factor

    def _begin(self) -> Action:
        return read_location_scale.bind(self._population, self.ellipse, super()._begin())

    def collapsed_moves(self) -> list[Action]:
        if not self.enabled:
            return []
        state, start = self.state, self._begin()
        likelihood = state.target.given_labels
        if self._effect:
            start, likelihood = self._effect.move_with(self.ellipse, start, self._moves_errors)
        rest = state.target.factors_of(Depends.ERRORS) if self._moves_errors else []
        rest.append(population_logp.bind(self._population, self.ellipse, likelihood))
        move = self._move(state.rng, start, self._logp(*rest))
        return [move, *(step for updates in state.updates for step in updates.after_line_move())]

    def retune(self) -> None:
        if self._effect and self.enabled:
            self._effect.retune_move(self._design)

    def _design(self) -> np.ndarray:
        """Give (n, d, coordinate): how each coordinate moves the points' expected values."""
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
        return design
