"""What groups and shared errors contribute to summaries, true values and predictions.

The functions of ``results/`` call the methods below. ``series`` is a dict of (chain, draw) arrays
by label, with one for each row of a summary. The *mean relation* is the one about which the groups
vary. This part's rows are:

- ``intercept_spread[y]``, ``slope_spread[y, x]`` and ``scatter_spread[y]``: the standard deviations
  between pooled groups of the intercept, the slope and ln scatter.
- ``group_corr[y, x]``: the correlation between pooled groups of the intercept and the slope on x.
- ``group_intercept[g, y]``, ``group_slope[g, y, x]`` and ``group_scatter[g, y]``: the values of
  group g. They are *details*, which a summary has only on request. The slope on a category's column
  of 0 and 1 is called an *offset*, as in ``group_offset[g, y, x]``.
- ``shared_size[...]``: the fitted standard deviation of a shared error.

``effects.groups`` is the grouping of ``groups=``, or None. Its ``coefficients``, ``slopes`` and
``scatters`` list what varies between groups, and its ``name`` is the user's column.
"""

from collections.abc import Collection
from types import MappingProxyType
from typing import Any

import numpy as np

from pymc_lrgs.fitted.fit import Series
from pymc_lrgs.fitted.flags import BIASED, BOUNDED
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.fitted.names import (
    filled_titles,
    label_unit,
    labels_of_response,
    split_label,
    title,
    titles_from_parts,
    variables_in,
)
from pymc_lrgs.fitted.report import Report
from pymc_lrgs.fitted.reported import reference_notes
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.group_labels import (
    GroupLabel,
    SizeLabel,
    read_group_label,
    read_size_label,
)
from pymc_lrgs.parts.effects.group_population import population_over_groups
from pymc_lrgs.parts.effects.group_series import (
    group_correlations,
    group_values_about,
    series_of_each_group,
    used_slopes,
    widths_that_may_be_zero,
)
from pymc_lrgs.parts.effects.new_groups import scatter_over_groups
from pymc_lrgs.parts.effects.new_points import NewPoints, place_in_groups
from pymc_lrgs.parts.effects.shared_population import flattened_slopes, widened_by_modes
from pymc_lrgs.parts.effects.small_groups import biased_labels
from pymc_lrgs.spec import Spec

# Templates for the titles in a paper's table. {y} is the response, and {x} or {b} is the covariate.
# A brief title may drop a phrase in square brackets.
_TITLES = {
    "intercept_spread": "Spread of intercepts[ of {y}]",
    "slope_spread": "Spread of slopes[ of {y}][ on {x}]",
    "scatter_spread": "Spread of ln scatter[ of {y}]",
    "group_corr": "Correlation of intercepts[ of {y}] and slopes[ on {x}]",
}
_OF_LN_SCATTER = "of ln scatter"


