"""One Markov chain, driven from Python."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_lrgs.jit.pointers import addresses_of, write_row
from pymc_lrgs.jit.records import Action, memory_of
from pymc_lrgs.mcmc.density.labels import marginal_log_likelihood
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood, log_likelihood, with_steps
from pymc_lrgs.mcmc.failures import MESSAGES
from pymc_lrgs.mcmc.moves.joint import Destination
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.allocations import count_occupied
from pymc_lrgs.mcmc.state import ChainState, Feature
from pymc_lrgs.mcmc.sweep import Sweep, advance, auxiliary_updates, ordered_updates
from pymc_lrgs.parameters import PARAMETERS, Values
from pymc_lrgs.parts.effects.kernels.grouping import GroupingUpdates, GroupValues
from pymc_lrgs.parts.effects.kernels.layout import effect_rows, layouts_of
from pymc_lrgs.parts.effects.kernels.settings import line_setting, row_by_row
from pymc_lrgs.parts.effects.kernels.shared import SharedUpdates
from pymc_lrgs.parts.effects.kernels.updates import GroupUpdates
from pymc_lrgs.parts.errors.kernels.limits import LimitUpdates
from pymc_lrgs.parts.errors.kernels.mixture import ErrorTermUpdates
from pymc_lrgs.parts.errors.kernels.restating import RestatingUpdates
from pymc_lrgs.parts.populations.kernels.apart import (
    PopulationApart,
    stands_apart,
    without_population,
)
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates
from pymc_lrgs.parts.populations.kernels.mixture import MixtureUpdates
from pymc_lrgs.parts.populations.kernels.process import ProcessUpdates
from pymc_lrgs.parts.populations.kernels.single import SingleUpdates
from pymc_lrgs.parts.relations.kernels.collapsed import CollapsedMove
from pymc_lrgs.parts.relations.kernels.curves import CurveMove, is_compiled, population_problem
from pymc_lrgs.parts.relations.kernels.line_move import LineMove
from pymc_lrgs.parts.relations.kernels.regression import RegressionUpdates
from pymc_lrgs.parts.scatter.kernels.outliers import OutlierUpdates, log_outlier_prior
from pymc_lrgs.parts.selection.kernels.updates import SelectionUpdates

POPULATION_UPDATES: dict[str, type[PopulationUpdates]] = {
    "flat": PopulationUpdates,
    "given": PopulationUpdates,
    "single": SingleUpdates,
    "mixture": MixtureUpdates,
    "process": ProcessUpdates,
}
STATISTICS = {"sweeps": int, "slice_evaluations": float, "occupied_components": int}


Layout = dict[str, tuple[slice, tuple[int, ...]]]  # the columns and shape of each part of a row


def split(rows: np.ndarray, layout: Layout, names: Collection[str]) -> Values:
    """Cut the named parts out of rows, which may have any leading axes."""
    return {n: rows[..., layout[n][0]].reshape(rows.shape[:-1] + layout[n][1]) for n in names}


def joint_statistics(each: list[dict[str, Any]]) -> dict[str, Any]:
    """Combine several regressions' statistics: add the components, and take the most of others."""
    if len(each) == 1:
        return each[0]
    found = {name: np.array([own[name] for own in each]) for name in STATISTICS}
    return {
        name: values.sum(axis=0) if name == "occupied_components" else values.max(0, initial=0)
        for name, values in found.items()
    }


