"""Groups and shared errors in figures: what they add to the points, and each group's own line.

Group g follows the mean relation plus its *offset*, height_g + slope_g (x - centre), and may have a
factor on its scatter. Shared errors turn a value t into the measurement
z = (t + shift) exp(log_gain).

In a `Grouping`, ``codes`` (n,) is each point's group. ``coefficients``, ``slopes`` and ``scatters``
list which of those vary between groups. ``once`` lists the covariates that are *measured once*: all
the points of a group have the same true value, and the same measurement of it.
"""

from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pymc_lrgs.fitted.drawing import POSITIVE, Drawing, Histogram, Subset, Wording
from pymc_lrgs.fitted.figures.adjustment import Adjustment
from pymc_lrgs.fitted.figures.panels import Panels
from pymc_lrgs.fitted.fit import batches, thinned
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.parts.effects.group_panels import draw_group_panels
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.new_groups import fitted_deviations, fitted_effects, group_draws
from pymc_lrgs.parts.effects.shared_basis import SharedBasis
from pymc_lrgs.parts.effects.shared_effects import shared_additions

if TYPE_CHECKING:
    from matplotlib.typing import ColorType

# More lines than this cannot be told apart in one panel. It was chosen by eye.
_MOST_STYLES = 8


def _name_of_offsets(groups: Grouping) -> str:
    """Name what varies, for an axis's title, as in "offsets and slopes by survey"."""
    assert groups.name is not None
    varying = []
    if groups.intercept_varies:
        varying.append("offsets")
    if groups.slopes:
        varying.append("slopes")
    return f"{' and '.join(varying)} by {protected(groups.name)}"


class EffectsDrawing(Drawing):
    # The values that each parameter can take. `plot_corner` keeps its contours within them.
    ranges: ClassVar = {
        "group_scatter": POSITIVE,
        "shared_size": POSITIVE,
        "intercept_spread": POSITIVE,
        "slope_spread": POSITIVE,
        "scatter_spread": POSITIVE,
    }

    @property
    def _differing_groups(self) -> Grouping | None:
        """The groups, if their relations or their scatters differ."""
        groups = self.spec.effects.groups
        return groups if groups and (groups.coefficients or groups.scatters) else None

    def _mean_shared_errors(self, shared: SharedBasis, most_draws: int) -> np.ndarray:
        """Give the posterior mean (n, d) of what shared errors add to the measurements.

        Since t = z exp(-log_gain) - shift, they add z - t = shift - z expm1(-log_gain).
        """
        parameters = self.fit.parameter_draws("shared_error", "shared_size")
        draws = list(batches(thinned(parameters, most_draws)))
        summed = np.zeros(self.table.values.shape)
        for draw in draws:  # each has a leading axis of length 1
            added = shared_additions(shared, self.spec.effects.groupings, draw, self.table.p)
            if added.shift is not None:
                summed += added.shift[0]
            if added.log_gain is not None:
                summed -= np.nan_to_num(self.table.values) * np.expm1(-added.log_gain[0])
        return summed / len(draws)

    def adjust(self, adjustment: Adjustment, most_draws: int) -> None:
        """Enter the posterior means that `plot_fit` and `plot_residuals` take out of each point.

        The groups' offsets are always entered. If the user wants effects ``subtracted``, the shared
        errors are too, and a covariate that is measured once is replaced by its fitted true value.
        """
        shared = self.spec.effects.shared
        if shared is not None and adjustment.subtracted:
            adjustment.add_shifts(self._mean_shared_errors(shared, most_draws), "shared errors")

        groups = self.spec.effects.groups
        if groups is None:
            return

        def mean_by_point(draws: np.ndarray | None) -> np.ndarray | float:
            return 0.0 if draws is None else draws.mean(axis=0)[groups.codes]

        if groups.coefficients:
            by_group = fitted_deviations(self.fit, most_draws)
            adjustment.add_offsets(
                height=mean_by_point(by_group.height),
                slope=mean_by_point(by_group.slope),
                name=_name_of_offsets(groups),
            )
        if groups.once and adjustment.subtracted:
            # The error of a covariate that is measured once is one that the group shares.
            true_values = fitted_effects(self.fit).true_once(group_draws(self.fit, most_draws))
            adjustment.replace_covariates(list(groups.once), true_values.mean(axis=0)[groups.codes])

    def _offset_at(self, of_group: Additions, x: np.ndarray) -> np.ndarray:
        """Give one group's (draw, k, m) offsets at (k, p) covariates."""
        return of_group.offset_at(x - self.spec.scaling.x_center)

    def subsets(self, most_draws: int) -> list[Subset]:
        """Give each group its own style and line in the plots, if they differ and are few."""
        groups = self._differing_groups
        if groups is None or groups.count > _MOST_STYLES:
            return []
        by_group = fitted_deviations(self.fit, most_draws)
        subsets = []
        for g, label in enumerate(groups.labels):
            of_group = by_group.at(np.array([g]))
            subset = Subset(
                label=protected(label),
                members=groups.codes == g,
                offset=partial(self._offset_at, of_group),
                scatter_factor=of_group.scatter,
            )
            subsets.append(subset)
        return subsets

    def reword(self, wording: Wording) -> Wording:
        """Make the legend say that the relation and the scatter are of an average group."""
        groups = self.spec.effects.groups
        if groups is None:
            return wording
        scatter = "mean scatter within a group" if groups.scatters else "scatter within a group"
        return Wording(relation="mean relation", scatter=scatter)

    def histogram(self, j: int, histogram: Histogram) -> Histogram:
        """Tell `plot_population` how to treat covariate j, if it is measured once.

        One point of each group is counted. Each replicate draws the whitened effects anew, so the
        histogram is compared with the distribution of groups, and not with the fitted groups.
        """
        groups = self.spec.effects.groups
        if groups is None or j not in groups.once:
            return histogram
        _, first_points = np.unique(groups.codes, return_index=True)
        return histogram._replace(
            # Covariate j has a fitted distribution even if the population of the other covariates
            # is flat, which is when ``population_draws`` is empty.
            is_shown=histogram.is_shown or not self.fit.population_draws(),
            points=tuple(first_points.tolist()),
            redrawn=("group_effect",),
            measured="measured, one for each group",
        )

    def draw_groups(
        self, ax: "Panels | None", color: "ColorType | None", most_draws: int
    ) -> np.ndarray:
        """Draw the panels of `plot_groups`, and give their axes."""
        groups = self._differing_groups
        if groups is None:
            raise ValueError(
                "idata: no offset, slope or scatter varies between groups. Fit with groups=."
            )
        return draw_group_panels(self.fit, groups, ax, color, most_draws)
