"""Tuning: expand each group's log likelihood about its present parameters, phi_now.

    log l(phi) ~ constant + s' phi - phi' H phi / 2,      s = gradient(phi_now) + H phi_now.

H is the rough Fisher information of `information`. The gradient is that of the exact likelihood, by
central differences, so the expansion has the right slope at phi_now even if H is wrong.

phi = beta + b is the vector of all that a group's likelihood l depends on. The *fixed part* beta is
common to all groups. The *random part* b is the group's own, and covers only the first entries of
phi, which are called *varying*. Only those entries' rows of s and H are needed.

Each entry of phi is a `GroupParameter`, whose ``number`` says which covariate or which shared error
it belongs to. The kind "once" is the true value of a covariate that has one measurement for the
whole group. ``set_likelihoods()`` sets each group's log l from its b.
"""

from collections.abc import Callable

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.jit.pointers import into_blocks
from pymc_lrgs.jit.records import Action
from pymc_lrgs.parts.effects.kernels.grouping import GroupingState
from pymc_lrgs.parts.effects.kernels.information import PointEffects, PointInformation

# A finite difference's step is this times 1 / sqrt(1 + H_aa), the scale on which log l varies. A
# much larger step would add truncation error, and a much smaller one rounding error.
_RELATIVE_STEP = 1e-3
# A second difference takes a longer step, in the same unit, since it suffers more from rounding.
_CURVATURE_STEP = 0.5
# The information in a limit, as a share of a detection's. A limit at the expected value has 2 / pi.
_TYPICAL_LIMIT_WEIGHT = 0.4
_LEAST_LIMIT_WEIGHT = 1e-4


def point_effects(groupings: list[GroupingState]) -> PointEffects:
    """Add up, over the groupings, the random part of each point's group.

    Intercepts and covariates measured once are left out, since H is computed without them. A shared
    error shifts a point by its group's amplitude times ``error_shifts``, which is (n, error, d).
    """
    first = groupings[0].layout
    n = len(first.grouping.codes)
    shift = np.zeros((n, first.p + first.m))
    covariate_mean = np.zeros((n, first.p))
    slope = np.zeros((n, first.m, first.p))
    log_scatter = np.zeros((n, first.m))
    log_width = np.zeros((n, first.p))
    for grouping in groupings:
        by_point = grouping.random_part()[grouping.codes]  # (n, varying)
        for a, (kind, response, number, regressor) in enumerate(grouping.layout.varying):
            if kind == "amplitude":
                shift += by_point[:, a, None] * grouping.error_shifts[:, number]
            elif kind == "covariate_mean":
                covariate_mean[:, number] += by_point[:, a]
            elif kind == "x_slope":
                deviations = grouping.layout.regressor_deviations[:, regressor]
                covariate_mean[:, number] += by_point[:, a] * deviations
            elif kind == "slope":
                slope[:, response, number] += by_point[:, a]
            elif kind == "log_scatter":
                log_scatter[:, response] += by_point[:, a]
            elif kind == "log_width":
                log_width[:, number] += by_point[:, a]
    return PointEffects(shift, covariate_mean, slope, log_scatter, log_width)


def _information(grouping: GroupingState, points: PointInformation) -> np.ndarray:
    """Give H, as (group, varying, group parameter)."""
    layout = grouping.layout
    information = points.by_group(
        grouping.codes, len(layout.varying), grouping.parameters, grouping.error_shifts
    )
    spec = grouping.problem.spec
    for a, (kind, _, number, _) in enumerate(layout.varying):
        if kind == "once":
            # H_aa = 1 / error^2 for its one measurement, or 0 if that is exact. Its effect on the
            # responses is counted in the group's intercepts, which are other entries of phi.
            scale = grouping.problem.scaling.scale[layout.once[number]]
            errors = spec.effects.measured_once(spec).table.error_sd[:, number] / scale
            information[:, a, a] = np.where(errors > 0, errors, np.inf) ** -2
    return information


def _log_likelihoods_at(
    grouping: GroupingState, random_part: np.ndarray, set_likelihoods: Action
) -> np.ndarray:
    """Give each group's exact log likelihood at this (group, varying) b."""
    into_blocks(random_part, grouping.effects.random_part)
    set_likelihoods()
    grouping.set_random_part()  # which puts back the present b
    return grouping.effects.log_likelihood.ravel()[: grouping.n_groups].copy()


def weigh_limits(
    grouping: GroupingState,
    table: Table,
    points_with: Callable[[np.ndarray], PointInformation],
    set_likelihoods: Action,
) -> np.ndarray:
    """Give the (n, d) information in each limit, as a share of a detection's.

    A group that lies far inside all its limits learns next to nothing from them. So the limits on
    a response get one weight in each group. It is such that H_aa, for the group's height a, is the
    curvature -d^2 log l / d phi_a^2 of the exact likelihood. H_aa is linear in that weight.
    """
    weights = np.full(table.values.shape, _TYPICAL_LIMIT_WEIGHT)
    heights = {
        a: table.p + parameter.response
        for a, parameter in enumerate(grouping.layout.varying)
        if parameter.kind == "height" and table.limits[:, table.p + parameter.response].any()
    }
    if not heights:
        return weights

    without_limits = _information(grouping, points_with(np.full_like(weights, _LEAST_LIMIT_WEIGHT)))
    as_detections = _information(grouping, points_with(np.ones_like(weights)))
    now = grouping.random_part().copy()
    for a, variable in heights.items():
        least = without_limits[:, a, a]
        most = as_detections[:, a, a]
        step = np.zeros(now.shape)
        step[:, a] = _CURVATURE_STEP / np.sqrt(1 + most)
        below, here, above = (
            _log_likelihoods_at(grouping, now + k * step, set_likelihoods) for k in (-1, 0, 1)
        )
        with np.errstate(invalid="ignore", divide="ignore"):  # in a group without limits
            curvature = (2 * here - below - above) / step[:, a] ** 2
            weight = np.nan_to_num((curvature - least) / (most - least))
        weights[:, variable] = weight.clip(_LEAST_LIMIT_WEIGHT, 1.0)[grouping.codes]
    return weights


def _gradient(
    grouping: GroupingState, information: np.ndarray, set_likelihoods: Action
) -> np.ndarray:
    """Give the exact log likelihood's (group, varying) gradient, or 0 where it is not finite."""
    now = grouping.random_part().copy()
    gradient = np.zeros(now.shape)
    for a, unit_vector in enumerate(np.eye(grouping.effects.n_varying)):
        step = _RELATIVE_STEP / np.sqrt(1 + information[:, a, a])  # (group,)
        for sign in (1, -1):
            shifted = now + sign * step[:, None] * unit_vector
            log_likelihood = _log_likelihoods_at(grouping, shifted, set_likelihoods)
            gradient[:, a] += sign * log_likelihood / (2 * step)
    return np.nan_to_num(gradient, posinf=0, neginf=0)


def expand_likelihoods(
    grouping: GroupingState, points: PointInformation, set_likelihoods: Action
) -> np.ndarray:
    """Set the grouping's H, and give the (group, varying) scores s."""
    information = _information(grouping, points)
    into_blocks(information, grouping.conditional.information)
    gradient = _gradient(grouping, information, set_likelihoods)
    n_common = len(grouping.parameters) - grouping.effects.n_varying
    phi_now = grouping.effects.fixed_part + np.pad(grouping.random_part(), ((0, 0), (0, n_common)))
    return gradient + (information @ phi_now[..., None])[..., 0]
