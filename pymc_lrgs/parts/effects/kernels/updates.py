"""Put the moves of the groups' effects into the sweep.

A group's parameters are phi = beta + b, where the random part b = c + Lambda z follows from its
effects z, and beta, c and Lambda follow from the other parameters theta. A normal approximation
to z given theta defines the partially non-centred effects w, by z = mu(theta) + L(theta) w. Then

- z has Metropolis steps given theta (`metropolis`), and
- theta has elliptical moves given w, whose target includes p(z) det L(theta) (`conditional`).

The likelihood reads b from the points' fields. So whatever changes theta or z must be followed by
these steps, or the later of them: set the linear map, set b, write b to the fields.

A group's log likelihood is approximated by s' phi - phi' H phi / 2. Here s is its *score*, and H is
its Fisher information. With the prior z ~ N(0, I), the approximation to z is N(mu, L L'), where

    (L L')^-1 = I + Lambda' H Lambda,      mu = L L' Lambda' (s - H (beta + c)).

Tuning sets H. The score is linear in the points' measurements, less other groupings' effects, and
never depends on this grouping's z. The approximation affects only the mixing, since every move uses
the exact likelihood. An `Action` takes no arguments, and ``in_turn`` joins several into one.

The *linear map* is (beta, c, Lambda), and the *spreads* are the parameters that set c and Lambda. A
*field* of a block is one stored quantity, with a number for each of its points. A covariate that is
*measured once* has one measurement and one true value for a whole group. The *censored* points are
those whose likelihoods give the target's normaliser.
"""

from collections.abc import Mapping
from functools import cached_property, partial
from itertools import permutations

import numpy as np

from pymc_lrgs.jit.pointers import into_blocks, out_of_blocks
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood, with_steps
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.moves.steps import Chance, discard, in_turn, now_and_then
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.mcmc.updates import Approximation, Order, RandomEffect, Updates
from pymc_lrgs.parts.effects.kernels.conditional import new_conditional
from pymc_lrgs.parts.effects.kernels.context import EffectContext
from pymc_lrgs.parts.effects.kernels.covariate_amplitudes import add_origins
from pymc_lrgs.parts.effects.kernels.effects import read_effects, record_effects
from pymc_lrgs.parts.effects.kernels.expansion import (
    expand_likelihoods,
    point_effects,
    weigh_limits,
)
from pymc_lrgs.parts.effects.kernels.group_likelihood import GroupedTerms, add_by_group
from pymc_lrgs.parts.effects.kernels.grouping import GroupingState
from pymc_lrgs.parts.effects.kernels.information import PointInformation, population_moments
from pymc_lrgs.parts.effects.kernels.layout import Layout
from pymc_lrgs.parts.effects.kernels.measured_once import line_copier
from pymc_lrgs.parts.effects.kernels.metropolis import move_effects, new_metropolis
from pymc_lrgs.parts.effects.kernels.point_fields import blocks_of, clear_effect_fields
from pymc_lrgs.parts.effects.kernels.scores import (
    LinearScores,
    new_linear_scores,
    refresh_scores,
    with_effect_fields,
)
from pymc_lrgs.parts.effects.kernels.values import EffectValues

# The share of sweeps that also move the effects with the labels summed over. That costs several
# times as much, but lets a small group's points change their components all together.
_SUMMED_SHARE = 0.2

# The numbers of proposals in a Metropolis step. Like the shares below, they affect only the mixing.
_PROPOSALS = 2
# With one covariate and one response the normal approximation is close, so one is seldom rejected.
_BIVARIATE_PROPOSALS = 1
_FREE_GROUP_PROPOSALS = 4  # free groups have no other move, and are what is reported
_SCATTER_PROPOSALS = 4
_NESTED_PROPOSALS = 3
# The fraction of proposals that are nearly independent of the present z. It is high when they come
# from the normal approximation, and low when they come from the prior, which may be far too wide.
_LONG_SHARE = 0.8
_LONG_SHARE_ABOUT_PRIOR = 0.2

