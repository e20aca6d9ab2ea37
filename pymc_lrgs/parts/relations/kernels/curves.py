"""A curve in the sweep.

Each point draws a node for its true covariates, which the population then sees as an exact sample.
Last, with those summed over again, the curve and its scatter move on ellipses.
"""

import math
from collections.abc import Collection, Mapping
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from pymc_lrgs.inputs.table import stacked
from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import Integers, Vector, Writes
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action, Reads, Record
from pymc_lrgs.likelihood.algebra import NEVER
from pymc_lrgs.likelihood.relation import LinearRelation
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.moves.covariance import covariance_prior
from pymc_lrgs.mcmc.moves.slices import LogDensity, slice_sample
from pymc_lrgs.mcmc.moves.steps import discard, in_turn
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.line import Line, new_components
from pymc_lrgs.mcmc.records.points import Points, entry, set_entry
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends, Factor
from pymc_lrgs.mcmc.updates import Approximation, RelationMove
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.kernels.assembly import curve_layouts, reserve_effect_rows
from pymc_lrgs.parts.effects.kernels.context import EffectContext
from pymc_lrgs.parts.effects.kernels.layout import effect_rows
from pymc_lrgs.parts.effects.kernels.updates import GroupUpdates
from pymc_lrgs.parts.effects.kernels.values import effect_values
from pymc_lrgs.parts.relations.forms.curve import CurvedRelation
from pymc_lrgs.parts.relations.forms.curve_marginal import CurveMarginal
from pymc_lrgs.parts.relations.kernels import quadrature
from pymc_lrgs.parts.relations.kernels.collapsed import moves_with_effects
from pymc_lrgs.parts.relations.kernels.ensemble import Ensemble
from pymc_lrgs.parts.relations.kernels.grid import in_lanes, lay_out_grid
from pymc_lrgs.parts.relations.kernels.line_move import LineMove
from pymc_lrgs.parts.relations.kernels.node_means import NodeMeans
from pymc_lrgs.parts.relations.kernels.normaliser import divide_population_target
from pymc_lrgs.parts.relations.kernels.quadrature import (
    CurveParameters,
    Grid,
    sum_nodes,
    weigh_population,
    weigh_responses,
)
from pymc_lrgs.parts.relations.kernels.regression import START_SHIFT, LinePrior, RegressionUpdates
from pymc_lrgs.parts.scatter.kernels.assembly import updates_of_scatter, with_normal_scatter
from pymc_lrgs.spec import Spec

CURVE = ("curve_coefficients", "break_point", "scatter_trend")  # as they lie in its coefficients
_NUDGE = 1e-4  # of a finite difference in a covariate


class CurveDepths(Record):
    """How far the measurement lies beyond each limit after a point's first."""

    curve: Reads[CurveParameters]
    rows: Points  # the curve's, which hold those measurements
    point: Integers
    response: Integers
    values: Vector


@kernel
def curve_likelihood(grid: Writes[Grid], curve: CurveParameters) -> float:
    """Return the log likelihood, or minus infinity if a break is out of its range."""
    for r in range(curve.line.m * curve.broken):
        if not curve.low < curve.coefficients[r, 2 + curve.n_terms] < curve.high:
            return -math.inf
    weigh_responses(grid, curve, 0, len(grid.powers))
    return sum_nodes(grid, 0, len(grid.powers))


@kernel
def depth_logp(depths: Writes[CurveDepths], grid: Writes[Grid], a: int, log_depth: float) -> float:
    """Set how far the measurement lies beyond limit a, and return its point's log density."""
    rows, i, r = depths.rows, depths.point[a], depths.response[a]
    depths.values[a] = math.exp(log_depth)
    for row in range(grid.row[grid.first[i]], grid.row[grid.first[i + 1] - 1] + 1):
        side = 1.0 if entry(rows.blocks, row, rows.status_row + r) > 0.0 else -1.0
        limit = entry(rows.blocks, row, rows.limit_row + r)
        set_entry(rows.blocks, row, r, limit - side * depths.values[a])
    weigh_responses(grid, depths.curve, i, i + 1)
    return log_depth + sum_nodes(grid, i, i + 1)


@kernel
def move_depth(rng: Writes[Stream], depths: CurveDepths, logp: LogDensity, a: int) -> None:
    slice_sample(rng, logp, math.log(depths.values[a]), 4.0)


def _derive_coefficients(spec: Spec, values: Values, recorded: Values) -> Values:
    """Give the coefficients about x = 0, and the quadrature's error."""
    derived = {"quadrature_error": recorded["quadrature_error"]}
    if "curve_coefficients" in values:
        derived |= spec.relation.coefficients(values, np.zeros(spec.table.p))
    return derived


