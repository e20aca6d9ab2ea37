"""Divisions of the points into groups, and the shared errors that go by one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np


class EffectCounts(NamedTuple):
    """How many whitened effects one group has on each thing, in the order in which they lie."""

    coefficients: int
    scatters: int
    covariates: int  # its ``means``, and then those that are measured ``once``


@dataclass(frozen=True, eq=False)
class Grouping:
    """One division of the points, and what differs between its groups.

    Each group has an effect for each of ``coefficients``, ``scatters``, ``means`` and ``once``,
    in that order. A grouping that comes from a shared error has only means.
    """

    codes: np.ndarray  # (n,): each point's group
    labels: tuple[str, ...]
    name: str | None = None  # of the column, for the grouping that ``groups=`` gave
    # Each is a response, and then 0 for its height or 1 + j for its slope on covariate j.
    coefficients: tuple[tuple[int, int], ...] = ()
    scatters: tuple[int, ...] = ()  # the responses whose scatter varies
    means: tuple[int, ...] = ()  # the covariates of which each group has its own mean
    once: tuple[int, ...] = ()  # the covariates that have one true value in each group
    pooled: bool = True

    @property
    def count(self) -> int:
        """The number of groups."""
        return len(self.labels)

    @property
    def sizes(self) -> np.ndarray:
        """The number of points in each group."""
        return np.bincount(self.codes, minlength=self.count)

    @property
    def first_points(self) -> np.ndarray:
        """Each group's first point. One that `of_points` has left without any gets 0."""
        present, points = np.unique(self.codes, return_index=True)
        first = np.zeros(self.count, int)
        first[present] = points
        return first

    @property
    def effect_counts(self) -> EffectCounts:
        return EffectCounts(
            coefficients=len(self.coefficients),
            scatters=len(self.scatters),
            covariates=len(self.means) + len(self.once),
        )

    @property
    def intercept_varies(self) -> bool:
        return any(term == 0 for _, term in self.coefficients)

    @property
    def slopes(self) -> list[int]:
        """The covariates whose slopes vary."""
        return sorted({term - 1 for _, term in self.coefficients if term > 0})

    def lies_within(self, other: "Grouping") -> bool:
        """Say whether each of its groups is part of one of the other's."""
        enclosing = other.codes[self.first_points]  # by group
        return bool((enclosing[self.codes] == other.codes).all())

    def of_points(self, index: np.ndarray | slice) -> "Grouping":
        """Keep only these points, but all the groups."""
        return replace(self, codes=self.codes[index])

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        """Average (n, k) values over each group, leaving out NaN. A group with none gets NaN."""
        seen = ~np.isnan(values)
        sums = np.zeros((self.count, values.shape[1]))
        counts = np.zeros_like(sums)
        np.add.at(sums, self.codes, np.where(seen, values, 0.0))
        np.add.at(counts, self.codes, seen)
        return sums / np.where(counts > 0, counts, np.nan)

    def range_of(self, values: np.ndarray) -> np.ndarray:
        """Give each group's largest less its least of (n, k) values, leaving out NaN."""
        largest = np.full((self.count, values.shape[1]), np.nan)
        least = largest.copy()
        with np.errstate(invalid="ignore"):
            np.fmax.at(largest, self.codes, values)
            np.fmin.at(least, self.codes, values)
        return np.nan_to_num(largest - least)


def effect_indices(groupings: Sequence[Grouping]) -> list[np.ndarray]:
    """Say where each grouping's (group, effect) values are in the variable ``group_effect``."""
    indices = []
    start = 0
    for grouping in groupings:
        per_group = sum(grouping.effect_counts)
        end = start + grouping.count * per_group
        indices.append(np.arange(start, end).reshape(grouping.count, per_group))
        start = end
    return indices


@dataclass(frozen=True, eq=False)
class ErrorByGroup:
    """A shared error with a mode for each group, which moves only that group's points."""

    grouping: int  # its number among the model's groupings
    modes: np.ndarray  # (group,): each one's index among all modes, or -1 if it has none
    shifts: np.ndarray  # (n, d), in the units of the fit
