"""The elliptical slice move of a line, with the true values integrated out.

Its *position*, the vector that it changes, holds in order:

    1. the line's free coefficients, and the Cholesky factor of the scatter's covariance Sigma;
    2. any parameters of other parts, such as ``error_scale`` or the shape of the scatter;
    3. the spreads (the parameters of the prior) of a random effect that moves with the line;
    4. the population's mean and log standard deviation, for each covariate in
       ``problem.moved_covariates``. These shift and stretch the whole population: if the mean
       goes from c to c' and the standard deviation is multiplied by s, each component's mean mu
       goes to c' + s (mu - c), and its standard deviation is multiplied by s. The covariates that
       are moved are mainly those whose errors are noticeable beside their spread. `location_scale`
       says when their slopes on exact covariates move too.

The target is the product of their priors, their Jacobians and p(measurements | position, labels).
`CoefficientMove` supplies the priors and Jacobians of 1 to 3, and `population_logp` those of 4.

The conjugate draws are given the true values, and so mix slowly when the scatter is small beside
the errors. This move does not. It leaves the true values stale, which is valid because they are
drawn again before anything conditions on them (a partially collapsed Gibbs sampler; van Dyk and
Park 2008).

``target.depends_on(X)`` says that the posterior has an extra factor that involves the parameters X,
which then have no conjugate draw. An `Action` is a compiled call with no arguments.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_lrgs.inputs.standardization import covariate_factor
from pymc_lrgs.jit.pointers import out_of_blocks
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.records.line import basis_at, slopes_at
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.mcmc.updates import Optimisable, RandomEffect, RelationMove
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates
from pymc_lrgs.parts.populations.kernels.location_scale import (
    LocationScaleMove,
    n_coordinates,
    population_logp,
    read_location_scale,
)
from pymc_lrgs.parts.relations.kernels.coefficient_move import CoefficientMove
from pymc_lrgs.parts.relations.kernels.line.conjugate import ConjugateUpdates

# A typical processor's cache. The likelihood of one x and one y is cheap only while the points fit
# in the cache. A wrong value costs only speed.
_CACHE_BYTES = 16e6


class LineUpdates(ConjugateUpdates):
    """The line's conjugate draws, and its elliptical moves."""

    def relation_moves(self) -> list[RelationMove]:
        """Give one move for each random effect that moves with the line, or else a single move."""
        return moves_with_effects(self) or [CollapsedMove(self, None)]


def moves_with_effects(conjugate: ConjugateUpdates) -> list[RelationMove]:
    """Make a move of the line for each random effect that moves with it."""
    effects = [effect for updates in conjugate.state.updates for effect in updates.random_effects()]
    return [CollapsedMove(conjugate, effect) for effect in effects]


def _location_scale_move(state: ChainState, has_effect: bool) -> LocationScaleMove:
    """Give the record for item 4. If the population does not move, it lists no covariates.

    Components that lie where no point could be seen make the whole population's mean and spread
    wander far. No reference fits that, and the line's steps would shrink. So the population is then
    left out, unless it trades off against a random effect.
    """
    is_moved = has_effect or not state.has_unobservable_components
    population = (
        state.find(PopulationUpdates) if is_moved and state.problem.moved_covariates else None
    )
    move = population.location_scale_move() if population else None
    none = np.zeros(0, np.int64)
    return move or LocationScaleMove(
        population=state.components, allocations=state.allocations, covariates=none, regressors=none
    )


def _moves_per_sweep(state: ChainState) -> int:
    """Choose the number of moves in a sweep. Any number is valid, and these are conventions.

    1   for one x and one y that overflow the cache, with no factor of random effects, since each
        move is then costly beside the rest of the sweep;
    2   if components of the population may lie where no point could be seen, since the line can
        then mix no faster than those components;
    3   otherwise.
    """
    is_large = state.points.bivariate and state.points.blocks.nbytes > _CACHE_BYTES
    if is_large and not state.target.depends_on(Depends.EFFECTS):
        return 1
    if state.has_unobservable_components:
        return 2
    return 3


@dataclass
class _Position(Optimisable):
    """A move's position, with the actions that fill it from the state, and the state from it."""

    position: np.ndarray
    begin: Action
    logp: Action

    def read(self) -> np.ndarray:
        self.begin()
        return self.position.copy()

    def write(self, vector: np.ndarray) -> float:
        self.position[:] = vector
        return self.logp()


