"""The elliptical move of a line, with the true values integrated out. Its target is

    p(line, Sigma, ... | measurements, labels)  ~  priors x the likelihood of ``mcmc.target``.

The conjugate draws are given the true values, and so slow down when the scatter is small beside the
errors. This move does not. It leaves the true values stale, which is valid because they are drawn
again before anything conditions on them (a partially collapsed Gibbs sampler; van Dyk and Park
2008).

After the coordinates in ``coefficient_move`` come any parameters of the errors, any spreads of a
random effect, and last the population's mean and log spread in each covariate that moves too.
"""

import numpy as np

from pymc_lrgs.inputs.standardization import covariate_factor
from pymc_lrgs.jit.pointers import out_of_blocks
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.mcmc.updates import RandomEffect, RelationMove
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates
from pymc_lrgs.parts.populations.kernels.location_scale import (
    LocationScaleMove,
    population_logp,
    read_location_scale,
)
from pymc_lrgs.parts.relations.kernels.coefficient_move import CoefficientMove
from pymc_lrgs.parts.relations.kernels.line.conjugate import ConjugateUpdates

# A typical processor's cache. A bivariate likelihood is cheap only while its points fit in that.
_CACHE_BYTES = 16e6


class LineUpdates(ConjugateUpdates):
    """The line's conjugate draws, and its elliptical moves."""

    def relation_moves(self) -> list[RelationMove]:
        return moves_with_effects(self) or [CollapsedMove(self, None)]


def moves_with_effects(conjugate: ConjugateUpdates) -> list[RelationMove]:
    """Make a move of the line for each random effect that moves with it."""
    effects = [effect for updates in conjugate.state.updates for effect in updates.random_effects()]
    return [CollapsedMove(conjugate, effect) for effect in effects]


def _location_scale_move(state: ChainState) -> LocationScaleMove:
    """Give the population's share of the move, which may act on no covariate."""
    population = state.find(PopulationUpdates) if state.problem.moved_covariates else None
    move = population.location_scale_move() if population else None
    return move or LocationScaleMove(
        population=state.components, allocations=state.allocations, covariates=np.zeros(0, np.int64)
    )


def _moves_per_sweep(state: ChainState) -> int:
    """Choose how often to move. Any number is valid; these are conventions, to balance the cost."""
    is_large = state.points.bivariate and state.points.blocks.nbytes > _CACHE_BYTES
    if is_large and not state.target.depends_on(Depends.EFFECTS):
        return 1
    if state.has_unobservable_components:
        return 2
    return 3


class CollapsedMove(CoefficientMove):
    """Moves the line and scatter together with the population, and with any one random effect."""

    def __init__(self, conjugate: ConjugateUpdates, effect: RandomEffect | None) -> None:
        state = conjugate.state
        self._problem = conjugate.problem
        self._effect = effect
        self._population = _location_scale_move(state)
        further = Coordinates()
        for updates in state.updates:
            further.add(updates.coordinates())
        self._moves_errors = further.size > 0
        if effect:
            further.add(effect.spreads())
        n_of_population = 2 * len(self._population.covariates)
        super().__init__(state, conjugate.line, conjugate.prior, further, n_of_population)
        has_coordinates = len(self.ellipse.position) > 0
        self.enabled = (self._is_needed() and has_coordinates) or self._problem.has_traced_inputs
        self.ellipse.moves_per_sweep = _moves_per_sweep(state)

    def _is_needed(self) -> bool:
        """Say whether the conjugate draws are missing, or would gain from this move."""
        state = self.state
        if state.target.depends_on(Depends.COEFFICIENTS | Depends.EFFECTS):
            return True
        # With exact values the conjugate draws are already independent.
        has_errors = state.points.incomplete or state.problem.spec.table.cov.any()
        is_uncertain = bool(has_errors or self._effect or state.target.depends_on(Depends.ERRORS))
        # A scatter that is not free may be zero, where those draws stand still.
        is_wanted = state.collapse or not self.prior.scatter.is_free
        return is_wanted and is_uncertain

    def collapsed_moves(self) -> list[Action]:
        if not self.enabled:
            return []
        state = self.state
        begin = self._read_position()
        likelihood = state.target.given_labels
        if self._effect:
            begin, likelihood = self._effect.move_with(self.ellipse, begin, self._moves_errors)
        rest = state.target.factors_of(Depends.ERRORS) if self._moves_errors else []
        rest.append(population_logp.bind(self._population, self.ellipse, likelihood))
        actions = [self._move(state.rng, begin, self._log_target(rest))]
        for updates in state.updates:
            actions += updates.after_line_move()
        return actions

    def _read_position(self) -> Action:
        return read_location_scale.bind(self._population, self.ellipse, super()._read_position())

    def design_factor(self) -> np.ndarray:
        factor = np.eye(1 + self.line.p)
        factor[0, 1:] = self.line.offset
        factor[1:, 1:] = covariate_factor(self._problem.spec.table, self._problem.scaling)
        return factor

    def retune(self) -> None:
        if self._effect and self.enabled:
            self._effect.retune_move(self._mean_derivatives)

    def _mean_derivatives(self) -> np.ndarray:
        """Give d(expected measurements) / d(position), as (point, variable, coordinate).

        The measured covariates stand in for the true ones. Only the coefficients and the
        population's means are given derivatives.
        """
        points = self.state.points
        spec = self._problem.spec
        p = points.p  # without any covariates that are measured once
        x = np.nan_to_num(self._problem.scaling.standard_x(spec.table.values[:, : spec.table.p]))
        x[:, spec.per_point_variables[:p]] = out_of_blocks(points.blocks[:, :p], points.n)
        design = np.column_stack([np.ones(points.n), x + self.line.offset])
        size = len(self.ellipse.position)
        derivatives = np.zeros((points.n, points.d, size))

        # A coefficient moves its response by its column of the design matrix.
        for coordinate, index in enumerate(self.prior.free):
            response, column = divmod(index, 1 + spec.table.p)
            derivatives[:, p + response, coordinate] = design[:, column]

        # The mean of covariate j moves that covariate by 1, and the responses by their slopes.
        first = size - 2 * len(self._population.covariates)
        for a, j in enumerate(self._population.covariates):
            slopes = self.state.line.coefficients[:, 1 + j]
            derivatives[..., first + 2 * a] = np.concatenate([np.eye(p)[j], slopes])
        return derivatives