# Rough nanoseconds: for each grouping and entry of a point's covariance, and for each product that
# goes into a group's normal approximation.
_ROW_COST = 40
_GROUP_COST = 10


class GroupUpdates(Updates):
    """Moves the effects of all groupings, and keeps the points' fields up to date with them.

    Parts that are assembled later may add censored points, or move the observed ones. So whatever
    depends on those is a cached property, made when it is first needed.
    """

    order = Order.EFFECTS

    def __init__(
        self,
        state: ChainState,
        problem: Problem,
        layouts: list[Layout],
        context: EffectContext,
        values: EffectValues,
    ) -> None:
        super().__init__(state)
        self.values = dict(values.views)
        self._context = context
        self._recorded = values.recorded
        # Only the first grouping can act on the relation, or have covariates measured once.
        self.groupings = [GroupingState(problem, layout, context, values) for layout in layouts]
        self._sampled = [grouping for grouping in self.groupings if grouping.is_sampled]
        self._copy_line: list[Action] = []
        if context.once:
            self._copy_line.append(line_copier(problem.spec, context.mean_line, context.line))

    def cost(self) -> float:
        """Estimate the nanoseconds that these moves add to a sweep."""
        context = self._context
        n_rows = sum(len(point_set.point) for point_set in (context.observed, *context.censored))
        per_row = _ROW_COST * len(self.groupings) * max(context.observed.points.d, 2) ** 2
        n_terms = sum(
            grouping.n_groups * len(grouping.layout.varying) ** 2 * len(grouping.parameters)
            for grouping in self.groupings
        )
        return n_rows * per_row + _GROUP_COST * n_terms

    # Keeping the points' fields, the likelihoods and the scores up to date.

    @property
    def _has_other_effects(self) -> bool:
        """Whether the fields hold more than one grouping's effects."""
        return len(self.groupings) > 1 or self._context.origins is not None

    def _field_clearers(self, point_set: PointSet) -> list[Action]:
        """Give the actions that take every grouping's b out of these points' fields."""
        blocks = blocks_of(point_set)
        actions: list[Action] = [clear_effect_fields.bind(blocks)]
        if self._context.origins is not None:
            actions.append(add_origins.bind(blocks, self._context.origins))
        return actions

    def _field_writers(self, observed: PointSet) -> list[Action]:
        """Give the actions that write b to this copy of the observed points, and to the others."""
        context = self._context
        actions: list[Action] = []
        for point_set in (observed, *context.censored):
            actions += self._field_clearers(point_set)
            actions += [grouping.add_to(point_set) for grouping in self.groupings]
        if context.once is not None:
            actions.append(clear_effect_fields.bind(blocks_of(context.once)))
            actions.append(self.groupings[0].add_to(context.once))
        return actions

    @cached_property
    def _write_fields(self) -> Action:
        """The action that writes b to the points in the table's order."""
        return in_turn(self._field_writers(self._context.observed))

    @cached_property
    def _write_fields_given_labels(self) -> list[Action]:
        """The actions that write b to the copy of the points that is sorted by label."""
        return self._field_writers(self._context.given_labels or self._context.observed)

    @cached_property
    def _set_likelihoods(self) -> dict[GroupingState, Action]:
        """For each grouping, what sets its groups' log likelihoods from b, summed over labels."""
        observed = self._context.observed
        return {
            grouping: in_turn([self._write_fields, *grouping.sum_likelihoods(observed)])
            for grouping in self.groupings
        }

    @cached_property
    def _linear_scores(self) -> dict[GroupingState, LinearScores]:
        """For each grouping, its scores as a function of the fields. Empty if they are fixed."""
        has_others = self._has_other_effects
        if not (has_others or self._context.points_move):
            return {}
        observed = self._context.observed
        return {
            grouping: new_linear_scores(
                observed.points, grouping.effects, grouping.codes[observed.point], has_others
            )
            for grouping in self.groupings
        }

    @cached_property
    def _refresh_scores(self) -> dict[GroupingState, list[Action]]:
        """For each grouping, the actions that set its scores from the present fields."""
        return {grouping: self._score_setters(grouping) for grouping in self.groupings}

    def _score_setters(self, grouping: GroupingState) -> list[Action]:
        """Give the actions that set its scores. They leave only the others' b in the fields."""
        if not self._linear_scores:
            return []
        observed = self._context.observed
        actions: list[Action] = []
        if self._has_other_effects:
            actions += self._field_clearers(observed)
            actions += [other.add_to(observed) for other in self.groupings if other is not grouping]
        linear = self._linear_scores[grouping]
        actions.append(refresh_scores.bind(grouping.conditional, linear, grouping.effects))
        return actions

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Read z from the model's variables, which have just been set from Python."""
        for grouping in self.groupings:
            into_blocks(self._recorded[grouping.layout.recorded_index], grouping.effects.z)
        self.bring_up_to_date()

    def bring_up_to_date(self) -> None:
        """Recompute the linear map, b, the fields and any cached likelihood from theta and z."""
        for action in self._copy_line:
            action()
        for grouping in self.groupings:
            grouping.set_linear_map()
            grouping.set_random_part()
        self._write_fields()
        for action in self._context.reweigh:
            action()

    def reading_steps(self) -> list[Action]:
        """Give the actions that take z from the model's variables, and bring the fields up to date.

        With `before_record`, they pass the effects between two updates that both move them.
        """
        actions: list[Action] = []
        for grouping in self.groupings:
            read = read_effects.bind(grouping.effects, 0)
            actions += [read, grouping.set_linear_map, grouping.set_random_part]
        return [*actions, self._write_fields]

    def before_record(self) -> list[Action]:
        """Give the actions that copy z to the model's variables, once for each draw."""
        return [record_effects.bind(grouping.effects) for grouping in self.groupings]

    # The Metropolis steps of z, given theta.

    def labels(self) -> list[Action]:
        """Move the effects with the labels summed over, so before those are drawn.

        1. Each grouping makes its Metropolis step: in every sweep if it has no step given the
           labels, in a fraction of sweeps if there are several labels, and otherwise not here.
        2. Each grouping moves its scatters alone, and draws its covariances between groups.
        3. Each pair of groupings, of which one lies within the other, makes a nested step.
        """
        state = self.state
        n_labels = state.components.count * state.line.n_scatter_components
        actions: list[Action] = []
        for grouping in self._sampled:
            step = self._metropolis_step(grouping, self._set_likelihoods[grouping])
            if self._context.given_labels is None:  # then `collapsed_moves` makes no step
                actions.append(step)
            elif n_labels > 1 or state.problem.has_clusters:
                actions.append(now_and_then.bind(state.rng, Chance(value=_SUMMED_SHARE), step))
            actions += self._scatter_step(grouping)
            actions += grouping.centred_draws(state.rng)
        for outer, inner in permutations(self.groupings, 2):
            if outer.is_sampled and inner.layout.grouping.lies_within(outer.layout.grouping):
                actions += self._nested_step(outer, inner)
        return [*actions, self._write_fields, *self._context.reweigh]

    def collapsed_moves(self) -> list[Action]:
        """Move the effects given the labels."""
        given_labels = self._context.given_labels
        if given_labels is None or not self._sampled:
            return []
        write_fields = self._write_fields_given_labels
        steps = []
        for grouping in self._sampled:
            set_likelihoods = in_turn([*write_fields, *grouping.sum_likelihoods(given_labels)])
            steps.append(self._metropolis_step(grouping, set_likelihoods))
        return [*steps, *write_fields, self._write_fields]

    def _metropolis_step(self, grouping: GroupingState, set_likelihoods: Action) -> Action:
        """Move all of a grouping's effects, about their normal approximation."""
        if not grouping.layout.grouping.pooled:
            n_proposals = _FREE_GROUP_PROPOSALS
        elif self._context.observed.points.bivariate:
            n_proposals = _BIVARIATE_PROPOSALS
        else:
            n_proposals = _PROPOSALS
        effects = grouping.effects
        step = new_metropolis(effects, effects.is_sampled, n_proposals, _LONG_SHARE)
        move = move_effects.bind(
            self.state.rng, effects, grouping.conditional, step, set_likelihoods
        )
        return in_turn([grouping.set_linear_map, *self._refresh_scores[grouping], move])

    def _step_about_prior(
        self,
        grouping: GroupingState,
        is_moved: np.ndarray,
        n_proposals: int,
        set_likelihoods: Action,
    ) -> Action:
        """Move some of its effects, with N(0, I) in the place of the normal approximation."""
        effects = grouping.effects
        step = new_metropolis(effects, is_moved, n_proposals, _LONG_SHARE_ABOUT_PRIOR)
        prior = new_conditional(effects)
        return move_effects.bind(self.state.rng, effects, prior, step, set_likelihoods)

    def _scatter_step(self, grouping: GroupingState) -> list[Action]:
        """Move the scatters alone, since one that may be near zero is far from log-normal."""
        scatters = grouping.scatter_effects
        is_moved = np.zeros(grouping.effects.n_effects)
        is_moved[scatters] = grouping.effects.is_sampled[scatters]
        if not is_moved.any():
            return []
        set_likelihoods = self._set_likelihoods[grouping]
        move = self._step_about_prior(grouping, is_moved, _SCATTER_PROPOSALS, set_likelihoods)
        return [grouping.set_linear_map, move]

    def _nested_step(self, outer: GroupingState, inner: GroupingState) -> list[Action]:
        """Move the outer groups' z, with the w of the groups within them held fixed.

        The points constrain only the sum of the two effects, so to move them by turns is slow. Here
        the inner z make up for the change, through their scores. So an outer group's target gains
        its inner groups' log p(z). Their Jacobian det L does not depend on the scores, and cancels.
        """
        refresh = self._refresh_scores[inner]
        set_inner_z = [*refresh, inner.z_from_w()]
        inner_priors = GroupedTerms(
            log_densities=inner.conditional.log_prior.reshape(-1),
            codes=outer.codes[inner.layout.grouping.first_points],
        )
        add_inner_priors = add_by_group.bind(outer.effects, inner_priors)
        set_targets = in_turn([*set_inner_z, self._set_likelihoods[outer], add_inner_priors])
        move = self._step_about_prior(
            outer, outer.effects.is_sampled, _NESTED_PROPOSALS, set_targets
        )
        # After a rejection the inner z are still those of the proposal, so set them once more.
        finish = discard.bind(in_turn(set_inner_z))
        return [inner.set_linear_map, *refresh, inner.w_from_z(), move, finish]

    # The elliptical moves of theta.

    def random_effects(self) -> list[RandomEffect]:
        """Ask for one elliptical move of theta for each grouping, with its w held fixed."""
        return [_GroupingEffect(self, grouping) for grouping in self.groupings]

    def follow_line(self) -> list[Action]:
        """Give what must precede the likelihood, when the line has moved and no z has.

        The random part depends on the line only through the slopes on covariates measured once.
        """
        if not self._context.once:
            return []
        first = self.groupings[0]
        return [
            *self._copy_line,
            first.set_linear_map,
            first.set_random_part,
            *self._write_fields_given_labels,
        ]

    def after_line_move(self) -> list[Action]:
        """Write the new b to the unsorted points, since the move wrote only the sorted copy."""
        return [self._write_fields]

    def non_centred_steps(
        self, grouping: GroupingState, points_move: bool
    ) -> tuple[list[Action], list[Action]]:
        """Give the actions for a move of theta that holds this grouping's w fixed.

        The first list begins the move. The second precedes each evaluation of the likelihood, and
        its results add up to log p(z) det L, plus the target's other factors that depend on z.
        ``points_move`` says that the move itself changes the points' values.
        """
        refresh = self._refresh_scores[grouping]
        begin = [grouping.set_linear_map, *refresh, grouping.w_from_z()]

        first = self.groupings[0]
        moves_other_grouping = self._context.once is not None and grouping is not first
        steps = list(self._copy_line)
        if moves_other_grouping:  # as in `follow_line`
            steps += [first.set_linear_map, first.set_random_part]
        steps.append(grouping.set_linear_map)
        if points_move or moves_other_grouping:
            # Stale scores would make mu(theta) depend on where the move began.
            steps += refresh
        steps.append(grouping.z_from_w())
        steps += self._write_fields_given_labels
        steps += self.state.target.factors_of(Depends.EFFECTS)
        return begin, steps

    # Tuning.

    def approximations(self) -> list[Approximation]:
        """Offer itself to tuning, which calls `retune` and `bring_up_to_date`."""
        return [self]

    def retune(self) -> None:
        """Expand each group's likelihood about the present state. Only tuning may do so."""
        context = self._context
        first = self.groupings[0]
        self.bring_up_to_date()
        table = context.measurements()
        points_with = partial(
            PointInformation,
            table,
            context.scaling,
            population_moments(context.components, first.effects.component_weights),
            context.line.scatter,
            point_effects(self.groupings),
            context.linearise,
            first.layout,
        )
        points = points_with(weigh_limits(first, table, points_with, self._set_likelihoods[first]))
        for grouping in self.groupings:
            scores = expand_likelihoods(grouping, points, self._set_likelihoods[grouping])
            if self._linear_scores:
                self._fit_linear_scores(grouping, points, scores)
            into_blocks(scores, grouping.conditional.scores)
        self.bring_up_to_date()

    def _fit_linear_scores(
        self, grouping: GroupingState, points: PointInformation, scores: np.ndarray
    ) -> None:
        """Set the weights, and the constant with which the present fields give these scores."""
        linear = self._linear_scores[grouping]
        weights = points.score_weights(grouping.layout.varying, grouping.error_shifts)
        observed = self._context.observed
        if self._has_other_effects:
            weights = with_effect_fields(weights, points, observed.points)
        # A curve's points hold no covariates, and may each have several rows, which share a weight.
        weights = weights[..., points.p - observed.points.p :]
        weights = weights / np.bincount(observed.point)[:, None, None]
        into_blocks(weights[observed.point], linear.weights)
        linear.constant[...] = 0.0
        for action in self._refresh_scores[grouping]:
            action()
        without_constant = out_of_blocks(grouping.conditional.scores, grouping.n_groups)
        into_blocks(scores - without_constant, linear.constant)


class _GroupingEffect(RandomEffect):
    """One grouping's part in the line's move, which holds its w fixed and moves its spreads."""

    def __init__(self, updates: GroupUpdates, grouping: GroupingState) -> None:
        self._updates = updates
        self._grouping = grouping

    def spreads(self) -> Coordinates:
        """Give the sampled parameters of c and Lambda, which join the move's position."""
        return self._grouping.spreads_of_relation()

    def spreads_of_covariates(self) -> Coordinates:
        """Give those that act on the true covariates."""
        return self._grouping.spreads_of_covariates()

    def standardised(self) -> np.ndarray:
        """Give w."""
        return out_of_blocks(self._grouping.conditional.w, self._grouping.n_groups).flatten()

    def move_with(
        self, ellipse: Ellipse, begin: Action, points_move: bool
    ) -> tuple[Action, LogLikelihood]:
        """Give the move's first step, and its likelihood.

        The first step calls ``begin`` and sets w from z. The likelihood sets z from w at the
        proposed theta, and includes p(z) det L(theta).
        """
        set_w, steps = self._updates.non_centred_steps(self._grouping, points_move)
        likelihood = with_steps(steps, self._updates.state.target.in_line_moves)
        return in_turn([begin, *set_w]), likelihood
