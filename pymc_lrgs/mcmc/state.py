"""What all the updates of one chain share: the records, the target and the random numbers.

A chain is assembled by asking each part of the model for its updates, in the order of
``Spec.parts``. While that goes on, a part may add factors to the target and set the attributes
that are marked below. The points are laid out when they are first used.
"""

from __future__ import annotations

import weakref
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pymc_lrgs.jit.random import stream
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.true_values import Moments, new_moments
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.allocations import Allocations, new_allocations, sort_by_label
from pymc_lrgs.mcmc.records.line import Line, new_components, new_line
from pymc_lrgs.mcmc.records.points import EffectRows, Points, lay_out_points
from pymc_lrgs.mcmc.records.state import State
from pymc_lrgs.mcmc.target import Target
from pymc_lrgs.mcmc.updates import Updates

_U = TypeVar("_U", bound=Updates)


class ChainState:
    """``regression`` is the problem as it was posed, and ``problem`` is that of the points.

    They differ beneath a curve, or if a covariate is measured once for many points. See
    ``Problem.of_points``.
    """

    def __init__(self, regression: Problem, rng: np.random.Generator, collapse: bool) -> None:
        """``collapse`` asks for moves with the true values integrated out."""
        self.generator = rng  # for draws that are made in Python
        self.rng = stream(rng)  # for those in kernels
        self.collapse = collapse
        self._pose(regression)
        state = weakref.proxy(self)  # so that the two do not keep each other in memory
        self.target = Target(lambda: state.record)
        self.updates: list[Updates] = []  # those of the parts that have been asked so far

        # The parts may set these.
        self.effect_rows = EffectRows()
        self.points_move = False  # some update changes the points' measured values
        # Components may lie where no point could be seen. The line follows them, slowly.
        self.has_unobservable_components = False
        self.separate_population: ChainState | None = None  # set by ``split_off_population``
        self.shared: dict[str, Any] = {}  # memory that several parts use, by name

    def _pose(self, regression: Problem) -> None:
        self.regression = regression
        self.problem = regression.of_points()
        self.line = new_line(self.problem)
        self.components = new_components(self.problem.most_components, self.problem.spec.table.p)

    def split_off_population(self) -> ChainState:
        """Go on as under a flat population, and give a state in which to fit the real one.

        Only the first part may ask for this.
        """
        covariates = ChainState(self.regression.of_population(), self.generator, self.collapse)
        # The population comes first, and so takes the stream that was seeded first.
        covariates.rng, self.rng = self.rng, covariates.rng
        self._pose(self.regression.without_population())
        self.separate_population = covariates
        return covariates

    def reserve_rows(self, rows: EffectRows) -> None:
        """Make room in each point for what random effects add to it."""
        if "points" in vars(self) and rows != self.effect_rows:
            raise RuntimeError("The points have already been laid out.")
        self.effect_rows = rows

    @cached_property
    def points(self) -> Points:
        """The measurements. A point whose errors have several rows begins with the first."""
        problem = self.problem
        rows = problem.likelihood.rows
        table = rows.table
        if table is not problem.spec.table:
            table = table.of_points(rows.first[:-1])
        return lay_out_points(table, problem.scaling, problem.flat, effects=self.effect_rows)

    @cached_property
    def allocations(self) -> Allocations:
        return new_allocations(
            self.points,
            capacity=self.problem.most_components,
            n_scatter_components=self.line.n_scatter_components,
            limited=self.problem.spec.table.limits.any(axis=1),
        )

    @cached_property
    def record(self) -> State:
        return State(
            points=self.points,
            allocations=self.allocations,
            line=self.line,
            components=self.components,
        )

    @cached_property
    def moments(self) -> Moments:
        return new_moments(self.points, self.problem.most_components)

    @cached_property
    def whole_line(self) -> Line:
        """The line in all covariates, including any that are not measured at each point."""
        if self.problem is self.regression or not self.regression.relation.linear:
            return self.line
        line = new_line(self.regression)
        line.scatter = self.line.scatter
        return line

    @property
    def n_labels(self) -> int:
        return self.components.count * self.line.n_scatter_components

    def release(self) -> None:
        """Let go of the updates, which refer back to it, so that its arrays are freed at once."""
        self.updates.clear()
        self.target.normalisers.clear()

    def is_free(self, name: str) -> bool:
        return name in self.problem.free

    def find(self, kind: type[_U]) -> _U | None:
        """Give the chain's updates of this class, if it has any."""
        return next((updates for updates in self.updates if isinstance(updates, kind)), None)

    def follow_line(self) -> list[Action]:
        """List what must precede the likelihood, when the line has moved and no effect has."""
        return [step for updates in self.updates for step in updates.follow_line()]

    def sort(self) -> list[Action]:
        """Return the update that sorts the points by label, unless they are used as they stand."""
        if self.allocations.blocks is self.points.blocks:
            return []
        return [sort_by_label.bind(self.allocations, self.points, self.components)]
