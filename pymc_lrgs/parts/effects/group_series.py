"""The values that a summary reports for groups: the spreads between them, and each one's values."""

import numpy as np

from pymc_lrgs.fitted.fit import Fit, Series
from pymc_lrgs.fitted.flags import may_be_zero
from pymc_lrgs.fitted.names import split_label
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.group_labels import read_group_label
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.new_groups import fitted_effects, group_draws

_SPREADS = ("intercept_spread", "slope_spread", "scatter_spread", "shared_size")
# A rule of thumb for the 10% quantile over the 1% one. If the density is flat near zero, it is 10.
_RATIO_OF_LOW_QUANTILES = 2.5


def used_slopes(fit: Fit, series: Series) -> Series:
    """Leave out slopes that do not vary by group, and call a category's slope its offset."""
    groups = fit.spec.effects.groups
    if groups is None:
        return series
    table = fit.table
    varying = [fit.variables[j] for j in groups.slopes]
    no_spread = {
        f"slope_spread[{y}, {x}]"
        for y in table.responses
        for x in table.covariates
        if x not in varying
    }
    used = {}
    for label, draws in series.items():
        of_group = read_group_label(table, label)
        if of_group and of_group.name == "slope":
            covariate = of_group.variables[1]
            if covariate not in varying:
                continue
            if covariate in table.metadata.references:
                label = label.replace("group_slope", "group_offset", 1)
        if label not in no_spread:
            used[label] = draws
    return used


def series_of_each_group(fit: Fit) -> Series:
    """Give each group's values of whatever varies between groups."""
    groups = fit.spec.effects.groups
    if groups is None:
        return {}
    varies = {
        "group_intercept": groups.intercept_varies,
        "group_slope": bool(groups.slopes),
        "group_scatter": bool(groups.scatters),
    }
    names = [name for name in varies if varies[name]]
    lost = [name for name in names if name not in fit.posterior]
    if lost:
        raise ValueError(f"idata: {lost[0]} is not in the posterior. Sample without var_names.")
    return used_slopes(fit, fit.series(names))


def group_values_about(fit: Fit, r: int, origin: np.ndarray, of_each_group: bool) -> Values:
    """Give response r's spread of heights at x = ``origin``, and perhaps each group's values."""
    groups = fit.spec.effects.groups
    if groups is None:
        return {}
    # Parallel lines have the same spread at every x.
    spread_depends_on_x = bool(groups.slopes) and groups.pooled
    if not (spread_depends_on_x or of_each_group):
        return {}

    values = group_draws(fit)
    reported = fitted_effects(fit).reported(values, origin)
    by_label = {}
    if groups.slopes and "intercept_spread" in reported:
        y = fit.table.responses[r]
        by_label[f"intercept_spread[{y}]"] = reported["intercept_spread"][:, r]
    if of_each_group:
        by_label |= _each_group_about(fit, groups, r, origin, values, reported)
    return by_label


def _each_group_about(
    fit: Fit, groups: Grouping, r: int, origin: np.ndarray, values: Values, reported: Values
) -> Values:
    """Give each group's height, slopes and scatter at ``origin``.

    ``reported`` knows only lines. So each value is the relation's plus the group's deviation.
    """
    table = fit.table
    y = table.responses[r]
    of_mean = fit.relation.coefficients(values, origin)  # empty for a curve of the user's
    deviations = fitted_effects(fit).on_relation(values)
    by_group = {}  # (draw, group) arrays, by name and variables

    if "group_intercept" in reported:
        height = of_mean["intercept"][:, None] if "intercept" in of_mean else 0.0
        height = height + deviations.offset_at(origin - fit.spec.scaling.x_center)
        by_group["group_intercept", y] = height[..., r]
    if "slope" in of_mean:
        for j in groups.slopes:
            slope = of_mean["slope"][:, r, j, None] + deviations.slope[..., r, j]
            by_group["group_slope", f"{y}, {table.covariates[j]}"] = slope
    factor = fit.relation.scatter_factor(origin[None], values)
    if groups.scatters and factor is not None:
        by_group["group_scatter", y] = (reported["group_scatter"] * factor)[..., r]

    return {
        f"{name}[{group}, {variables}]": draws[:, g]
        for (name, variables), draws in by_group.items()
        for g, group in enumerate(groups.labels)
    }


def _spread_may_be_zero(spread: np.ndarray) -> bool:
    """Say whether the draws of a spread give only an upper limit on it.

    A few groups give a spread a long upper tail, which raises its median even if it is not zero.
    So its lower tail must also reach towards zero.
    """
    lowest, low = np.quantile(spread, [0.01, 0.1])
    return bool(lowest < low / _RATIO_OF_LOW_QUANTILES) and may_be_zero(spread)


def widths_that_may_be_zero(fit: Fit, series: Series) -> set[str]:
    """Give the labels of the spreads, shared sizes and groups' scatters that may be zero."""
    labels = set()
    for label, draws in series.items():
        name, _ = split_label(label)
        if name in _SPREADS and _spread_may_be_zero(draws):
            labels.add(label)
        if name == "group_scatter" and may_be_zero(draws):
            labels.add(label)

    groups = fit.spec.effects.groups
    if not (groups and groups.slopes and groups.intercept_varies and "group_cov" in fit.posterior):
        return labels
    # Far from the data, the spread of the heights is mostly that of the slopes. So it is judged at
    # the centre, where group_cov is stated, unless the slopes clearly differ.
    spreads = np.diagonal(fit.draws_of("group_cov"), axis1=1, axis2=2) ** 0.5  # (draw, coefficient)
    is_zero = {
        coefficient: _spread_may_be_zero(spreads[:, k])
        for k, coefficient in enumerate(groups.coefficients)
    }
    m = len({r for r, _ in groups.coefficients})  # as fitted, whatever ``sel`` has dropped
    for r, y in enumerate(fit.variables[-m:]):
        if not is_zero[r, 0]:
            labels.discard(f"intercept_spread[{y}]")
        elif all(is_zero[r, 1 + j] for j in groups.slopes):
            labels.add(f"intercept_spread[{y}]")
    return labels
