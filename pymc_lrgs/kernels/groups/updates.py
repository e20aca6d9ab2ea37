"""Groups in the sweep: each grouping's own step, and its turn in the elliptical move."""

from collections.abc import Mapping
from itertools import permutations

import numpy as np

from ...priors import NORMAL_WIDTH
from ...simd.lanes import WIDTH
from ...simd.pointers import lane_array
from ...simd.records import Action
from ..density.likelihood import LogLikelihood, with_steps
from ..moves.coordinates import Coordinates
from ..moves.covariance import CovarianceFactor, covariance_prior
from ..moves.scalars import Scalars, positive_scalars
from ..moves.steps import discard, in_turn
from ..problem import Problem
from ..state import ChainState, Feature
from . import conditional, effects
from .information import PointDeviations, PointInformation
from .layout import Layout, new_entries
from .settings import Setting
from .tables import Membership, Table, add_by_group, clear_likelihoods

_NUDGE = 1e-3  # of a finite difference, in conditional standard deviations


def _in_blocks(rows: np.ndarray, blocks: np.ndarray) -> None:
    """Write (point or group, ...) values into blocks."""
    padded = np.zeros((len(blocks) * WIDTH, blocks.shape[1]))
    padded[: len(rows)] = rows.reshape(len(rows), -1)
    blocks[...] = padded.reshape(len(blocks), WIDTH, -1).swapaxes(1, 2)


def _from_blocks(blocks: np.ndarray, count: int) -> np.ndarray:
    return blocks.swapaxes(1, 2).reshape(-1, blocks.shape[1])[:count]


class GroupValues:
    """The memory of the variables between points, which several features share."""

    def __init__(self, problem: Problem) -> None:
        dataset, shared = problem.dataset, problem.dataset.shared
        n_effects = sum(each.count * sum(each.parts) for each in dataset.groupings)
        parts = np.array([each.parts for each in dataset.groupings] or [[0, 0, 0]])
        n_coefficients, n_scatters, n_means = parts.max(axis=0)
        self.recorded = np.zeros(n_effects + (len(shared.labels) if shared else 0) + 1)
        self.sizes = np.ones((len(shared.size_names) if shared else 0) + 1)
        self.views = {
            "group_effect": self.recorded[:n_effects],
            "shared_error": self.recorded[n_effects:-1],
            "shared_size": self.sizes[:-1],
            "group_cov": NORMAL_WIDTH**2 * np.eye(n_coefficients),
            "scatter_spread": np.ones(n_scatters),
            "group_mean_cov": np.tile(np.eye(n_means), (np.count_nonzero(parts[:, 2]), 1, 1)),
            "group_once_mean": np.zeros(len(dataset.once)),
        }