class CollapsedMove(CoefficientMove):
    """Moves the line and scatter together with the population, and with any one random effect."""

    def __init__(self, conjugate: ConjugateUpdates, effect: RandomEffect | None) -> None:
        """Lay out the position, for the line and prior of ``conjugate`` and this ``effect``.

        The move is enabled if it is needed and has coordinates. It is always enabled if an input of
        the regression, such as a prior's mean, is a function of traced variables. The moves of
        those variables use this move's target.
        """
        state = conjugate.state
        self._problem = conjugate.problem
        self._effect = effect
        self._population = _location_scale_move(state, has_effect=effect is not None)
        further = Coordinates()
        for updates in state.updates:
            further.add(updates.coordinates())  # item 2
        self._moves_errors = further.size > 0
        of_covariates = effect.spreads_of_covariates() if effect else Coordinates()
        if effect:
            further.add(effect.spreads())  # item 3
            further.add(of_covariates)
        n_of_population = n_coordinates(self._population)  # item 4
        super().__init__(state, conjugate.line, conjugate.prior, further, n_of_population)
        has_coordinates = len(self.ellipse.position) > 0
        self.enabled = (self._is_needed() and has_coordinates) or self._problem.has_traced_inputs
        self.ellipse.moves_per_sweep = _moves_per_sweep(state)
        n_of_relation = len(self.ellipse.position) - of_covariates.size - n_of_population
        if n_of_relation and of_covariates.size and self.ellipse.moves_per_sweep > 1:
            # The spreads of x are far from normal, and would shorten the line's steps.
            self.ellipse.divisions = np.array([n_of_relation])

    def _is_needed(self) -> bool:
        """Say whether the sweep needs this move. It does in either of two cases.

        A. An extra factor of the target depends on the coefficients or on random effects.
        B. Both of these hold:
           - The true values are uncertain: there are errors, limits, missing values, a random
             effect or parameters of the errors. Otherwise the conjugate draws mix well alone.
           - The user's ``collapse`` is on, or Sigma is not sampled. Such a Sigma may be zero, and
             the conjugate draw of the coefficients would then never move.
        """
        state = self.state
        if state.target.depends_on(Depends.COEFFICIENTS | Depends.EFFECTS):
            return True
        has_errors = state.points.incomplete or state.problem.spec.table.cov.any()
        is_uncertain = bool(has_errors or self._effect or state.target.depends_on(Depends.ERRORS))
        is_wanted = state.collapse or not self.prior.scatter.is_free
        return is_wanted and is_uncertain

    def collapsed_moves(self) -> list[Action]:
        """Give the move, and then whatever other parts must recompute after the line has moved.

        The sweep runs these after the conjugate draws.
        """
        if not self.enabled:
            return []
        actions = [self._move(self.state.rng, *self.target)]
        for updates in self.state.updates:
            actions += updates.after_line_move()
        return actions

    @cached_property
    def target(self) -> tuple[Action, Action]:  # type: ignore[override]
        """The move's first step and its log density, which also weighs modes if it is disabled."""
        state = self.state
        begin = self._read_position()
        likelihood = state.target.in_line_moves
        if self._effect:
            # The effect now follows the position, and the likelihood gains its prior and Jacobian.
            begin, likelihood = self._effect.move_with(self.ellipse, begin, self._moves_errors)
        # The terms of log p beyond the priors of items 1 to 3. The last includes the likelihood.
        rest = state.target.factors_of(Depends.ERRORS) if self._moves_errors else []
        rest.append(population_logp.bind(self._population, self.ellipse, likelihood))
        return begin, self._log_target(rest)

    def with_labels_summed(self) -> Optimisable | None:
        """Give it only where the position is the line alone, and the scatter is one normal."""
        is_line_alone = len(self.ellipse.position) == self.n_line and not self._effect
        if not is_line_alone or self.line.n_scatter_components > 1:
            return None
        logp = self._log_target([self.state.target.roughly_summed_over_labels()])
        return _Position(self.ellipse.position, self._read_position(), logp)

    def standardised_effects(self) -> np.ndarray:
        """Give what the move holds fixed in place of its random effect."""
        return self._effect.standardised() if self._effect else np.zeros(0)

    def _read_position(self) -> Action:
        """Give the action that fills the position from the state: items 1 to 3, and then 4."""
        return read_location_scale.bind(self._population, self.ellipse, super()._read_position())

    def design_factor(self) -> np.ndarray:
        """Give an upper triangular R with R'R close to X'X / n, as a first guess for tuning.

        X has the rows (1, x + o), where o is ``line.offset``. The intercept is the line's value at
        x = -o, so o is 0 if the intercept applies at the data's centre. The standardised x has mean
        0 and the correlation matrix F'F, so

            X'X / n = [[1, o'], [o, o o' + F'F]],    R = [[1, o'], [0, F]].
        """
        factor = np.eye(self.line.coefficients.shape[1])  # any products get the identity
        slopes = np.s_[1 : 1 + self.line.p]
        factor[0, slopes] = self.line.offset
        factor[slopes, slopes] = covariate_factor(self._problem.spec.table, self._problem.scaling)
        return factor

    def retune(self) -> None:
        """During tuning, refit how the random effect follows the position."""
        if self._effect and self.enabled:
            self._effect.retune_move(self._mean_derivatives)

    def _mean_derivatives(self) -> np.ndarray:
        """Give d(expected measurements) / d(position), as (point, variable, coordinate).

        It only guides how the random effect follows the position, so it may be rough. The measured
        covariates stand in for the true ones. The derivatives are left at zero, except for the
        coefficients and the population's means.
        """
        points = self.state.points
        spec = self._problem.spec
        p = points.p  # counts only the covariates that are measured per point
        x = np.nan_to_num(self._problem.scaling.standard_x(spec.table.values[:, : spec.table.p]))
        # Those covariates take the chain's present measurements, which other updates may change.
        x[:, spec.per_point_variables[:p]] = out_of_blocks(points.blocks[:, :p], points.n)
        design = np.column_stack([np.ones(points.n), basis_at(self.line, x + self.line.offset)])
        size = len(self.ellipse.position)
        derivatives = np.zeros((points.n, points.d, size))

        # A coefficient moves its response by its column of the design matrix.
        for coordinate, index in enumerate(self.prior.free):
            response, column = divmod(index, design.shape[1])
            derivatives[:, p + response, coordinate] = design[:, column]

        # The mean of covariate j moves that covariate by 1, and the responses by their slopes.
        # Item 4 ends the position, as a (mean, log sd) pair for each moved covariate.
        first = size - 2 * len(self._population.covariates)
        slopes = slopes_at(self.state.line, x[:, spec.per_point_variables[:p]])
        for a, j in enumerate(self._population.covariates):
            derivatives[:, j, first + 2 * a] = 1.0
            derivatives[:, p:, first + 2 * a] = slopes[..., j]
        return derivatives
