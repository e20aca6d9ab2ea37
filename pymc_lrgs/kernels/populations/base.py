"""What every population gives the chain, and the two that have nothing of their own to draw."""

from typing import ClassVar

from ...simd.records import Action
from ..frame import Frame
from ..groups import sort_by_group
from ..labels import draw_groups, draw_plain_groups
from ..parts import Feature, Parts
from ..problem import Problem


class Population(Feature):
    """As it stands, components that something else moves. Subclasses add their own updates."""

    flat: ClassVar[bool] = False
    keeps_labels: ClassVar[bool] = False  # they are parameters, and not integrated out

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        own = parts.components
        self.values.update(
            population_weight=own.weights, population_mean=own.means, population_cov=own.covs
        )

    @staticmethod
    def capacity(problem: Problem) -> int:
        """The most components that there can be."""
        return problem.n_components

    @property
    def components_per_point(self) -> int:
        """How many a sweep weighs each point against, in effect. Tuning budgets by it."""
        return self.parts.components.count

    def frame(self) -> Frame | None:
        """For shifting and stretching the whole population, if all of it is free."""
        return None

    def sort(self) -> Action:
        return sort_by_group.bind(self.parts.groups, self.parts.points, self.parts.components)

    def labels(self) -> list[Action]:
        s = self.parts
        if s.components.count * s.line.n_widths == 1:
            return [] if s.groups.blocks is s.points.blocks else [self.sort()]
        shared = s.points, s.line, s.components
        if s.plain:
            return [draw_plain_groups.bind(s.rng, s.groups, *shared), self.sort()]
        return [draw_groups.bind(s.rng, s.groups, *shared), self.sort()]


class Flat(Population):
    """No population: one component, with no density of its own."""

    flat = True