class GroupingUpdates:
    """The records of one grouping."""

    def __init__(
        self, problem: Problem, layout: Layout, setting: Setting, values: GroupValues
    ) -> None:
        self.problem, self.layout, self.setting = problem, layout, setting
        self.count, self.totals = layout.grouping.count, layout.totals(setting.line.p)
        self.sizes, self._largest = layout.sizes(problem.scaling)
        n_blocks, size, n_own = -(-self.count // WIDTH), layout.places.shape[1], len(layout.own)
        names = ["group_effect"] * (size - len(layout.errors)) + ["shared_error"] * len(
            layout.errors
        )
        free_scatters = len(layout.coefficients) + np.arange(
            len(layout.scatters) * (not layout.grouping.pooled)
        )
        self.effects = effects.Effects(
            n_effects=size,
            n_own=n_own,
            n_totals=len(self.totals),
            z=lane_array(n_blocks, size),
            is_free=np.array([float(name in problem.free) for name in names]),
            free_scatters=free_scatters,
            base=np.zeros(len(self.totals)),
            offset=np.zeros(n_own),
            loading=np.zeros((n_own, size)),
            deviations=lane_array(n_blocks, n_own),
            log_likelihood=lane_array(n_blocks),
            recorded=values.recorded,
            places=layout.places.ravel(),
        )
        self.conditional = conditional.new_conditional(self.effects, 2, 0.8)
        self.spreads = self._spreads(values)
        self.set_loading: Action = effects.set_loading.bind(
            self.effects, self.spreads, self._base()
        )
        self.moving: conditional.MovingScores | None = None

    def _spreads(self, values: GroupValues) -> effects.Spreads:
        layout, views, dataset = self.layout, values.views, self.problem.dataset
        count, n_means = len(layout.coefficients), len(layout.means) + len(layout.once)
        directions, scaling = np.zeros((layout.n_of_coefficients, count)), self.problem.scaling
        slopes = iter(range(layout.m, layout.n_of_coefficients))
        for c, (r, term) in enumerate(layout.coefficients):
            directions[next(slopes) if term else r, c] = 1.0
            if not layout.grouping.intercept_varies:  # the lines then meet at x = 0
                directions[r, c] = scaling.x_center[term - 1] / scaling.x_scale[term - 1]
        size_of = [dataset.shared.size_of[e.modes.max()] for e in layout.errors if dataset.shared]
        return effects.Spreads(
            coefficient_cov=views["group_cov"] if count else np.zeros((0, 0)),
            directions=directions,
            scatter_spread=views["scatter_spread"][: len(layout.scatters)],
            pooled=layout.grouping.pooled,
            mean_cov=views["group_mean_cov"][layout.mean_place] if n_means else np.zeros((0, 0)),
            n_means=n_means,
            once_mean=views["group_once_mean"][: len(layout.once)],
            once_columns=1 + np.array(layout.once, np.int64),
            mean_line=self.setting.mean_line.coefficients,
            line_offset=self.setting.mean_line.offset,
            sizes=values.sizes,
            size_of=np.array(size_of, np.int64) % len(values.sizes),
            size_unit=1 / self._largest,
        )

    def _base(self) -> effects.Base:
        line, components, count = self.setting.line, self.setting.components, len(self.totals)
        of_coefficients = np.zeros((count, *line.coefficients.shape))
        of_mean, of_scatter = np.zeros((count, components.p)), np.zeros((count, line.m))
        for a, (kind, r, place) in enumerate(self.totals):
            if kind == "height":
                of_coefficients[a, r] = np.r_[1.0, line.offset]
            elif kind == "slope":
                of_coefficients[a, r, 1 + place] = 1.0
            elif kind in ("origin", "scatter"):
                (of_mean[a, place:] if kind == "origin" else of_scatter[a, r:])[0] = 1.0
        return effects.Base(
            coefficients=line.coefficients,
            of_coefficients=of_coefficients.reshape(count, -1),
            weights=components.weights,
            means=components.means,
            of_population_mean=of_mean,
            scatter=line.scatter,
            of_log_scatter=of_scatter,
        )

    def coordinates(self) -> Coordinates:
        """Give its spreads that are free, for the elliptical move."""
        problem, spreads, found = self.problem, self.spreads, Coordinates()
        for name, cov in (
            ("group_cov", spreads.coefficient_cov),
            ("group_mean_cov", spreads.mean_cov),
        ):
            if len(cov) and name in problem.free:
                prior = covariance_prior(problem, name, len(cov))
                found.add_covariance(CovarianceFactor(cov=cov, prior=prior))
        spread = spreads.scatter_spread
        found.add_scalars(positive_scalars(problem, "scatter_spread", spread, range(len(spread))))
        found.add_scalars(positive_scalars(problem, "shared_size", spreads.sizes, spreads.size_of))
        free = np.arange(len(spreads.once_mean) * ("group_once_mean" in problem.free))
        prior = {"log_prior": np.zeros((0, 2)), "precision": NORMAL_WIDTH**-2}
        found.add_scalars(Scalars(values=spreads.once_mean, free=free, **prior))
        return found

    def add_to(self, table: Table, carriers: effects.Carriers) -> Action:
        """Return the update that adds its deviations to a table's points."""
        if table is self.setting.once:
            own = (a for a, total in enumerate(self.totals) if total.kind == "once")
            places = [(a, table.points.origin_row + q) for q, a in enumerate(own)]
            entries = new_entries(table.point, places, [])
        else:
            entries = self.layout.entries(table.points, table.point, self.sizes)
        return effects.add_effects.bind(carriers, entries, self.effects)

    def sum_by_group(self) -> list[Action]:
        """Return the updates that find each group's log likelihood, once the points are ready."""
        setting, updates = self.setting, [clear_likelihoods.bind(self.effects)]
        for table in (setting.table, *setting.made_up, setting.once if self.layout.once else None):
            if table is not None:
                codes = (
                    np.arange(self.count) if table is setting.once else self.layout.grouping.codes
                )
                members = Membership(by_point=table.by_point, codes=codes)
                updates += [table.weigh, add_by_group.bind(self.effects, members)]
        return updates

    def deviations(self) -> np.ndarray:
        return _from_blocks(self.effects.deviations, self.count)

    def expand(self, points: PointInformation, weigh: Action) -> np.ndarray:
        """Set the information, and give the scores that the exact gradient here implies."""
        record, codes, n_own = self.effects, self.layout.grouping.codes, len(self.layout.own)
        information = points.by_group(codes, n_own, self.totals, self.sizes)
        for a, total in enumerate(self.totals):
            if total.kind == "once":
                dataset, j = self.problem.dataset, self.layout.once[total.place]
                errors = (
                    dataset.group_by_group.errors[:, total.place] / self.problem.scaling.scale[j]
                )
                information[:, a, a] = np.where(errors > 0, errors, np.inf) ** -2
        _in_blocks(information, self.conditional.information)
        here, gradient = self.deviations().copy(), np.zeros((self.count, n_own))
        for a, direction in enumerate(np.eye(n_own)):
            step = _NUDGE / np.sqrt(1 + information[:, a, a])
            for sign in (1, -1):
                _in_blocks(here + sign * step[:, None] * direction, record.deviations)
                weigh()
                gradient[:, a] += sign * record.log_likelihood.ravel()[: self.count] / (2 * step)
        effects.set_deviations.bind(record)()
        totals = record.base + np.pad(here, ((0, 0), (0, len(self.totals) - n_own)))
        return (
            np.nan_to_num(gradient, posinf=0, neginf=0) + (information @ totals[..., None])[..., 0]
        )


class GroupUpdates(Feature):
    """Moves the effects of all groupings, and keeps the points' rows up to date with them."""

    def __init__(
        self,
        state: ChainState,
        problem: Problem,
        layouts: list[Layout],
        setting: Setting,
        values: GroupValues,
    ) -> None:
        super().__init__(state)
        self.problem, self.setting, self.values = problem, setting, dict(values.views)
        self.groupings = [GroupingUpdates(problem, each, setting, values) for each in layouts]
        self._recorded, self._copy = values.recorded, list[Action]()
        if setting.once:
            columns = np.delete(
                np.arange(1 + problem.dataset.p), 1 + np.array(problem.dataset.once)
            )
            lines = {"source": setting.mean_line.coefficients, "target": setting.line.coefficients}
            self._copy.append(effects.copy_line.bind(effects.LineCopy(columns=columns, **lines)))
        self.place_all = in_turn(self._place(setting.table.carriers))
        self._place_sorted = self._place(setting.sorted or setting.table.carriers)
        self._weigh = {g: in_turn([self.place_all, *g.sum_by_group()]) for g in self.groupings}
        self._refresh = {each: self._refresh_scores(each) for each in self.groupings}
        rows = sum(len(table.point) for table in (setting.table, *setting.made_up))
        per_group = sum(g.count * len(g.layout.own) ** 2 * len(g.totals) for g in self.groupings)
        self.work = 40 * len(layouts) * rows * max(setting.table.points.d, 2) ** 2 + 10 * per_group

    def _place(self, carriers: effects.Carriers) -> list[Action]:
        """Return the updates that write all deviations to these real points, and to all others."""
        setting, updates = self.setting, list[Action]()
        others = [(table, table.carriers) for table in (*setting.made_up, setting.once) if table]
        for table, own in [(setting.table, carriers), *others]:
            groupings = self.groupings[:1] if table is setting.once else self.groupings
            updates += [effects.clear_effects.bind(own), *(g.add_to(table, own) for g in groupings)]
        return updates

    def _refresh_scores(self, own: GroupingUpdates) -> list[Action]:
        """Return the updates that make its scores follow the points and the other groupings."""
        table, others = self.setting.table, [each for each in self.groupings if each is not own]
        if not (others or self.setting.points_move):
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
        updates: list[Action] = [each.add_to(table, table.carriers) for each in others]
        updates = [effects.clear_effects.bind(table.carriers), *updates] if others else []
        return [*updates, conditional.refresh_scores.bind(own.conditional, own.moving, own.effects)]

    def _deviate(self, groupings: list[GroupingUpdates]) -> list[Action]:
        pairs = (
            (each.set_loading, effects.set_deviations.bind(each.effects)) for each in groupings
        )
        return [update for pair in pairs for update in pair]

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        for each in self.groupings:
            _in_blocks(self._recorded[each.layout.places], each.effects.z)
        self.bring_up_to_date()

    def bring_up_to_date(self) -> None:
        for update in (
            *self._copy,
            *self._deviate(self.groupings),
            self.place_all,
            *self.setting.reweigh,
        ):
            update()

    def labels(self) -> list[Action]:
        """Move the effects with the labels summed over, so before those are drawn."""
        updates: list[Action] = []
        for own in (each for each in self.groupings if each.effects.is_free.any()):
            step = conditional.move_effects.bind(
                self.state.rng, own.effects, own.conditional, self._weigh[own]
            )
            updates += [own.set_loading, *self._refresh[own], step]
        for coarse, fine in permutations(self.groupings, 2):
            if fine.layout.grouping.lies_within(coarse.layout.grouping):
                updates += self._nested_move(coarse, fine) * bool(coarse.effects.is_free.any())
        return [*updates, self.place_all, *self.setting.reweigh]

    def _nested_move(self, coarse: GroupingUpdates, fine: GroupingUpdates) -> list[Action]:
        """Move coarse groups' effects while those of the groups within them make up for it.

        The points fix only their sum, so by turns each would pin the other.
        """
        own, within = (
            fine.conditional,
            coarse.layout.grouping.codes[fine.layout.grouping.first_rows],
        )
        following = [*self._refresh[fine], conditional.follow.bind(fine.effects, own)]
        priors = Membership(by_point=own.log_prior.reshape(-1), codes=within)
        weigh = in_turn(
            [*following, self._weigh[coarse], add_by_group.bind(coarse.effects, priors)]
        )
        about_prior = conditional.new_conditional(coarse.effects, 3, 0.2)
        move = conditional.move_effects.bind(self.state.rng, coarse.effects, about_prior, weigh)
        begin = [*self._refresh[fine], conditional.whiten.bind(own, fine.effects)]
        return [fine.set_loading, *begin, move, discard.bind(in_turn(following))]

    def divide(self, likelihood: LogLikelihood) -> LogLikelihood:
        """Divide by any chance of selection."""
        return with_steps([table.weigh for table in self.setting.made_up], likelihood)

    def steps_with_effects_fixed(self) -> list[Action]:
        """Return what must precede the likelihood, when the line has moved and no effect has."""
        if not self.setting.once:
            return []
        return [*self._copy, *self._deviate(self.groupings[:1]), *self._place_sorted]

    def turn(self, own: GroupingUpdates, points_follow: bool) -> tuple[list[Action], list[Action]]:
        """Return what begins a move that these effects follow, and what precedes its likelihood.

        ``points_follow`` says that the move itself changes the points' values.
        """
        first, once = self.groupings[0], self.setting.once
        before = [*self._copy, *self._deviate([first] * (once is not None and own is not first))]
        # The scores may be kept only while the move cannot change them.
        again = self._refresh[own] if points_follow or len(before) > len(self._copy) else []
        begin = [
            own.set_loading,
            *self._refresh[own],
            conditional.whiten.bind(own.conditional, own.effects),
        ]
        steps = [
            *before,
            own.set_loading,
            *again,
            conditional.follow.bind(own.effects, own.conditional),
        ]
        return begin, [*steps, *self._place_sorted, *([once.weigh] if once else [])]

    def _point_deviations(self) -> PointDeviations:
        n, layout = self.problem.dataset.n, self.groupings[0].layout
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
        weights, record = points.weighted(own.layout.own, own.sizes), self.setting.table.points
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
        setting = self.setting
        self.bring_up_to_date()
        parts = (
            setting.components,
            setting.line.scatter,
            self._point_deviations(),
            setting.linearise,
        )
        points = PointInformation(setting.measurements(), setting.scaling, *parts)
        for each in self.groupings:
            scores, target = each.expand(points, self._weigh[each]), each.conditional.scores
            if each.moving is not None:
                _in_blocks(self._row_weights(each, points), each.moving.weights)
                each.moving.constant[...] = 0.0
                for update in self._refresh[each]:
                    update()
                _in_blocks(scores - _from_blocks(target, each.count), each.moving.constant)
            _in_blocks(scores, target)
        self.bring_up_to_date()

    def before_record(self) -> list[Action]:
        return [effects.record_effects.bind(each.effects) for each in self.groupings]
