"""The parts of a chain that groups act on: a line, or the population beneath a curve."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table, exact_table
from pymc_lrgs.jit.pointers import out_of_blocks
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.line import Components, Line, new_components, new_line
from pymc_lrgs.mcmc.records.points import EffectRows
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.effects.kernels.information import Linearisation
from pymc_lrgs.parts.effects.kernels.tables import GroupedPoints
from pymc_lrgs.parts.errors.rows import ErrorMixture
from pymc_lrgs.parts.selection.density import passing_points


@dataclass
class Setting:
    """The relation and the points that some groupings' effects belong to."""

    line: Line  # whose coefficients the totals follow
    mean_line: Line  # the same, with any covariates that are measured once
    components: Components
    linearise: Linearisation
    measurements: Callable[[], Table]  # gives the real points, with rough normal errors
    scaling: Standardization  # of those
    table: GroupedPoints  # the real points
    made_up: list[GroupedPoints] = field(default_factory=list)  # those of the chance of selection
    once: GroupedPoints | None = None  # a point for each group
    sorted: GroupedPoints | None = None  # the copy of the real points that is sorted by label
    points_move: bool = False  # other updates change the real points' values
    reweigh: list[Action] = field(default_factory=list)  # redoes what is kept of the likelihood


def row_by_row(problem: Problem) -> Problem:
    """Give the problem that the points see, which lacks any covariates that are measured once."""
    if not problem.spec.effects.once:
        return problem
    kept = problem.spec.per_point_variables
    coupled = tuple(kept.index(j) for j in problem.coupled if j in kept)
    return replace(problem, spec=problem.spec.per_point, coupled=coupled)


def _selection_tables(state: ChainState) -> list[GroupedPoints]:
    """Make up the points whose likelihoods give the chance of selection, as in the graph."""
    spec, scaling, rows = state.problem.spec, state.problem.scaling, state.effect_rows
    if spec.selection is None:
        return []
    passing = passing_points(spec)
    if not state.population_selected:
        alone = new_components(1, spec.table.p)
        return [GroupedPoints.of_mixture(passing, scaling, rows, state.line, alone, True, -1.0)]
    given = ErrorMixture.of_normal(spec.table.only(spec.table.detections_of(spec.given)))
    parts = [(passing, -1.0), (given, 1.0)][: 1 + bool(spec.given)]
    own = scaling, rows, state.line, state.components
    return [GroupedPoints.of_mixture(mixture, *own, False, power) for mixture, power in parts]


def _once_table(problem: Problem) -> GroupedPoints | None:
    """Make a point of each group's one measurement. Its true value is the origin."""
    if not (once := problem.spec.effects.once):
        return None
    scaling, count = problem.scaling.of(once), len(once)
    own = Problem(problem.spec.group_by_group, "given", 1, False)
    rows, components = EffectRows(origin=count), new_components(1, count)
    return GroupedPoints.of_mixture(
        own.likelihood.error_mixture, scaling, rows, new_line(own), components
    )


def line_setting(
    state: ChainState, problem: Problem, mean_line: Line, points_move: bool
) -> Setting:
    """Describe a line, or the population alone if the ``state`` holds a curve's true covariates."""
    points, line, own = state.points, state.line, state.problem

    def linearise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = len(x), line.m, line.p
        return np.broadcast_to(x[:, None], shape), np.broadcast_to(line.coefficients[:, 1:], shape)

    def measurements() -> Table:
        if problem.relation.linear:
            return own.spec.table
        x = out_of_blocks(points.blocks[:, : points.p], points.n)
        return exact_table(
            own.scaling.x_center + own.scaling.x_scale * x, own.spec.table.covariates
        )

    table = GroupedPoints.about_line(state.record, np.arange(points.n), np.zeros(points.n))
    copy = GroupedPoints.given_labels(state.record)
    parts = line, mean_line, state.components, linearise, measurements, own.scaling, table
    return Setting(*parts, _selection_tables(state), _once_table(problem), copy, points_move)
