"""Divisions of the points into groups, and shared errors that are drawn anew for each group.

A grouping comes either from the argument ``groups=``, or from the ``by`` of a shared error. Six
kinds of quantity can differ between the groups of ``groups=``:

    coefficients   a response's mean at the covariates' centre (its "height"), or a slope
    scatters       a response's intrinsic scatter
    means          the mean of a true covariate
    once           a covariate that has one true value, and one measurement, in each group
    widths         the standard deviation of a true covariate
    x slopes       the slope of a true covariate on an exact one, within the group

A shared error's grouping has only means, and also widths and x slopes if it is the first grouping.
If its groups lie at different x, that must not be mistaken for their errors.

Each group has one whitened effect, a standard normal variable, for each quantity that differs. The
model's vector ``group_effect`` holds them all: grouping by grouping, then group by group, and
within a group in the order of the six kinds above.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np


class EffectCounts(NamedTuple):
    """The number of whitened effects of each kind that one group has, in their stored order."""

    coefficients: int
    scatters: int
    covariates: int  # the number of ``means`` plus the number of ``once``
    widths: int
    x_slopes: int


@dataclass(frozen=True, eq=False)
class Grouping:
    """One division of the points into groups, and the quantities that differ between them."""

    codes: np.ndarray  # (n,): each point's group
    labels: tuple[str, ...]  # each group's name
    name: str | None = None  # the column given as ``groups=``; None for a shared error's grouping
    # Pairs (response, term). Term 0 is the height, and term 1 + j is the slope on covariate j.
    coefficients: tuple[tuple[int, int], ...] = ()
    scatters: tuple[int, ...] = ()  # the responses whose scatter varies
    means: tuple[int, ...] = ()  # the covariates of which each group has its own mean
    once: tuple[int, ...] = ()  # the covariates that have one true value in each group
    # True: the groups' coefficients and scatters come from a distribution whose spread is fitted.
    # False ("free" groups): each group's have independent priors, which are fixed and wide.
    pooled: bool = True
    widths: tuple[int, ...] = ()  # the covariates of which each group has its own width
    # Pairs (j, k). The groups' means of covariate j, or its one true value, have a slope on their
    # means of the exact covariate k.
    mean_slopes: tuple[tuple[int, int], ...] = ()
    # (group, predictor): those means of the `predictors`, in fit units and less their average.
    predictor_means: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    # The exact covariates on which each covariate in ``widths`` has a slope in each group.
    regressors: tuple[int, ...] = ()
    # Those covariates in fit units: the (group, regressor) means, and the (n, regressor) deviations
    # from them.
    regressor_means: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    regressor_deviations: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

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
        """The index of each group's first point, or 0 for a group that has no points."""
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
            widths=len(self.widths),
            x_slopes=len(self.widths) * len(self.regressors),
        )

    @property
    def intercept_varies(self) -> bool:
        """Whether the height of any response differs between the groups."""
        return any(term == 0 for _, term in self.coefficients)

    @property
    def slopes(self) -> list[int]:
        """The covariates whose slopes vary."""
        return sorted({term - 1 for _, term in self.coefficients if term > 0})

    @property
    def predictors(self) -> list[int]:
        """The exact covariates that the groups' means of other covariates follow."""
        return sorted({k for _, k in self.mean_slopes})

    @property
    def mean_slope_places(self) -> np.ndarray:
        """Each mean slope's (2,) row among ``means`` and ``once``, and its `predictors` column."""
        rows = [*self.means, *self.once]
        predictors = self.predictors
        places = [(rows.index(j), predictors.index(k)) for j, k in self.mean_slopes]
        return np.array(places, np.int64).reshape(-1, 2)

    def standard_predictor_means(self, x_scale: np.ndarray) -> np.ndarray:
        """Give ``predictor_means`` in standard units, from the (p,) scales of the covariates."""
        return self.predictor_means / x_scale[self.predictors]

    def standard_regressors(self, x_scale: np.ndarray) -> np.ndarray:
        """Give ``regressor_deviations`` in standard units, or an (n, 0) array if it has none."""
        if not self.regressors:
            return np.zeros((len(self.codes), 0))
        return self.regressor_deviations / x_scale[list(self.regressors)]

    def lies_within(self, other: "Grouping") -> bool:
        """Say whether each group here lies wholly inside a single group of ``other``."""
        enclosing = other.codes[self.first_points]  # (group,): its first point's group in other
        return bool((enclosing[self.codes] == other.codes).all())

    def of_points(self, index: np.ndarray | slice) -> "Grouping":
        """Keep only these points, but all the groups."""
        deviations = self.regressor_deviations
        if self.regressors:
            deviations = deviations[index]
        return replace(self, codes=self.codes[index], regressor_deviations=deviations)

    def with_points(self, codes: np.ndarray, x: np.ndarray) -> "Grouping":
        """Give the same groups with other points, which have these (n, p) covariates in fit units.

        A regressor that is missing is taken to be at its group's mean.
        """
        if not self.regressors:
            return replace(self, codes=codes)
        deviations = x[:, list(self.regressors)] - self.regressor_means[codes]
        return replace(self, codes=codes, regressor_deviations=np.nan_to_num(deviations))

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        """Average (n, k) values over each group, leaving out NaN. A group with none gets NaN."""
        seen = ~np.isnan(values)
        sums = np.zeros((self.count, values.shape[1]))
        counts = np.zeros_like(sums)
        np.add.at(sums, self.codes, np.where(seen, values, 0.0))
        np.add.at(counts, self.codes, seen)
        return sums / np.where(counts > 0, counts, np.nan)

    def range_of(self, values: np.ndarray) -> np.ndarray:
        """Give max - min of (n, k) values in each group, ignoring NaN, or 0 if it has none."""
        largest = np.full((self.count, values.shape[1]), np.nan)
        least = largest.copy()
        with np.errstate(invalid="ignore"):
            np.fmax.at(largest, self.codes, values)
            np.fmin.at(least, self.codes, values)
        return np.nan_to_num(largest - least)


def effect_indices(groupings: Sequence[Grouping]) -> list[np.ndarray]:
    """Give, for each grouping, a (group, effect) array of indices into ``group_effect``."""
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
    """A shared error that is independent from group to group.

    Group g has one mode, with the amplitude a_g. Point i of that group is shifted by a_g shifts[i].
    """

    grouping: int  # an index into the model's list of groupings
    modes: np.ndarray  # (group,): the index of a_g among all amplitudes; -1 if g is not shifted
    shifts: np.ndarray  # (n, d), in the units of the fit