class CurveMove(LineMove):
    """Draws the true covariates and moves the curve. ``state`` holds the population's problem."""

    starts_at_mode = True
    relation_parameters = ("intercept", "slope", "scatter_cov", *CURVE)
    derivations = (_derive_coefficients,)

    def __init__(self, state: ChainState) -> None:
        problem, between = state.regression, effect_values(state)
        reserve_effect_rows(state)
        state.points_move = True
        relation, spec, scaling = problem.relation, problem.spec, problem.scaling
        assert isinstance(relation, CurvedRelation)
        self.state, self._relation, self._problem = state, relation, problem
        self._compiled = problem.is_compiled
        layouts = curve_layouts(problem, on_relation=True)
        effects = effect_rows(layouts, spec.table)
        parts = cast(list[CurveMarginal], problem.likelihood.marginals)
        line = LinearRelation(scaling.of_responses())
        rows = spec.of_table(stacked([part.covariate_errors.responses for part in parts]), line)
        if not self._compiled:
            rows = with_normal_scatter(rows)  # the graph has summed over the scatter components
        own = Problem(rows, problem.free, problem.priors, ignores_population=True)
        self._responses = y = ChainState(own, state.generator, collapse=True)
        y.reserve_rows(effects)
        self._grid, self.reports = lay_out_grid(
            problem, y.line.n_scatter_components, state.components.count
        )
        self._grid.covariates, self._grid.origin_row = state.points.blocks, state.points.origin_row
        self.means = NodeMeans(problem if self._compiled else own, self._grid, between)
        self._ensemble = None
        if relation.resolution is None:
            self._ensemble = Ensemble(problem, state.rng, self._grid, state.points)
        n_terms = self._grid.terms.shape[1]
        broken = int(relation.breaks is not None)
        sizes = [1 + n_terms + broken, broken, spec.table.p * relation.trend]
        coefficients = np.zeros((spec.table.m, sum(sizes)))
        # The range is the break's prior, so it does not bind one that is set from outside.
        ends = relation.breaks if "break_point" in problem.free else (-np.inf, np.inf)
        low, high = (np.array(ends) - scaling.x_center[0]) / scaling.x_scale[0]
        self._parameters = CurveParameters(
            coefficients=coefficients,
            line=y.line,
            rows=y.points,
            n_terms=n_terms,
            broken=broken,
            n_trends=sizes[2],
            n_slopes=effects.slope // spec.table.m,
            has_added=bool(self.means.updates),
            low=low,
            high=high,
        )
        # To the move, these are just the coefficients of a line with many covariates.
        curve = Line(
            p=sum(sizes) - 1,
            m=y.line.m,
            coefficients=coefficients,
            scatter=y.line.scatter,
            offset=np.zeros(sum(sizes) - 1),
        )
        self.groups, further = None, Coordinates()
        # What must follow any change of the function's inputs or of the shared amplitudes.
        self._follow_inputs = [
            *self.means.updates,
            *self._weigh_population() * self.means.moves_nodes,
        ]
        if layouts:
            self.groups = GroupUpdates(state, problem, layouts, self._context_of(curve), between)
            further = self.groups.groupings[0].coordinates()
        super().__init__(state, curve, self._line_prior(sizes), further)
        self.ellipse.moves_per_sweep = 2
        self.enabled = len(self.ellipse.position) > 0 or problem.has_traced_inputs
        blocks = np.split(coefficients, np.cumsum(sizes)[:-1], axis=1)
        for name, columns in zip(CURVE, blocks, strict=True):
            if columns.size:
                self.values[name] = columns[:, 0] if name == "break_point" else columns
        point, response = np.array(np.nonzero(spec.table.responses_alone().further_limits))
        self._depths = CurveDepths(
            curve=self._parameters,
            rows=y.points,
            point=point,
            response=response,
            values=np.ones(len(point)),
        )
        self._scatter = updates_of_scatter(y)
        self.values |= {"scatter_cov": y.line.scatter, "limit_depth": self._depths.values}
        self.values |= self._scatter.values
        self.values |= (self.groups.values if self.groups else {}) | self.means.values
        self.values |= {"x_true": self._ensemble.true.values} if self._ensemble else {}
        if self._compiled:
            likelihood = curve_likelihood.bind(self._grid, self._parameters)
            state.target.multiply(Factor("points about the curve", Depends.CURVE, likelihood))
        divide_population_target(state, self._grid)

    def cost(self) -> float:
        per_node = 60 + 400 * (self._responses.line.n_scatter_components - 1)
        per_node += 20 * len(self.means.updates)
        if self.state.target.depends_on(Depends.POPULATION):
            per_node += 500
        if self.groups:
            per_node += 30 * len(self.groups.groupings)
        if self._ensemble:
            per_node += 30
        return len(self._grid.terms) * WIDTH * per_node

    def relation_moves(self) -> list[RelationMove]:
        """After its own, give the moves of the population with the effects on the covariates."""
        no_line = RegressionUpdates(self.state, self.state.problem)
        return [self, *moves_with_effects(no_line)]

    def approximations(self) -> list[Approximation]:
        return [self.groups] if self.groups else []

    @property
    def inputs(self) -> Values:
        return self.means.inputs

    def follow_inputs(self) -> list[Action]:
        return [*self._scatter.follow_inputs(), *self._follow_inputs]

    def recorded(self, by_point: bool) -> tuple[Values, list[Action]]:
        views = {"quadrature_error": self.reports.view("error")}
        if by_point:
            views |= self._scatter.named(self.reports.scatter_probability)
        return views, []

    def _terms_at(self, x: np.ndarray) -> np.ndarray:
        """Give what each coefficient but the constant multiplies, at standard covariates."""
        scaling, own = self._problem.scaling, self._parameters
        terms = np.zeros((len(x), *own.coefficients[:, 1:].shape))
        powers = self._relation.basis_functions(scaling.x_center + scaling.x_scale * x)
        terms[..., : own.n_terms] = np.transpose(powers)[:, None]
        if own.broken:
            terms[..., own.n_terms] = (x[:, :1] - own.coefficients[:, 2 + own.n_terms]).clip(0)
        return terms

    def _mean_at(self, x: np.ndarray) -> np.ndarray:
        """Give the curve's (n, m) heights at (n, p) covariates, all in standard units."""
        if (formula := getattr(self._relation, "formula", None)) is None:
            coefficients = self._parameters.coefficients
            return coefficients[:, 0] + (self._terms_at(x) * coefficients[:, 1:]).sum(axis=-1)
        inputs = np.concatenate([np.zeros(0), *map(np.ravel, self.means.inputs.values())])
        return formula(np.hstack([x, np.tile(inputs, (len(x), 1))]))

    def _context_of(self, curve: Line) -> EffectContext:
        """Describe the responses about the curve, for the groups' effects on them."""
        problem, grid, own = self._problem, self._grid, self._parameters
        if not self._relation.built_in:
            parts = {name: getattr(curve, name) for name in ("p", "m", "scatter", "offset")}
            curve = Line(**parts, coefficients=np.zeros(curve.coefficients.shape))
            self._follow_inputs.append(self.means.projection(curve.coefficients))

        def linearise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mean, steps = self._mean_at(x), _NUDGE * np.eye(x.shape[1])
            changes = np.stack([self._mean_at(x + step) - mean for step in steps], axis=-1)
            return self._terms_at(x), np.nan_to_num(changes / _NUDGE)

        table = PointSet(own.rows, problem.likelihood.rows.point)
        by_point = quadrature.ByPoint(log_likelihood=table.by_point)
        table.weigh = quadrature.weigh_each_point.bind(by_point, grid, own)
        no_population = new_components(1, problem.spec.table.p)
        lines = curve, curve, no_population, linearise, lambda: problem.spec.table, problem.scaling
        return EffectContext(
            *lines, table, reweigh=[weigh_responses.bind(grid, own, 0, len(grid.powers))]
        )

    def _line_prior(self, sizes: list[int]) -> LinePrior:
        problem, m, width = self._problem, self._problem.spec.table.m, sum(sizes)
        names = np.tile(np.repeat(CURVE, sizes), m)
        precision = np.zeros((m * width, m * width))
        for name in set(CURVE) & set(problem.free):
            precision[np.ix_(names == name, names == name)] = problem.setting(name, "precision")
        free = np.flatnonzero(np.isin(names, problem.free))
        scatter = covariance_prior(problem, "scatter_cov", m)
        return LinePrior(free=free, mean=np.zeros(m * width), precision=precision, scatter=scatter)

    def design_factor(self) -> np.ndarray:
        x = self._problem.spec.table.values[:, : self._problem.spec.table.p]
        design = np.nan_to_num(
            np.column_stack([np.ones(len(x)), *self._relation.basis_functions(x)])
        )
        factor = np.linalg.qr(design / np.sqrt(len(design)), mode="r")
        return block_diag(factor, np.eye(self.line.p + 1 - len(factor)))

    def _weigh_population(self) -> list[Action]:
        grid, s = self._grid, self.state
        if s.problem.flat:
            return []
        return [weigh_population.bind(grid, s.components, 0, len(grid.powers))]

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        grid = self._grid
        self._scatter.loaded(given)
        if "node_places" in given:
            places = self._problem.scaling.standard_x(given["node_places"])
            grid.terms[:, : places.shape[-1]] = np.moveaxis(places, 1, -1)
        self.means.load(given)
        if self._ensemble:
            self._ensemble.load()
        is_defined = sum(update() for update in self._follow_inputs) == 0
        if not (is_defined or self._problem.has_traced_inputs or self._ensemble):
            raise ValueError(
                "relation: the Curve's function is not defined at some true covariates, out to "
                "about six errors beyond each x. Correct it, or the values that it is given."
            )
        if self.groups:
            self.groups.loaded(given)
        if not self._compiled:
            grid.log_response[:, 0] = in_lanes(given["node_terms"].T, NEVER)
        self.weigh()

    def all_loaded(self) -> None:
        if self.state.target.depends_on(Depends.EFFECTS):
            self.weigh()  # the effects on the covariates have been set since

    def retune(self) -> None:
        if self._ensemble:
            self._ensemble.retune(self._mean_at, self.line.scatter)

    def _scattered_breaks(self, rng: np.random.Generator) -> np.ndarray:
        """Move each break past a few points. A share of its range could pass most of them."""
        problem, own = self._problem, self._parameters
        x = problem.scaling.standard(problem.spec.table.values)[:, 0]
        x = np.unique(np.r_[own.low, x[(own.low < x) & (x < own.high)], own.high])
        ranks = np.linspace(0, 1, len(x))
        rank = np.interp(self.values["break_point"], x, ranks)
        step = 0.2 * np.minimum(rank, 1 - rank) * rng.uniform(-1, 1, len(rank))
        return np.interp(rank + step, ranks, x)

    def finish_dispersing(self, names: Collection[str]) -> None:
        rng = self.state.generator
        if "curve_coefficients" in names:
            noise = rng.normal(0, np.sqrt(np.diag(self.line.scatter)))
            self.values["curve_coefficients"][:, 0] += START_SHIFT * noise
        if "break_point" in names:
            self.values["break_point"][...] = self._scattered_breaks(rng)
        self.weigh()

    def weigh(self) -> None:
        """Bring the grid up to date, as whatever moves a parameter outside a sweep must."""
        grid = self._grid
        if self._compiled:
            for a, depth in enumerate(self._depths.values.tolist()):
                depth_logp.bind(self._depths, grid, a)(math.log(depth))
            weigh_responses.bind(grid, self._parameters, 0, len(grid.powers))()
        for update in self._weigh_population():
            update()

    def labels(self) -> list[Action]:
        return [quadrature.draw_covariates.bind(self.state.rng, self.state.points, self._grid)]

    def given_components(self) -> list[Action]:
        updates, y, rng = self._weigh_population(), self._responses, self.state.rng
        if not self._compiled:
            return updates
        likelihood = in_turn(self.state.target.factors_of(Depends.CURVE))
        if self._ensemble:
            # The function may be undefined at a new node, which then just has no weight.
            redone = [*self.means.updates, *[likelihood] * (not self.enabled)]
            updates = [self._ensemble.redraw, *map(discard.bind, redone), *updates]
        begin, steps = list[Action](), list[Action]()
        if self.groups:
            # The true covariates have been used, so the effects may move with them summed over.
            updates += self.groups.labels()
            begin, steps = self.groups.turn(self.groups.groupings[0], points_follow=False)
        if self.enabled:
            start, logp = in_turn([self._begin(), *begin]), self._logp(*steps, likelihood)
            updates.append(self._move(rng, start, logp))
        updates += self._scatter.weight_moves(rng, likelihood)
        for a in range(len(self._depths.values) * y.is_free("limit_depth")):
            depth = depth_logp.bind(self._depths, self._grid, a)
            updates.append(move_depth.bind(rng, self._depths, depth, a))
        return updates + self._scatter.shape_moves(likelihood)

    def before_record(self) -> list[Action]:
        effects = self.groups.before_record() if self.groups else []
        true = [*self.labels(), self._ensemble.record] if self._ensemble else []
        return [
            *super().before_record(),
            *effects,
            *true,
            quadrature.report.bind(self.reports, self._grid),
        ]