class EffectsReport(Report):
    """The spreads between groups, each group's relation, and the sizes of shared errors."""

    title_forms = MappingProxyType(_TITLES)
    detail_names = ("group_intercept", "group_slope", "group_offset", "group_scatter")

    def _group_label(self, label: str) -> GroupLabel | None:
        return read_group_label(self.table, label) if self.spec.effects.groups else None

    def _size_label(self, label: str) -> SizeLabel | None:
        return read_size_label(self.table, self.spec.effects.shared, label)

    # Which series a summary has.

    def internal_names(self) -> set[str]:
        """Name the variables that the package added, lest a summary list them as the user's."""
        if self.spec.effects.groups is None:
            return set()
        return {"group_intercept", "group_slope", "group_scatter"}

    def as_reported(self, series: Series) -> Series:
        """Give ``series`` without the groups' slopes and slope spreads that do not vary."""
        return used_slopes(self.fit, series)

    def extra_series(self, details: bool) -> Series:
        """Give each group's own values, if the user asked for those ``details``."""
        return series_of_each_group(self.fit) if details else {}

    def draws_about(self, r: int, origin: np.ndarray, details: bool) -> Values:
        """Give the (draw,) values, by label, of response r with x measured from ``origin`` (p,)."""
        return group_values_about(self.fit, r, origin, of_each_group=details)

    def finish_series(
        self, series: Series, taken_at: dict[str, np.ndarray], r: int, origin: np.ndarray
    ) -> None:
        """Add the groups' correlations, which hold at the intercept's x."""
        correlations = group_correlations(self.fit, r, origin)
        series |= correlations
        taken_at |= dict.fromkeys(correlations, origin)

    # What is said of each.

    def flags(self, series: Series) -> dict[str, set[str]]:
        """Give the labels to flag as upper limits, and those of whose bias ``model`` warned."""
        biased = biased_labels(self.spec, series)
        for response, _ in flattened_slopes(self.spec):
            biased |= labels_of_response(self.table, series, self.table.names[response])
        return {BOUNDED: widths_that_may_be_zero(self.fit, series), BIASED: biased}

    def notes(self, label: str) -> list[str]:
        """List the remarks for a row's ``note``, such as the column by which a spread is taken."""
        effects = self.spec.effects
        groups = effects.groups
        if groups is None:
            return []
        if of_group := self._group_label(label):
            # What holds for the mean relation's value holds for each group's.
            mean_label = of_group.of_mean_relation
            of_scatter = self.spec.scatter.report(self.fit).notes(mean_label)
            return reference_notes(self.table, mean_label) + of_scatter
        name, _ = split_label(label)
        if name == "scatter_spread":
            return [_OF_LN_SCATTER, f"by {groups.name}"]
        if name in ("intercept_spread", "slope_spread", "group_corr"):
            return [f"by {groups.name}"]
        parameter = "slope" if name == "offset" else name
        # For free groups, the "mean relation" is only the unweighted mean of the groups' values.
        # ``plain_means`` names which of "intercept", "slope" and "scatter" vary in such groups.
        if parameter in effects.plain_means:
            return [f"mean of {groups.count} groups"]
        return []

    def note_markup(self) -> dict[str, str]:
        """Map phrases of those notes to what a LaTeX table prints in their place."""
        markup = {f"{_OF_LN_SCATTER}, ": ""}  # the title says that
        if groups := self.spec.effects.groups:
            markup[f"by {groups.name}"] = f"by {protected(groups.name)}"
        return markup

    def titles(self, label: str, labels: Collection[str], brief: bool) -> list[str]:
        """List what a paper may call ``label``, with the most exact title first.

        ``labels`` are all the summary's rows. A ``brief`` title does not name the only response or
        the only covariate.
        """
        if size := self._size_label(label):
            return [f"Size of shared error in {size.title(self.table)}"]
        of_group = self._group_label(label)
        if of_group and of_group.group:
            return self._titles_in_group(of_group, labels, brief)
        if form := self._exact_form(label):
            return filled_titles(self.table, [form], label, labels, brief)
        return super().titles(label, labels, brief)

    def _exact_form(self, label: str) -> str | None:
        """Give the template for a spread of categories' offsets, or for a scatter within groups."""
        name, _ = split_label(label)
        groups = self.spec.effects.groups
        if name in ("slope_spread", "group_corr"):
            variables = variables_in(self.table, label)
            # The last variable is the covariate. ``references`` is keyed by categories' columns.
            if variables and variables[-1] in self.table.metadata.references:
                if name == "group_corr":
                    return "Correlation of intercepts[ of {y}] and offsets for {b}"
                return "Spread of offsets[ of {y}] for {b}"
        if name == "scatter" and groups and (groups.coefficients or groups.scatters):
            if groups.scatters and groups.pooled:
                return "Mean intrinsic scatter[ of {y}] within groups"
            return "Intrinsic scatter[ of {y}] within groups"
        return None

    def _titles_in_group(
        self, label: GroupLabel, labels: Collection[str], brief: bool
    ) -> list[str]:
        """Put a group's name before the titles of the mean relation's value."""
        groups = self.spec.effects.groups
        assert groups is not None
        heading = protected(label.group)
        if not any(character.isalpha() for character in label.group):
            heading = f"{protected(groups.name)} {heading}"  # a number alone says too little

        titles = titles_from_parts(self.fit, label.of_mean_relation, labels, brief)
        titles = [text[0].lower() + text[1:] for text in titles]
        if label.name == "scatter":
            titles = titles[-1:]  # the most general, since the others say "within groups"
        elif label.of_mean_relation not in labels:
            # A curve of the user's has no intercept or slope, and the groups add theirs to it.
            titles = [f"added {text}" for text in titles]
        return [f"{heading}: {text}" for text in titles]

    def index_title(self, label: str) -> str | None:
        """Give the text in the brackets of one of this part's labels, with variables' titles."""
        if size := self._size_label(label):
            return size.title(self.table)
        if of_group := self._group_label(label):
            titles = [title(self.table, variable) for variable in of_group.variables]
            if of_group.group:
                titles.insert(0, protected(of_group.group))
            return ", ".join(titles)
        return None

    def unit(self, label: str, tex: bool) -> str | None:
        """Give a row's unit. A group's value, or a spread, has the mean relation's unit."""
        if size := self._size_label(label):
            return size.unit(self.table, tex)
        if of_group := self._group_label(label):
            return label_unit(self.fit, of_group.of_mean_relation, tex)
        name, index = split_label(label)
        if self.spec.effects.groups and name in ("intercept_spread", "slope_spread"):
            return label_unit(self.fit, f"{name.removesuffix('_spread')}[{index}]", tex)
        return None

    # The joint distribution of all true variables, over all possible groups.

    def why_no_line(self) -> str | None:
        """Refuse free groups, where an analysis needs one line. The caller puts its name first."""
        groups = self.spec.effects.groups
        if groups is None or groups.pooled:
            return None
        return (
            "needs one population of all points, and free groups (pooled=False) have none. Fit "
            "with pooled=True, or fit each group alone."
        )

    def add_to_covariates(self, mixture: Values) -> Values:
        """Turn draws of the covariates' mixture into one with their moments over all groups."""
        return population_over_groups(self.fit, widened_by_modes(self.fit, mixture))

    def add_to_scatter(self, cov: np.ndarray, x_mean: np.ndarray, x_cov: np.ndarray) -> np.ndarray:
        """Turn the (draw, m, m) scatter within a group into that about the mean line.

        ``x_mean`` and ``x_cov`` are the moments of the true covariates.
        """
        return scatter_over_groups(self.fit, cov, x_mean, x_cov)

    def scatter_needs_covariates(self) -> bool:
        """Say whether `add_to_scatter` depends on those moments, as it does if slopes vary."""
        groups = self.spec.effects.groups
        return groups is not None and bool(groups.slopes)

    # Single points.

    def point_coordinates(self, points: Spec) -> dict[str, np.ndarray]:
        """Give the (n,) name of each point's group, as a coordinate for its true values."""
        groups = points.effects.groups
        return {"group": np.array(groups.labels)[groups.codes]} if groups else {}

    def new_points(self, new: Spec, table: Any, group: Any) -> NewPoints:
        """Put the points of a prediction in the groups that ``group=`` names, or in new ones.

        ``new`` holds the points' covariates. ``table`` is the user's x, of which ``group`` may name
        a column.
        """
        return place_in_groups(self.fit, new, table, group)
