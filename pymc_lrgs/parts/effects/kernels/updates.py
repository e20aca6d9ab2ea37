"""Groups in the sweep: each grouping's own step, and its turn in the elliptical move."""

from collections.abc import Mapping
from functools import cached_property
from itertools import permutations

import numpy as np

from pymc_lrgs.jit.pointers import into_blocks, lane_array, out_of_blocks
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
from pymc_lrgs.parts.effects.kernels import conditional, effects
from pymc_lrgs.parts.effects.kernels.context import EffectContext
from pymc_lrgs.parts.effects.kernels.grouping import GroupingUpdates
from pymc_lrgs.parts.effects.kernels.information import PointDeviations, PointInformation
from pymc_lrgs.parts.effects.kernels.layout import Layout
from pymc_lrgs.parts.effects.kernels.membership import Membership, add_by_group, carriers_of
from pymc_lrgs.parts.effects.kernels.values import EffectValues

# The share of sweeps that also move the effects with the labels summed over. That costs several
# times as much, but lets a small group's points change their components all together.
_SUMMED_SHARE = 0.2


class GroupUpdates(Updates):
    """Moves the effects of all groupings, and keeps the points' rows up to date with them.

    What depends on the parts that come after it is made when it is first needed.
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
        self.problem, self.context, self.values = problem, context, dict(values.views)
        self.groupings = [GroupingUpdates(problem, each, context, values) for each in layouts]
        self._sampled = [each for each in self.groupings if each.effects.is_free.any()]
        self._recorded, self._copy = values.recorded, list[Action]()
        if context.once:
            columns = np.delete(
                np.arange(1 + problem.spec.table.p), 1 + np.array(problem.spec.effects.once)
            )
            lines = {"source": context.mean_line.coefficients, "target": context.line.coefficients}
            self._copy.append(effects.copy_line.bind(effects.LineCopy(columns=columns, **lines)))

    @cached_property
    def place_all(self) -> Action:
        return in_turn(self._place(self.context.table))

    @cached_property
    def _place_sorted(self) -> list[Action]:
        return self._place(self.context.sorted or self.context.table)

    @cached_property
    def _weigh(self) -> dict[GroupingUpdates, Action]:
        table = self.context.table
        return {
            each: in_turn([self.place_all, *each.sum_by_group(table)]) for each in self.groupings
        }

    @cached_property
    def _refresh(self) -> dict[GroupingUpdates, list[Action]]:
        return {each: self._refresh_scores(each) for each in self.groupings}

    def cost(self) -> float:
        context = self.context
        rows = sum(len(table.point) for table in (context.table, *context.censored))
        per_row = 40 * len(self.groupings) * max(context.table.points.d, 2) ** 2
        per_group = sum(g.count * len(g.layout.own) ** 2 * len(g.totals) for g in self.groupings)
        return rows * per_row + 10 * per_group

    def approximations(self) -> list[Approximation]:
        return [self]

    def random_effects(self) -> list[RandomEffect]:
        return [_GroupingEffect(self, grouping) for grouping in self.groupings]

    def after_line_move(self) -> list[Action]:
        return [self.place_all]

    def _place(self, real: PointSet) -> list[Action]:
        """Return the updates that write all deviations to these real points, and to all others."""
        context, updates = self.context, list[Action]()
        for table in (real, *context.censored, context.once):
            if table is not None:
                groupings = self.groupings[:1] if table is context.once else self.groupings
                updates.append(effects.clear_effects.bind(carriers_of(table)))
                updates += [grouping.add_to(table) for grouping in groupings]
        return updates

    def _refresh_scores(self, own: GroupingUpdates) -> list[Action]:
        """Return the updates that make its scores follow the points and the other groupings."""
        table, others = self.context.table, [each for each in self.groupings if each is not own]
        if not (others or self.context.points_move):
            return []
        points = table.points
        rows = np.arange(points.d) + points.limit_row * points.has_limits
        rows = np.r_[rows, points.effect_row : points.n_rows] if others else rows
        own.moving = conditional.MovingScores(
            blocks=points.blocks,
            rows=rows,
            weights=lane_array(points.n_blocks, len(own.layout.own) * len(rows)),
            codes=own.layout.grouping.codes,
            constant=lane_array(*own.conditional.scores.shape[:2]),
        )
        updates: list[Action] = [each.add_to(table) for each in others]
        updates = [effects.clear_effects.bind(carriers_of(table)), *updates] if others else []
        return [*updates, conditional.refresh_scores.bind(own.conditional, own.moving, own.effects)]

    def _deviate(self, groupings: list[GroupingUpdates]) -> list[Action]:
        pairs = (
            (each.set_loading, effects.set_deviations.bind(each.effects)) for each in groupings
        )
        return [update for pair in pairs for update in pair]

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        for each in self.groupings:
            into_blocks(self._recorded[each.layout.places], each.effects.z)
        self.bring_up_to_date()

    def bring_up_to_date(self) -> None:
        for update in (
            *self._copy,
            *self._deviate(self.groupings),
            self.place_all,
            *self.context.reweigh,
        ):
            update()

    def _step(self, own: GroupingUpdates, weigh: Action) -> Action:
        move = conditional.move_effects.bind(self.state.rng, own.effects, own.conditional, weigh)
        return in_turn([own.set_loading, *self._refresh[own], move])

    def labels(self) -> list[Action]:
        """Move the effects with the labels summed over, so before those are drawn."""
        updates, s = list[Action](), self.state
        for own in self._sampled:
            step = self._step(own, self._weigh[own])
            if self.context.sorted is None:
                updates.append(step)
            elif s.components.count * s.line.n_scatter_components > 1 or s.problem.has_clusters:
                updates.append(now_and_then.bind(s.rng, Chance(value=_SUMMED_SHARE), step))
            updates += self._scatter_move(own)
        for coarse, fine in permutations(self.groupings, 2):
            if fine.layout.grouping.lies_within(coarse.layout.grouping):
                updates += self._nested_move(coarse, fine) * bool(coarse.effects.is_free.any())
        return [*updates, self.place_all, *self.context.reweigh]

    def collapsed_moves(self) -> list[Action]:
        """Move the effects given the labels."""
        if (table := self.context.sorted) is None or not self._sampled:
            return []
        steps = [
            self._step(own, in_turn([*self._place_sorted, *own.sum_by_group(table)]))
            for own in self._sampled
        ]
        return [*steps, *self._place_sorted, self.place_all]

    def _scatter_move(self, own: GroupingUpdates) -> list[Action]:
        """Move the scatters alone, since one that may be near zero is far from log-normal."""
        moved = np.isin(range(own.effects.n_effects), own.scatter_effects) * own.effects.is_free
        if not moved.any():
            return []
        about_prior = conditional.new_conditional(own.effects, moved, 4, 0.2)
        rng, weigh = self.state.rng, self._weigh[own]
        return [
            own.set_loading,
            conditional.move_effects.bind(rng, own.effects, about_prior, weigh),
        ]

    def _nested_move(self, coarse: GroupingUpdates, fine: GroupingUpdates) -> list[Action]:
        """Move coarse groups' effects while those of the groups within them make up for it.

        The points fix only their sum, so by turns each would pin the other.
        """
        own, within = (
            fine.conditional,
            coarse.layout.grouping.codes[fine.layout.grouping.first_points],
        )
        following: list[Action] = [*self._refresh[fine], conditional.follow.bind(fine.effects, own)]
        priors = Membership(by_point=own.log_prior.reshape(-1), codes=within)
        weigh = in_turn(
            [*following, self._weigh[coarse], add_by_group.bind(coarse.effects, priors)]
        )
        about_prior = conditional.new_conditional(coarse.effects, coarse.effects.is_free, 3, 0.2)
        move = conditional.move_effects.bind(self.state.rng, coarse.effects, about_prior, weigh)
        begin: list[Action] = [*self._refresh[fine], conditional.whiten.bind(own, fine.effects)]
        return [fine.set_loading, *begin, move, discard.bind(in_turn(following))]

    def follow_line(self) -> list[Action]:
        """Return what must precede the likelihood, when the line has moved and no effect has."""
        if not self.context.once:
            return []
        return [*self._copy, *self._deviate(self.groupings[:1]), *self._place_sorted]

    def turn(self, own: GroupingUpdates, points_follow: bool) -> tuple[list[Action], list[Action]]:
        """Return what begins a move that these effects follow, and what precedes its likelihood.

        ``points_follow`` says that the move itself changes the points' values.
        """
        first, once = self.groupings[0], self.context.once
        before = [*self._copy, *self._deviate([first] * (once is not None and own is not first))]
        # The scores may be kept only while the move cannot change them.
        again = self._refresh[own] if points_follow or len(before) > len(self._copy) else []
        begin: list[Action] = [
            own.set_loading,
            *self._refresh[own],
            conditional.whiten.bind(own.conditional, own.effects),
        ]
        steps: list[Action] = [
            *before,
            own.set_loading,
            *again,
            conditional.follow.bind(own.effects, own.conditional),
        ]
        factors = self.state.target.factors_of(Depends.EFFECTS)
        return begin, [*steps, *self._place_sorted, *factors]

    def _point_deviations(self) -> PointDeviations:
        n, layout = self.problem.spec.table.n, self.groupings[0].layout
        p, m = layout.p, layout.m
        found = PointDeviations(
            *(np.zeros((n, *shape)) for shape in ((p + m,), (p,), (m, p), (m,)))
        )
        for each in self.groupings:
            by_point = each.deviations()[each.layout.grouping.codes]
            for (kind, r, place), values in zip(each.layout.own, by_point.T, strict=True):
                if kind == "amplitude":
                    found.shift[...] += values[:, None] * each.sizes[:, place]
                elif kind in ("origin", "slope"):
                    (found.origin if kind == "origin" else found.slope[:, r])[:, place] += values
                elif kind == "scatter":
                    found.log_scatter[:, r] += values
        return found

    def _row_weights(self, own: GroupingUpdates, points: PointInformation) -> np.ndarray:
        """Give the (n, own total, row) weights of the points' values and of others' effects."""
        weights, record = points.weighted(own.layout.own, own.sizes), self.context.table.points
        if len(self.groupings) == 1:
            return weights
        of_x, of_y = weights[..., : points.p], weights[..., points.p :]
        of_slopes = (of_y[..., None] * points.x[:, None, None]).reshape(*of_y.shape[:2], -1)
        parts = {"shift": of_x, "origin": weights @ points.lift, "height": of_y, "slope": of_slopes}
        parts["scatter"] = 0 * of_y
        kept = [-part for kind, part in parts.items() if getattr(record, f"{kind}_row")]
        return np.concatenate([weights, *kept], axis=-1)

    def retune(self) -> None:
        """Expand each group's likelihood about the present state. Only tuning may do so."""
        context = self.context
        self.bring_up_to_date()
        parts = (
            context.components,
            context.line.scatter,
            self._point_deviations(),
            context.linearise,
        )
        points = PointInformation(context.measurements(), context.scaling, *parts)
        for each in self.groupings:
            scores, target = each.expand(points, self._weigh[each]), each.conditional.scores
            refresh = self._refresh[each]  # which sets ``moving``
            if each.moving is not None:
                into_blocks(self._row_weights(each, points), each.moving.weights)
                each.moving.constant[...] = 0.0
                for update in refresh:
                    update()
                into_blocks(scores - out_of_blocks(target, each.count), each.moving.constant)
            into_blocks(scores, target)
        self.bring_up_to_date()

    def before_record(self) -> list[Action]:
        return [effects.record_effects.bind(each.effects) for each in self.groupings]


class _GroupingEffect(RandomEffect):
    """One grouping's effects in the line's move, which holds their whitened values fixed."""

    def __init__(self, groups: GroupUpdates, grouping: GroupingUpdates) -> None:
        self._groups = groups
        self._grouping = grouping

    def spreads(self) -> Coordinates:
        return self._grouping.coordinates()

    def move_with(
        self, ellipse: Ellipse, begin: Action, points_move: bool
    ) -> tuple[Action, LogLikelihood]:
        whiten, steps = self._groups.turn(self._grouping, points_follow=points_move)
        return in_turn([begin, *whiten]), with_steps(steps, self._groups.state.target.given_labels)
