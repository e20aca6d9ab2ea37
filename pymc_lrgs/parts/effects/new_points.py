"""The groups of the points of a prediction, which are either all new or all fitted ones.

``predict`` makes a `NewPoints` with `place_in_groups`, and then calls its methods in turn:

1. ``deviations`` gives how each point's relation differs from the mean relation.
2. ``population`` gives the distribution from which noisy true covariates are drawn, and
   ``set_group_covariates`` then overwrites those that the group determines.
3. ``mean_in_group`` gives the mean response to report.
4. ``keeps_given_value`` and ``described`` serve to write the output.

A covariate is *measured once* (``groups.once``) if it has one true value and one measurement for a
whole group. A group's *code* is its index in ``groups.labels``. ``spec.exact`` (k, p) marks the
covariates that were given without an error.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.inputs.messages import near_matches, refuse_rows
from pymc_lrgs.inputs.reader import Reader, column_names
from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.group_population import (
    group_mean_draws,
    population_in_groups,
    population_in_new_groups,
)
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.new_groups import draw_deviations, fitted_deviations, fitted_effects
from pymc_lrgs.spec import Spec

# Values this close are one measurement, given again. It allows for single precision.
_SAME_MEASUREMENT = 1e-6


class NewPoints:
    """k points, each of which is in a new group if the fit has groups. ``spec`` holds their x."""

    def __init__(self, fit: Fit, spec: Spec) -> None:
        self.fit = fit
        self.spec = spec

    def deviations(self, rng: np.random.Generator) -> Additions:
        """Give the (draw, k, ...) deviations of the points' relations from the mean one."""
        return draw_deviations(rng, self.fit, self.spec.table.n)

    def population(self, rng: np.random.Generator) -> tuple[Spec, Values]:
        """Give the model of the points' covariates, and the draws of its parameters."""
        return self.spec, population_in_new_groups(rng, self.fit)

    def set_group_covariates(self, x_true: np.ndarray) -> None:
        """Overwrite what a fitted group determines in ``x_true`` (draw, k, p). Here, nothing."""

    def keeps_given_value(self, x_true: np.ndarray) -> np.ndarray:
        """Mark the true covariates that are the values which the user gave."""
        return self.spec.exact

    def mean_in_group(
        self, mean: np.ndarray, x_true: np.ndarray, deviations: Additions
    ) -> np.ndarray:
        """Give the (draw, k, m) mean response. For a new group that is the mean relation's."""
        return mean

    def described(self, objects: str) -> str:
        """Complete the name of the points' population, such as "all objects"."""
        return objects


class PointsInFittedGroups(NewPoints):
    """k points, each of which is in a group of the fit."""

    def __init__(self, fit: Fit, spec: Spec, groups: Grouping, codes: np.ndarray) -> None:
        if spec.table.n != len(codes):  # one x with several groups: repeat it for each
            spec = spec.of_points(np.zeros_like(codes))
        with_new_points = groups.with_points(codes, spec.table.values[:, : spec.table.p])
        effects = replace(spec.effects, groupings=(with_new_points,))
        super().__init__(fit, replace(spec, effects=effects))
        self.groups = groups  # of the fitted points
        self.codes = codes  # (k,): the group of each new point

    def deviations(self, rng: np.random.Generator) -> Additions:
        """Give the posterior draws of the deviations of each point's group. Nothing is random."""
        return fitted_deviations(self.fit).at(self.codes)

    def population(self, rng: np.random.Generator) -> tuple[Spec, Values]:
        """Give the model of the covariates about their groups' fitted means, and its draws."""
        return population_in_groups(self.fit, self.spec)

    def set_group_covariates(self, x_true: np.ndarray) -> None:
        """Set each covariate that is measured once to its group's fitted true value.

        The group's measurement is in the fit already, and must not count twice. But if the user
        gave an exact value that differs from that measurement, it asks about another x, and is
        kept.
        """
        once = list(self.groups.once)
        if not once:
            return
        fitted = fitted_effects(self.fit).true_once(group_mean_draws(self.fit))[:, self.codes]
        measured = self.fit.table.values[self.groups.first_points[self.codes]][:, once]
        given = self.spec.table.values[:, once]
        is_measurement = np.isclose(given, measured, rtol=_SAME_MEASUREMENT, atol=0)
        is_other_value = self.spec.exact[:, once] & ~is_measurement
        x_true[..., once] = np.where(is_other_value, given, fitted)

    def keeps_given_value(self, x_true: np.ndarray) -> np.ndarray:
        """Mark the exact covariates, except where `set_group_covariates` has replaced one."""
        table = self.spec.table
        is_once = np.isin(np.arange(table.p), self.groups.once)
        replaced = is_once & (x_true != table.values)
        return self.spec.exact & ~replaced

    def mean_in_group(
        self, mean: np.ndarray, x_true: np.ndarray, deviations: Additions
    ) -> np.ndarray:
        """Add the group's height + slope (x - centre) to the mean relation's (draw, k, m)."""
        return mean + deviations.offset_at(x_true - self.fit.spec.scaling.x_center)

    def described(self, objects: str) -> str:
        return f"{objects} of the group"


def place_in_groups(fit: Fit, new: Spec, table: Any, group: Any) -> NewPoints:
    """Read ``group=`` of a prediction. ``table`` is the user's x, in which it may name a column."""
    groups = fit.spec.effects.groups
    if group is None:
        if groups and not groups.pooled:
            raise ValueError(
                "group: free groups (pooled=False) say nothing of a new one. Pass one that was "
                f"fitted, as in group={groups.labels[0]!r}, or fit with pooled=True."
            )
        return NewPoints(fit, new)
    if groups is None:
        raise ValueError("group: the fit has no groups=. Leave it out.")
    return PointsInFittedGroups(fit, new, groups, _read_codes(groups, table, group, new.table.n))


def _read_codes(groups: Grouping, table: Any, group: Any, k: int) -> np.ndarray:
    """Find the fitted group of each of k new points, or of each copy of a single point."""
    columns = column_names(table)
    if isinstance(group, str) and group in (columns or ()):
        group = table[group]
    # With the table, the reader can check that the labels line up with its rows.
    one_for_each_row = columns is not None and k > 1 and np.size(group) == k
    reader = Reader(table if one_for_each_row else None)
    if np.ndim(group) == 0:
        group = np.asanyarray(group)[None]

    codes, labels = reader.categories(group, "group")
    if not len(codes) or (k > 1 and len(codes) not in (1, k)):
        raise ValueError(f"group: has {len(codes)} labels for {k} points. Pass one, or one each.")
    remedy = "Predict for those points in a call without group=."
    refuse_rows(codes < 0, "group", "the label is missing", remedy)

    code_by_label = {label: code for code, label in enumerate(groups.labels)}
    fitted_codes = np.array([_fitted_code(groups, code_by_label, label) for label in labels])
    return np.resize(fitted_codes[codes], max(k, len(codes)))


def _fitted_code(groups: Grouping, code_by_label: dict[str, int], label: str) -> int:
    """Give the code of the fitted group that has this label, or raise."""
    # A row of a table of numbers turns 3 into 3.0.
    for spelling in (label, label.removesuffix(".0"), f"{label}.0"):
        if spelling in code_by_label:
            return code_by_label[spelling]
    message = f"group: there is no {label!r} in the fit. {near_matches(label, list(groups.labels))}"
    if groups.pooled:
        message += " For a new group, leave group out."
    raise ValueError(message)
