"""Which group parameters and effects one grouping has, and which fields of the points they go to.

A group's parameters phi are all the numbers that its likelihood depends on. Those that vary between
groups come first. Their order here is that of the rows of Lambda, in `linear_map`.

z is a group's whitened effects, and Lambda z is what they add to phi. The relation has m responses,
and each point has p covariates. A covariate that is *measured once* has one measurement and one
true value for a whole group. Such covariates are not counted in p.

The relation's *terms* number a response's coefficients other than its intercept. A line has one
term for each of the p covariates. A curve may have more, such as those of its higher powers. Here a
*height* is taken where the covariates are zero in standard units.

A *field* of a block is one stored quantity, with a number for each of its points. The fields that
take effects begin at ``points.height_field``, ``slope_field``, ``scatter_field``, ``origin_field``
(the true covariates' mean), ``width_field`` and ``shift_field`` (a shift of the measured x).
"""

from typing import Literal, NamedTuple

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.mcmc.records.points import EffectFields, Points
from pymc_lrgs.parts.effects.grouping import effect_indices
from pymc_lrgs.parts.effects.kernels.point_fields import Destination
from pymc_lrgs.spec import Spec

_TINY = 1e-300  # keeps a shared error that shifts nothing from dividing by zero


class GroupParameter(NamedTuple):
    """One entry of phi.

    kind              what it is                                       what ``number`` counts
    height            a response, where the covariates are zero
    slope             a coefficient of a response                      the relation's terms
    log_scatter       of a response
    covariate_mean    the mean of a true covariate                     each point's covariates
    once              the true value of a covariate measured once      those covariates
    log_width         of a true covariate                              each point's covariates
    x_slope           what a group adds to such a covariate's slope    each point's covariates
    amplitude         of a shared error                                the grouping's errors
    within_slope      that slope within components, over the width     each point's covariates
    between_slope     the rest of the population's slope               each point's covariates

    A true covariate's three slopes are on the exact covariate ``Layout.regressors[regressor]``.
    """

    kind: Literal[
        "height",
        "slope",
        "log_scatter",
        "covariate_mean",
        "once",
        "log_width",
        "x_slope",
        "amplitude",
        "within_slope",
        "between_slope",
    ]
    response: int = 0
    number: int = 0
    regressor: int = 0


