"""The records of one grouping, and the expansion of its groups' likelihoods."""

import numpy as np

from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import into_blocks, lane_array, out_of_blocks
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.moves.covariance import CovarianceFactor, covariance_prior
from pymc_lrgs.mcmc.moves.scalars import Scalars, positive_scalars
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.parts.effects.kernels import conditional, effects
from pymc_lrgs.parts.effects.kernels.context import EffectContext
from pymc_lrgs.parts.effects.kernels.information import PointInformation
from pymc_lrgs.parts.effects.kernels.layout import Layout
from pymc_lrgs.parts.effects.kernels.membership import (
    Membership,
    add_by_group,
    carriers_of,
    clear_likelihoods,
)
from pymc_lrgs.parts.effects.kernels.values import EffectValues
from pymc_lrgs.priors import NORMAL_WIDTH

_NUDGE = 1e-3  # of a finite difference, in conditional standard deviations


class GroupingUpdates:
    """The records of one grouping."""

    def __init__(
        self, problem: Problem, layout: Layout, context: EffectContext, values: EffectValues
    ) -> None:
        self.problem, self.layout, self.context = problem, layout, context
        self.count, self.totals = layout.grouping.count, layout.totals(context.line.p)
        self.sizes, self._largest = layout.sizes(problem.scaling)
        n_blocks, size, n_own = -(-self.count // WIDTH), layout.places.shape[1], len(layout.own)
        names = ["group_effect"] * (size - len(layout.errors)) + ["shared_error"] * len(
            layout.errors
        )
        self.scatter_effects = len(layout.coefficients) + np.arange(len(layout.scatters))
        free_scatters = np.zeros(0, int) if layout.grouping.pooled else self.scatter_effects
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
        # Free groups have no other move, and are what is reported. For bivariate points the normal
        # approximation is close, so one proposal is seldom refused.
        proposals = 4 if not layout.grouping.pooled else 1 if context.table.points.bivariate else 2
        self.conditional = conditional.new_conditional(
            self.effects, self.effects.is_free, proposals, 0.8
        )
        self.spreads = self._spreads(values)
        self.set_loading: Action = effects.set_loading.bind(
            self.effects, self.spreads, self._base()
        )
        self.moving: conditional.MovingScores | None = None

    def _spreads(self, values: EffectValues) -> effects.Spreads:
        layout, views, spec = self.layout, values.views, self.problem.spec
        count, n_means = len(layout.coefficients), len(layout.means) + len(layout.once)
        directions, scaling = np.zeros((layout.n_of_coefficients, count)), self.problem.scaling
        slopes = iter(range(layout.m, layout.n_of_coefficients))
        for c, (r, term) in enumerate(layout.coefficients):
            directions[next(slopes) if term else r, c] = 1.0
            if not layout.grouping.intercept_varies:  # the lines then meet at x = 0
                directions[r, c] = scaling.x_center[term - 1] / scaling.x_scale[term - 1]
        size_of = [
            spec.effects.shared.size_of[e.modes.max()] for e in layout.errors if spec.effects.shared
        ]
        return effects.Spreads(
            coefficient_cov=views["group_cov"] if count else np.zeros((0, 0)),
            directions=directions,
            scatter_spread=views["scatter_spread"][: len(layout.scatters)],
            pooled=layout.grouping.pooled,
            mean_cov=views["group_mean_cov"][layout.mean_place] if n_means else np.zeros((0, 0)),
            n_means=n_means,
            once_mean=views["group_once_mean"][: len(layout.once)],
            once_columns=1 + np.array(layout.once, np.int64),
            mean_line=self.context.mean_line.coefficients,
            line_offset=self.context.mean_line.offset,
            sizes=values.sizes,
            size_of=np.array(size_of, np.int64) % len(values.sizes),
            size_unit=1 / self._largest,
        )

    def _base(self) -> effects.Base:
        line, components, count = self.context.line, self.context.components, len(self.totals)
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
        found.add_scalars(
            positive_scalars(problem, "shared_size", spreads.sizes, spreads.size_of.tolist())
        )
        free = np.arange(len(spreads.once_mean) * ("group_once_mean" in problem.free))
        normal = {"log_prior": np.zeros((0, 2)), "precision": NORMAL_WIDTH**-2}
        found.add_scalars(Scalars(values=spreads.once_mean, free=free, **normal))
        return found

    def add_to(self, table: PointSet) -> Action:
        """Return the update that adds its deviations to a table's points."""
        if table is self.context.once:
            own = (a for a, total in enumerate(self.totals) if total.kind == "once")
            places = [(a, table.points.origin_row + q) for q, a in enumerate(own)]
            entries = self.layout.new_entries(table.point, places, [])
        else:
            entries = self.layout.entries(table.points, table.point, self.sizes)
        return effects.add_effects.bind(carriers_of(table), entries, self.effects)

    def sum_by_group(self, real: PointSet) -> list[Action]:
        """Return the updates that find each group's log likelihood, once the points are ready."""
        context, updates = self.context, list[Action]([clear_likelihoods.bind(self.effects)])
        for table in (real, *context.censored, context.once if self.layout.once else None):
            if table is not None:
                codes = (
                    np.arange(self.count) if table is context.once else self.layout.grouping.codes
                )
                members = Membership(by_point=table.by_point, codes=codes)
                updates += [table.weigh, add_by_group.bind(self.effects, members)]
        return updates

    def deviations(self) -> np.ndarray:
        return out_of_blocks(self.effects.deviations, self.count)

    def expand(self, points: PointInformation, weigh: Action) -> np.ndarray:
        """Set the information, and give the scores that the exact gradient here implies."""
        record, codes, n_own = self.effects, self.layout.grouping.codes, len(self.layout.own)
        information = points.by_group(codes, n_own, self.totals, self.sizes)
        for a, total in enumerate(self.totals):
            if total.kind == "once":
                spec, j = self.problem.spec, self.layout.once[total.place]
                errors = (
                    spec.effects.measured_once(spec).table.error_sd[:, total.place]
                    / self.problem.scaling.scale[j]
                )
                information[:, a, a] = np.where(errors > 0, errors, np.inf) ** -2
        into_blocks(information, self.conditional.information)
        here, gradient = self.deviations().copy(), np.zeros((self.count, n_own))
        for a, direction in enumerate(np.eye(n_own)):
            step = _NUDGE / np.sqrt(1 + information[:, a, a])
            for sign in (1, -1):
                into_blocks(here + sign * step[:, None] * direction, record.deviations)
                weigh()
                gradient[:, a] += sign * record.log_likelihood.ravel()[: self.count] / (2 * step)
        effects.set_deviations.bind(record)()
        totals = record.base + np.pad(here, ((0, 0), (0, len(self.totals) - n_own)))
        return (
            np.nan_to_num(gradient, posinf=0, neginf=0) + (information @ totals[..., None])[..., 0]
        )
