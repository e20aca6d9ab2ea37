"""What all the updates of one chain share: the records, the target and the random numbers.

A chain is assembled by asking each part of the model for its updates, in the order of
``Spec.parts``. While that goes on, a part may add factors to the target and set the attributes
that are marked below. The points are *laid out*, or copied into blocks of eight, when they are
first used. The number of fields in a block cannot change after that.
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
from pymc_lrgs.mcmc.records.points import EffectFields, Points, lay_out_points
from pymc_lrgs.mcmc.records.state import State
from pymc_lrgs.mcmc.target import Target
from pymc_lrgs.mcmc.updates import Updates

_U = TypeVar("_U", bound=Updates)


class ChainState:
    """The arrays that a chain's kernels share, and the model that they describe.

    ``regression`` is the whole model. ``problem`` describes the points that the kernels hold, and
    is the same object except in two cases:

    1. Under a curve, the points are the true covariates, which the population treats as exact.
    2. If a covariate is measured once for many points, the points leave that covariate out.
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
        self.effect_fields = EffectFields()
        self.points_move = False  # some update changes the points' measured values
        # True if a component may lie where none of its points would be observed. The data then
        # hardly constrain that component, and the line mixes slowly.
        self.has_unobservable_components = False
        self.separate_population: ChainState | None = None  # set by ``split_off_population``
        self.shared: dict[str, Any] = {}  # memory that several parts use, by name

    def _pose(self, regression: Problem) -> None:
        """Adopt this model, and make a line and components of the sizes that it needs."""
        self.regression = regression
        self.problem = regression.of_points()
        self.line = new_line(self.problem)
        self.components = new_components(self.problem.most_components, self.problem.spec.table.p)

    def split_off_population(self) -> ChainState:
        """Return a new state for fitting the population, and give this state a flat population.

        The new state holds the covariates alone. This is for a population that cannot affect the
        relation, as when every covariate is exact.

        Only the first part may call this, since it replaces ``line`` and ``components``, to which
        another part's kernels might already be bound.
        """
        covariates = ChainState(self.regression.of_population(), self.generator, self.collapse)
        # The population takes the stream that was seeded first. Either order would be valid.
        covariates.rng, self.rng = self.rng, covariates.rng
        self._pose(self.regression.without_population())
        self.separate_population = covariates
        return covariates

    def reserve_fields(self, fields: EffectFields) -> None:
        """Make room in each point for what random effects add to it."""
        if "points" in vars(self) and fields != self.effect_fields:
            raise RuntimeError("The points have already been laid out.")
        self.effect_fields = fields

    @cached_property
    def points(self) -> Points:
        """The measurements. A point whose errors have several rows starts as its first row."""
        problem = self.problem
        rows = problem.likelihood.rows
        table = rows.table
        # The two tables are one object if each point is its own row. ``rows.first`` is (n + 1,):
        # the index of each point's first row, and then the number of rows.
        if table is not problem.spec.table:
            table = table.of_points(rows.first[:-1])
        return lay_out_points(table, problem.scaling, problem.flat, effects=self.effect_fields)

    @cached_property
    def allocations(self) -> Allocations:
        """Each point's label, and a copy of the points that is sorted by label."""
        return new_allocations(
            self.points,
            capacity=self.problem.most_components,
            n_scatter_components=self.line.n_scatter_components,
            limited=self.problem.spec.table.limits.any(axis=1),
        )

    @cached_property
    def record(self) -> State:
        """All that the points' density depends on, as one argument for the kernels."""
        return State(
            points=self.points,
            allocations=self.allocations,
            line=self.line,
            components=self.components,
        )

    @cached_property
    def moments(self) -> Moments:
        """Space for the sufficient statistics of the true values."""
        return new_moments(self.points, self.line, self.problem.most_components)

    @cached_property
    def whole_line(self) -> Line:
        """The line in all covariates, including any that are not measured at each point."""
        if self.problem is self.regression or not self.regression.relation.closed_form:
            return self.line
        line = new_line(self.regression)
        line.scatter = self.line.scatter
        return line

    @property
    def n_labels(self) -> int:
        return self.components.count * self.line.n_scatter_components

    def release(self) -> None:
        """Drop the objects that refer back to this state, so that its arrays are freed at once."""
        self.updates.clear()
        self.target.normalisers.clear()

    def is_free(self, name: str) -> bool:
        return name in self.problem.free

    def find(self, kind: type[_U]) -> _U | None:
        """Give the chain's updates of this class, if it has any."""
        return next((updates for updates in self.updates if isinstance(updates, kind)), None)

    def follow_line(self) -> list[Action]:
        """List the steps that recompute whatever depends on the line.

        A move that changes the line, but no random effect, runs them before each likelihood.
        """
        return [step for updates in self.updates for step in updates.follow_line()]

    def sort(self) -> list[Action]:
        """Return the update that sorts the points by label, unless they are used as they stand."""
        if self.allocations.blocks is self.points.blocks:
            return []
        return [sort_by_label.bind(self.allocations, self.points, self.components)]
