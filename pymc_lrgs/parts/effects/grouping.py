"""Divisions of the points into groups, and the shared errors that go by one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Grouping:
    """One division of the points, and what differs between its groups.

    Each group has an effect for each of ``coefficients``, ``scatters``, ``means`` and ``once``,
    in that order. A grouping that comes from a shared error has only means.
    """

    codes: np.ndarray  # (n,): each point's group
    labels: tuple[str, ...]
    name: str | None = None  # of the column, for the grouping that ``groups=`` gave
    coefficients: tuple[tuple[int, int], ...] = ()  # response, then 0 for its height or 1 + j
    scatters: tuple[int, ...] = ()  # the responses whose scatter varies
    means: tuple[int, ...] = ()  # the covariates of which each group has its own mean
    once: tuple[int, ...] = ()  # the covariates that have one true value in each group
    pooled: bool = True

    @property
    def count(self) -> int:
        return len(self.labels)

    @property
    def sizes(self) -> np.ndarray:
        """The number of points in each group."""
        return np.bincount(self.codes, minlength=self.count)

    @property
    def first_rows(self) -> np.ndarray:
        """Each group's first point. One that `rows` has left without any gets 0."""
        first, (present, rows) = np.zeros(self.count, int), np.unique(self.codes, return_index=True)
        first[present] = rows
        return first

    @property
    def parts(self) -> list[int]:
        """The numbers of a group's effects on the coefficients, scatters and covariates."""
        return [len(self.coefficients), len(self.scatters), len(self.means + self.once)]

    @property
    def intercept_varies(self) -> bool:
        return any(term == 0 for _, term in self.coefficients)

    @property
    def slopes(self) -> list[int]:
        """The covariates whose slopes vary."""
        return sorted({term - 1 for _, term in self.coefficients if term})

    def lies_within(self, other: "Grouping") -> bool:
        """Say whether each of its groups is part of one of the other's."""
        return bool((other.codes[self.first_rows][self.codes] == other.codes).all())

    def rows(self, index: np.ndarray | slice) -> "Grouping":
        return replace(self, codes=self.codes[index])

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        """Average (n, k) values over each group, leaving out NaN. A group with none gets NaN."""
        seen = ~np.isnan(values)
        sums, counts = np.zeros((2, self.count, values.shape[1]))
        np.add.at(sums, self.codes, np.where(seen, values, 0.0))
        np.add.at(counts, self.codes, seen)
        return sums / np.where(counts > 0, counts, np.nan)

    def range_of(self, values: np.ndarray) -> np.ndarray:
        """Give each group's largest less its least of (n, k) values, leaving out NaN."""
        most, least = np.full((2, self.count, values.shape[1]), np.nan)
        with np.errstate(invalid="ignore"):
            np.fmax.at(most, self.codes, values)
            np.fmin.at(least, self.codes, values)
        return np.nan_to_num(most - least)


def effect_places(groupings: Sequence[Grouping]) -> list[np.ndarray]:
    """Say where each grouping's (group, effect) values are in the variable ``group_effect``."""
    shapes = [(each.count, sum(each.parts)) for each in groupings]
    starts = np.cumsum([0, *(count * size for count, size in shapes)])
    return [np.arange(*starts[i : i + 2]).reshape(shape) for i, shape in enumerate(shapes)]


@dataclass(frozen=True, eq=False)
class ErrorByGroup:
    """A shared error with a mode for each group, which moves only that group's points."""

    grouping: int  # its place among the spec's
    modes: np.ndarray  # (group,): each one's place among all modes, or -1 if it has none
    shifts: np.ndarray  # (n, d), in the units of the fit