class Layout:
    """One grouping's effects on the relation, on the covariates, or on both.

    ``number`` is the grouping's index in ``spec.effects.groupings``. ``on_relation`` includes the
    heights, slopes and scatters. ``on_covariates`` includes the covariates' means, widths and
    slopes, and those measured once. The amplitudes of its shared errors go with the relation.
    """

    def __init__(self, spec: Spec, number: int, on_relation: bool, on_covariates: bool) -> None:
        groupings = spec.effects.groupings
        self.grouping = grouping = groupings[number]
        self._on_covariates = on_covariates
        self._variables = spec.per_point_variables  # all but the covariates measured once

        self.p = spec.table.p - len(spec.effects.once)
        self.m = spec.table.m if on_relation else 0
        # What varies between groups, or nothing on a side of the model that is left out. Each
        # coefficient is (response, 0) for a height, or (response, 1 + j) for the slope on the
        # table's covariate j. ``scatters`` lists responses. ``means`` and ``once`` list the table's
        # covariates. ``_variables.index(j)`` renumbers j among each point's p covariates.
        self.coefficients = grouping.coefficients if on_relation else ()
        self.scatters = grouping.scatters if on_relation else ()
        self.means = grouping.means if on_covariates else ()
        self.once = grouping.once if on_covariates else ()
        self.widths = grouping.widths if on_covariates else ()
        # The exact covariates on which those have slopes, numbered among each point's covariates,
        # and their (n, regressor) deviations from the groups' means.
        self.regressors = [self._variables.index(k) for k in grouping.regressors if on_covariates]
        deviations = grouping.standard_regressors(spec.scaling.x_scale)
        self.regressor_deviations = deviations[:, : len(self.regressors)]
        self.n_predictors = len(grouping.predictors) if on_covariates else 0
        shared = spec.effects.shared
        errors_by_group = shared.by_group if shared and on_relation else ()
        self.errors = [error for error in errors_by_group if error.grouping == number]
        # ``group_mean_cov`` stacks a covariance for each grouping that has effects on covariates.
        # This is the index of this grouping's.
        self.cov_index = sum(earlier.effect_counts.covariates > 0 for earlier in groupings[:number])

        heights_and_slopes = self._heights_and_slopes()
        self.n_heights_and_slopes = len(heights_and_slopes)
        self.varying = [
            *heights_and_slopes,
            *(GroupParameter("log_scatter", response=r) for r in self.scatters),
            *(
                GroupParameter("covariate_mean", number=self._variables.index(j))
                for j in self.means
            ),
            *(GroupParameter("once", number=k) for k in range(len(self.once))),
            *(GroupParameter("log_width", number=self._variables.index(j)) for j in self.widths),
            *self._slopes_of_covariates("x_slope"),
            *(GroupParameter("amplitude", number=k) for k in range(len(self.errors))),
        ]
        self.recorded_index = self._recorded_index(spec, number, on_relation)

    def _heights_and_slopes(self) -> list[GroupParameter]:
        """List the heights and slopes that vary between groups.

        All heights are listed if any coefficient varies. Even lines that differ only in slope meet
        at zero in fit units, and so differ in height. A covariate measured once also moves its
        group's heights, by the slope times its true value.
        """
        parameters = []
        if self.coefficients or self.once:
            parameters += [GroupParameter("height", response=r) for r in range(self.m)]
        for response, term in self.coefficients:
            if term > 0:
                parameters.append(
                    GroupParameter("slope", response, self._variables.index(term - 1))
                )
        return parameters

    def _slopes_of_covariates(
        self, kind: Literal["x_slope", "within_slope", "between_slope"]
    ) -> list[GroupParameter]:
        """List a slope of each covariate that has widths, on each regressor."""
        return [
            GroupParameter(kind, number=self._variables.index(j), regressor=k)
            for j in self.widths
            for k in range(len(self.regressors))
        ]

    def _recorded_index(self, spec: Spec, number: int, on_relation: bool) -> np.ndarray:
        """Say where the (group, effect) values of z are in `EffectValues.recorded`.

        That array holds all groupings' effects, then all shared errors' amplitudes, then the
        ``predictor_means``, and last one spare entry. Those means end z, as effects that are fixed.
        ``effect_counts`` counts a group's effects of each kind. The first two are on the relation.
        ``error.modes`` gives each group's mode, or -1 if it has none.
        `effect_indices` gives each grouping's (group, effect) positions in that array.
        """
        indices = effect_indices(spec.effects.groupings)
        by_kind = 2 * [on_relation] + 3 * [self._on_covariates]
        is_included = np.repeat(by_kind, self.grouping.effect_counts)
        columns = [indices[number][:, is_included]]
        first_amplitude = sum(index.size for index in indices)
        for error in self.errors:
            # A group that has no mode gets the spare entry at the end.
            columns.append(np.where(error.modes < 0, -1, first_amplitude + error.modes))
        if self.n_predictors:
            shared = spec.effects.shared
            first_mean = first_amplitude + (len(shared.labels) if shared else 0)
            means = self.grouping.predictor_means
            columns.append(first_mean + np.arange(means.size).reshape(means.shape))
        return np.column_stack(columns).astype(np.int64)

    def group_parameters(self, n_terms: int) -> list[GroupParameter]:
        """List all of phi: those that vary, and then those that are the same in all groups."""
        candidates = [GroupParameter("height", response=r) for r in range(self.m)]
        candidates += [GroupParameter("slope", r, t) for r in range(self.m) for t in range(n_terms)]
        if self._on_covariates:
            candidates += [GroupParameter("covariate_mean", number=j) for j in range(self.p)]
            candidates += self._slopes_of_covariates("within_slope")
            candidates += self._slopes_of_covariates("between_slope")
        common = [parameter for parameter in candidates if parameter not in self.varying]
        return self.varying + common

    def error_shifts(self, scaling: Standardization) -> tuple[np.ndarray, np.ndarray]:
        """Give the shared errors' normalised (n, error, d) shifts, and the (error,) divisors.

        Each error's shifts, in standard units, are divided by their largest absolute value. An
        amplitude in phi is then the shift of the point that the error moves most, so it is on the
        same scale as the other group parameters.
        """
        shifts = np.zeros((len(self.grouping.codes), len(self.errors), len(self._variables)))
        for k, error in enumerate(self.errors):
            shifts[:, k] = (error.shifts / scaling.scale)[:, self._variables]
        largest = abs(shifts).max(axis=(0, 2), initial=_TINY)
        return shifts / largest[:, None], largest

    def destinations(
        self, points: Points, table_index: np.ndarray, error_shifts: np.ndarray
    ) -> list[Destination]:
        """Say which fields of these points each varying parameter is added to.

        ``table_index`` says which point of the table each of them stands for.
        """
        destinations = []
        for a, (kind, response, number, regressor) in enumerate(self.varying):
            if kind == "height":
                destinations.append(Destination(a, points.height_field + response))
            elif kind == "slope":
                destinations.append(Destination(a, points.slope_field + response * self.p + number))
            elif kind == "log_scatter":
                destinations.append(Destination(a, points.scatter_field + response))
            elif kind == "covariate_mean":
                destinations.append(Destination(a, points.origin_field + number))
            elif kind == "log_width":
                destinations.append(Destination(a, points.width_field + number))
            elif kind == "x_slope":
                deviations = self.regressor_deviations[table_index, regressor]
                destinations.append(Destination(a, points.origin_field + number, deviations))
            elif kind == "amplitude":
                shifts = error_shifts[:, number]
                for j in np.flatnonzero(shifts.any(axis=0)).tolist():
                    # To shift a measured response is the same as to raise its height.
                    field = (
                        points.shift_field + j if j < self.p else points.height_field + j - self.p
                    )
                    destinations.append(Destination(a, field, multipliers=shifts[table_index, j]))
        return destinations


def layouts_of(spec: Spec, on_relation: bool = True, on_covariates: bool = True) -> list[Layout]:
    """Lay out each grouping that has an effect on these sides of the model."""
    numbers = range(len(spec.effects.groupings))
    layouts = [Layout(spec, number, on_relation, on_covariates) for number in numbers]
    return [layout for layout in layouts if layout.varying]


def effect_fields(layouts: list[Layout], table: Table) -> EffectFields:
    """Count the fields that points need for these groupings."""
    if not layouts:
        return EffectFields()
    p = layouts[0].p
    m = layouts[0].m
    kinds = {parameter.kind for layout in layouts for parameter in layout.varying}
    is_shifted = np.zeros(len(table.names), bool)
    for layout in layouts:
        for error in layout.errors:
            is_shifted |= error.shifts.any(axis=0)
    return EffectFields(
        shift=p if is_shifted[: table.p].any() else 0,
        origin=p if "covariate_mean" in kinds else 0,
        height=m if "height" in kinds or is_shifted[table.p :].any() else 0,
        slope=m * p if "slope" in kinds else 0,
        scatter=m if "log_scatter" in kinds else 0,
        width=p if "log_width" in kinds else 0,
    )
