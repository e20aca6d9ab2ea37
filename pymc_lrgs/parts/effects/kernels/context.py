"""The parts of a chain that groups act on: a line, or the population beneath a curve."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table, exact_table
from pymc_lrgs.jit.pointers import out_of_blocks
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.line import Components, Line, new_components, new_line
from pymc_lrgs.mcmc.records.points import EffectRows
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.effects.kernels.information import Linearisation


@dataclass
class EffectContext:
    """The relation and the points that some groupings' effects belong to."""

    line: Line  # whose coefficients the totals follow
    mean_line: Line  # the same, with any covariates that are measured once
    components: Components
    linearise: Linearisation
    measurements: Callable[[], Table]  # gives the real points, with rough normal errors
    scaling: Standardization  # of those
    table: PointSet  # the real points
    once: PointSet | None = None  # a point for each group
    sorted: PointSet | None = None  # the copy of the real points that is sorted by label
    state: ChainState | None = None  # if the real points are its own
    reweigh: list[Action] = field(default_factory=list)  # redoes what is kept of the likelihood

    @property
    def censored(self) -> list[PointSet]:
        """The points of the target's normalisers, which have their groups' effects too."""
        normalisers = self.state.target.normalisers if self.state else []
        return [points for normaliser in normalisers for points in normaliser.point_sets]

    @property
    def points_move(self) -> bool:
        """Whether other updates change the real points' values."""
        return self.state is not None and self.state.points_move


def _once_table(problem: Problem) -> PointSet | None:
    """Make a point of each group's one measurement. Its true value is the origin."""
    if not (once := problem.spec.effects.once):
        return None
    scaling, count = problem.scaling.of(once), len(once)
    own = Problem(problem.spec.effects.measured_once(problem.spec), ignores_population=True)
    rows, components = EffectRows(origin=count), new_components(1, count)
    return PointSet.of_rows(own.likelihood.rows, scaling, rows, new_line(own), components)


def line_context(state: ChainState) -> EffectContext:
    """Describe a line, or the population alone if the ``state`` holds a curve's true covariates."""
    points, line, own = state.points, state.line, state.problem
    problem = state.regression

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

    return EffectContext(
        line=line,
        mean_line=state.whole_line,
        components=state.components,
        linearise=linearise,
        measurements=measurements,
        scaling=own.scaling,
        table=PointSet.about_line(state.record, np.arange(points.n), np.zeros(points.n)),
        once=_once_table(problem),
        sorted=PointSet.given_labels(state.record),
        state=state,
    )