class Chain:
    """Gives each draw as a row, in standard units. ``columns`` says what lies where.

    A row has the free parameters, each elliptical move's position, the ``STATISTICS`` and, if
    asked, each point's ``outlier_probability``. Parameters are loaded in the user's units.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        collapse: bool = True,
        outlier_probability: bool = False,
    ) -> None:
        self._make_features(problem, rng, collapse)
        self._make_sweep(outlier_probability)

    def _make_features(self, problem: Problem, rng: np.random.Generator, collapse: bool) -> None:
        self.problem = problem
        self.rng = np.random.default_rng(rng.integers(2**63, size=4))
        spec, linear, between = problem.spec, problem.relation.linear, GroupValues(problem)
        self.apart = None
        if stands_apart(problem):
            alone = ChainState(population_problem(problem), self.rng, collapse, spec)
            self.apart = PopulationApart(POPULATION_UPDATES[problem.population](alone), problem)
            problem = without_population(problem)
        own = row_by_row(problem) if linear else population_problem(problem)
        # Beneath a curve, the state's points are the true covariates, which no shared error moves.
        layouts = layouts_of(
            spec if linear else replace(spec, effects=replace(spec.effects, shared=None)),
            relation=linear,
        )
        layouts *= linear or is_compiled(problem)
        self.state = state = ChainState(
            own, self.rng, collapse, spec, effect_rows(layouts, spec.table)
        )
        self.regression = RegressionUpdates(state, problem if linear else own)
        self.population = POPULATION_UPDATES[problem.population](state)
        self.selection = SelectionUpdates(state) if state.selected and not layouts else None
        modes, amplitudes = own.spec.effects.shared, between.views["shared_error"]
        self.shared = None
        if modes and modes.n_additive:
            self.shared = SharedUpdates(state, amplitudes, between.sizes)
        self.terms = None if own.likelihood.error_mixture.plain else ErrorTermUpdates(state)
        self.restating = None
        if own.error_parameters or (modes and modes.shares is not None):
            self.restating = RestatingUpdates(state, amplitudes, self.terms)
        self.outliers = OutlierUpdates(state) if own.outliers else None
        self.curve = None if linear else CurveMove(state, problem, self.rng, between)
        self.groups = None
        if layouts:
            points_move = bool(self.shared or self.terms or self.restating or self.curve)
            setting = line_setting(state, problem, self.regression.line, points_move)
            self.groups = GroupUpdates(state, problem, layouts, setting, between)
        features = (
            self.restating or self.terms,
            self.selection,
            LimitUpdates(state) if state.points.has_limits else None,
            self.shared,
            self.curve or self.regression,
            self.groups,
            self.population,
            self.outliers,
            self.apart,  # last, since its components are the real ones
        )
        self.features: list[Feature] = [feature for feature in features if feature is not None]
        self.values = {name: view for f in self.features for name, view in f.values.items()}
        self._units = {n: PARAMETERS[n].center_and_scale(problem.scaling) for n in self.values}

    def _collapsed_moves(self) -> list[CollapsedMove]:
        """Make a move of the line for each set of effects or amplitudes that follows it."""
        s, followers = self.state, list[SharedUpdates | GroupingUpdates | None]()
        followers += self.groups.groupings if self.groups else []
        followers += [self.shared] if self.shared and s.is_free("shared_error") else []
        location_scale = self.population.location_scale_move() if s.problem.coupled else None
        parts = self.regression, location_scale, self.restating, self.groups
        return [CollapsedMove(*parts, each) for each in followers or [None] * (not self.curve)]

    def _make_sweep(self, outlier_probability: bool) -> None:
        s, problem = self.state, self.problem
        likelihood: LogLikelihood = log_likelihood.bind(s.record)
        if self.groups:
            likelihood = self.groups.divide(likelihood)
        fixed_effects = self.groups.steps_with_effects_fixed() if self.groups else []
        self._likelihood = with_steps(fixed_effects, likelihood)
        if self.selection:
            likelihood = self.selection.divide(likelihood)
        if self.curve and s.population_selected:
            likelihood = self.curve.divide(likelihood)
        collapsed = self._collapsed_moves()
        self.moves: list[LineMove] = [self.curve, *collapsed] if self.curve else [*collapsed]
        self.move, others = self.moves[0], [f for f in self.features if f is not self.curve]
        updates = ordered_updates(s, [*self.features, *collapsed], likelihood)
        self.sweep = Sweep(updates=updates, per_draw=1)
        # The move's position needs the components in the order that the labels have them.
        last: list[Action] = [u for f in (*self.moves, *others) for u in f.before_record()]
        described = self.apart.state if self.apart else s
        last.append(count_occupied.bind(described.allocations, described.components))
        recorded: Values = {name: self.values[name] for name in problem.free}
        recorded |= {f"position {k}": move.ellipse.position for k, move in enumerate(self.moves)}
        statistics = self.sweep.view("per_draw"), self.move.ellipse.view("evaluations_per_move")
        occupied = described.allocations.view("occupied")
        recorded.update(zip(STATISTICS, (*statistics, occupied), strict=True))
        if self.curve:
            recorded["quadrature_error"] = self.curve.reports.view("error")
            if outlier_probability and problem.outliers:
                recorded["outlier_probability"] = self.curve.reports.outlier_probability
        elif outlier_probability and problem.outliers:
            last += self.population.labels()
            probability = s.allocations.outlier_probability.reshape(-1)
            recorded["outlier_probability"] = probability[: s.points.n]
        ends = np.cumsum([0] + [view.size for view in recorded.values()]).tolist()
        self.layout: Layout = {
            name: (slice(*ends[i : i + 2]), view.shape)
            for i, (name, view) in enumerate(recorded.items())
        }
        self.sweep.before_record = last
        self.sweep.recorded = np.concatenate([addresses_of(view) for view in recorded.values()])
        self.sweep.draws = np.zeros((1, ends[-1]))
        self._advance = advance.bind(self.sweep)

    @property
    def columns(self) -> dict[str, slice]:
        return {name: columns for name, (columns, _) in self.layout.items()}

    def shift_columns(self, by: int) -> None:
        """Note that its row will follow so many columns of other chains."""
        for name, (columns, shape) in self.layout.items():
            self.layout[name] = slice(columns.start + by, columns.stop + by), shape

    def destinations(self, name: str, outputs: slice) -> list[Destination]:
        """Say where to write an input, which is these outputs of a formula, if it is kept."""
        role, numbers = name.removesuffix("_fixed"), np.arange(outputs.start, outputs.stop)
        views = self.values | (self.curve.means.inputs if self.curve else {})
        if role not in views:
            return []
        units = (np.broadcast_to(each, views[role].shape) for each in self._units.get(role, (0, 1)))
        parts = numbers, addresses_of(views[role]), *(each.astype(float).ravel() for each in units)
        kept = self.problem.setting(role, "fixed") if name != role else np.s_[:]
        return [Destination(*(part[kept] for part in parts))]

    def load(self, values: Mapping[str, np.ndarray]) -> None:
        """Set every parameter that the model has."""
        points, scaling = self.state.points, self.problem.scaling
        if "measured" in values:
            for j, column in enumerate(((values["measured"] - scaling.center) / scaling.scale).T):
                write_row(points.blocks, j, column)
        self._write(values, self._units)
        for feature in self.features:
            feature.loaded(values)
        if self.curve and self.groups:
            self.curve.weigh()

    @property
    def all_groups(self) -> list[GroupUpdates]:
        return [each for each in (self.groups, self.curve and self.curve.groups) if each]

    def _write(self, values: Mapping[str, np.ndarray], names: Collection[str]) -> None:
        points, scaling = self.state.points, self.problem.scaling
        # Free groups' values are measured from the data's centre, and not from their own mean.
        names = [name for name in names if name not in self.problem.spec.effects.plain_means]
        if points.m:
            slope = values.get("slope", 0 * scaling.slope_scale)
            pivot = scaling.x_center - self.regression.line.offset * scaling.x_scale
            values = {**values, "intercept": values.get("intercept", 0.0) + slope @ pivot}
        for name in names:
            if name in values:
                center, scale = self._units[name]
                self.values[name][...] = (values[name] - center) / scale

    def memory(self) -> list[np.ndarray]:
        """Return views of all that the next draws depend on."""
        views = memory_of([*self.sweep.updates, *self.sweep.before_record])
        return [*views, *self.values.values(), self.sweep.view("per_draw")]

    def split(self, rows: np.ndarray, names: Collection[str]) -> Values:
        return split(rows, self.layout, names)

    def disperse(self, names: Collection[str]) -> None:
        """Move these parameters away from the model's one starting point."""
        line, values, rng = self.regression.line, self.values, self.rng
        noise = 0.3 * np.sqrt(np.diag(line.scatter))
        free = np.zeros(line.coefficients.shape)
        free.flat[self.regression.prior.free] = 1.0
        if "intercept" in names:
            values["intercept"] += free[:, 0] * noise * rng.normal(size=len(noise))
        if "slope" in names and ("intercept" in names or "intercept" not in self.problem.free):
            reach = free[:, 1:] * noise[:, None] / np.hypot(1.0, line.offset)
            values["slope"] += reach * rng.normal(size=values["slope"].shape)
        if "population_mean" in names:
            widths = np.sqrt(np.diagonal(values["population_cov"], axis1=1, axis2=2))
            values["population_mean"] += 0.3 * widths * rng.normal(size=widths.shape)
        for name in ("scatter_cov", "population_cov", "group_cov"):
            if name in names:
                values[name] *= np.exp(rng.uniform(-1, 1))
        for groups in self.all_groups:
            groups.bring_up_to_date()
        if self.curve:
            self.curve.disperse(names, rng)

    def step(self, count: int = 1) -> np.ndarray:
        """Make draws, with no tuning. The next call overwrites the rows returned."""
        if count > len(self.sweep.draws):
            self.sweep.draws = np.zeros((count, len(self.sweep.recorded)))
        if failure := self._advance(count):
            raise RuntimeError(MESSAGES[int(failure)])
        return self.sweep.draws[:count]

    def draw_auxiliaries(self) -> None:
        for update in self._auxiliaries:
            update()

    @cached_property
    def _auxiliaries(self) -> list[Action]:
        return auxiliary_updates(self.features)

    def log_density_of_line(self, values: Mapping[str, np.ndarray]) -> float:
        """Set the coefficients, and return their log likelihood plus their non-hierarchical priors.

        It is conditional on the labels, which ``draw_auxiliaries`` must have drawn.
        """
        self._write(values, ("intercept", "slope"))
        count = self.state.components.count * self.state.line.n_kinds
        chances = self.selection.chances(0, count) if self.selection else 0.0
        return self._likelihood(0, count) - chances + self.regression.log_constant_prior()

    @cached_property
    def _posterior_terms(self) -> list[Action]:
        s, kept = self.state, int("cluster" in self.values)
        assert self.outliers is not None
        priors = self.move.log_prior(log_outlier_prior.bind(s.line, self.outliers.prior))
        return [*priors, marginal_log_likelihood.bind(s.record, kept)]

    def log_posterior(self) -> float:
        """Return the log posterior by which the modes that outliers make are compared.

        It leaves out a constant, and the prior of the population, which those modes share.
        """
        logp = sum(term() for term in self._posterior_terms)
        if self.selection is None:
            return logp
        return logp - self.selection.chances(0, len(self.selection.thresholds.chance))
