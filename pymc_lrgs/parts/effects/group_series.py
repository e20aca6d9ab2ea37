"""The values that a summary reports for groups: the spreads between them, and each one's values.

``series`` is a dict of (chain, draw) arrays, by labels such as ``group_slope[north, y, x]``.

- The *origin* is the (p,) value of x, in fit units, at which intercepts are reported.
- A group's *height* at some x is its mean response there. At the origin that is its intercept.
- A *spread* is a standard deviation between pooled groups.
- ``groups.slopes`` numbers the covariates whose slopes vary between groups, and ``groups.scatters``
  the responses whose scatter does.
- ``groups.coefficients`` lists the varying coefficients, in the order of their covariance
  ``group_cov``. (r, 0) is response r's height at the covariates' centre, and (r, 1 + j) its slope
  on covariate j.
- ``fit.variables`` names all the fitted covariates and responses. ``fit.table`` may have fewer, if
  the user has cut the result with xarray's ``sel``.
"""

import numpy as np

from pymc_lrgs.fitted.fit import Fit, Series
from pymc_lrgs.fitted.flags import may_be_zero
from pymc_lrgs.fitted.names import split_label
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.group_labels import read_group_label
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.new_groups import fitted_effects, group_draws

_SPREADS = ("intercept_spread", "slope_spread", "scatter_spread", "shared_size")
# A threshold on (10% quantile) / (1% quantile), by rule of thumb. The ratio is 10 if the density is
# flat down to zero, and near 1 if the density keeps well away from zero.
_RATIO_OF_LOW_QUANTILES = 2.5


def used_slopes(fit: Fit, series: Series) -> Series:
    """Leave out slopes that do not vary by group, and call a category's slope its offset.

    ``metadata.references`` has a key for each covariate that is a category's column of 0 and 1.
    """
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
    """Give response r's values at x = ``origin``, as (draw,) arrays by label.

    Those are the spread of the heights, if it depends on x, and with ``of_each_group`` every
    group's own values.
    """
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


def group_correlations(fit: Fit, r: int, origin: np.ndarray) -> Series:
    """Give the correlations between groups of response r's intercept there and its slopes."""
    groups = fit.spec.effects.groups
    if not (groups and groups.pooled and groups.slopes and groups.intercept_varies):
        return {}
    if not fit.complete:
        return {}
    correlations = fitted_effects(fit).correlations(fit.draws_of("group_cov"), r, origin)
    y = fit.table.responses[r]
    return {
        f"group_corr[{y}, {fit.table.covariates[j]}]": draws.reshape(fit.shape)
        for j, draws in zip(groups.slopes, correlations.T, strict=True)
    }


def _each_group_about(
    fit: Fit, groups: Grouping, r: int, origin: np.ndarray, values: Values, reported: Values
) -> Values:
    """Give each group's height, slopes and scatter at ``origin``, as (draw,) arrays by label.

    ``values`` holds the parameters' draws. ``reported`` holds the groups' values as they would be
    about a line, which is wrong for a curve. So a height or slope is computed afresh, as the
    relation's coefficient plus the group's deviation. A scatter that changes with x is multiplied
    by its factor at ``origin``.

    With c the covariates' centre, ``deviations.offset_at(x - c)`` is what each group adds to the
    mean response at x: its height's deviation at c, plus its slopes' deviations times (x - c).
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
    # A straight line gives no "slope" here, since its slopes are the same about every origin.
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

    `may_be_zero` asks if the median is far above a low quantile. With few groups a spread has a
    long upper tail, which raises its median even if it is clearly not zero. So the lower tail must
    also reach towards zero.
    """
    lowest, low = np.quantile(spread, [0.01, 0.1])
    return bool(lowest < low / _RATIO_OF_LOW_QUANTILES) and may_be_zero(spread)


def widths_that_may_be_zero(fit: Fit, series: Series) -> set[str]:
    """Give the labels of the spreads, shared sizes and groups' scatters that may be zero.

    Each is judged by its own draws, with one exception. If both intercepts and slopes vary, the
    intercepts' spread at an origin far from the data mostly reflects the slopes. So the spread of
    the heights at the covariates' centre decides:

    1. If that is clearly above zero, ``intercept_spread`` is not listed.
    2. If it may be zero, and so may every slope's spread, ``intercept_spread`` is listed.
    3. Otherwise the draws of ``intercept_spread`` decide after all.
    """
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
