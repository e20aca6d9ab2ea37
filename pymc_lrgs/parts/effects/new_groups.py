"""How the relations of a fit's groups, and of new groups, deviate from the mean relation.

A pooled group has a vector u of independent standard normals, the whitened effects. Its deviations
in height and slope are linear in u. The standard deviation of a response's scatter has the factor
exp(s v - s^2 / 2), where s is that response's ``scatter_spread`` and v is its entry of u. A new
group is a new draw of u.

Deviations come as `Additions`. With c the covariates' centre, a group adds

    offset_at(x - c) = height + slope (x - c)

to the mean responses, and multiplies the scatter by ``scatter``. A group has one effect for each of
``groups.coefficients``, the heights and slopes that vary, and then one for each of
``groups.scatters``, the responses whose scatter varies.
"""

from dataclasses import replace

import numpy as np

from pymc_lrgs.fitted.fit import Fit, thinned
from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.group_effects import GroupEffects
from pymc_lrgs.parts.effects.grouping import Grouping


def fitted_effects(fit: Fit) -> GroupEffects:
    """Give what turns a fit's whitened effects into its groups' values."""
    return GroupEffects(fit.spec)


def group_draws(fit: Fit, most: int | None = None) -> Values:
    """Give the draws of the parameters that `GroupEffects` takes, thinned to at most ``most``."""
    # All variables' effects lie in one flat array. It would no longer match a result from which the
    # user had dropped a variable.
    fit.require("covariate", "response")
    return thinned(fit.relation_draws() | fit.draws_of_parts(fit.spec.effects), most)


def fitted_deviations(fit: Fit, most: int | None = None) -> Additions:
    """Give each fitted group's deviations, as (draw, group, ...). They are empty without groups."""
    if fit.spec.effects.groups is None:
        return Additions()
    return fitted_effects(fit).on_relation(group_draws(fit, most))


def _n_relation_effects(groups: Grouping) -> int:
    """Count a group's effects on the relation: first on its coefficients, and then on scatters."""
    return len(groups.coefficients) + len(groups.scatters)


def _deviations_of(fit: Fit, groups: Grouping, u: np.ndarray) -> Additions:
    """Give the deviations of pooled groups that have these (draw, group, effect) effects."""
    n_draws, n_groups, _ = u.shape
    # Make a model that has just these groups, with no effects on the covariates.
    new_groups = replace(groups, labels=("",) * n_groups, means=(), once=(), widths=())
    spec = replace(fit.spec, effects=replace(fit.spec.effects, groupings=(new_groups,)))
    values = group_draws(fit) | {"group_effect": u.reshape(n_draws, -1)}
    return GroupEffects(spec).on_relation(values)


def draw_deviations(rng: np.random.Generator, fit: Fit, n_groups: int) -> Additions:
    """Draw the deviations of so many new groups. They are empty if the fit has no groups."""
    groups = fit.spec.effects.groups
    if groups is None:
        return Additions()
    u = rng.normal(size=(fit.n_draws, n_groups, _n_relation_effects(groups)))
    return _deviations_of(fit, groups, u)


def scatter_over_groups(
    fit: Fit, cov: np.ndarray, x_mean: np.ndarray, x_cov: np.ndarray
) -> np.ndarray:
    """Turn the (draw, m, m) scatter S within a group into that about the mean line, over groups.

    The true covariates have the mean mu and the covariance T. A unit of effect k moves the line by
    h_k at mu, and its slopes by B_k. The effects are independent, so the covariance is

        S * exp(diag(s^2)) + sum_k (h_k h_k' + B_k T B_k'),

    where * and exp act entry by entry. Each response has a log-normal factor on its scatter, whose
    mean is 1 and whose mean square is exp(s^2). Two responses' factors are independent, so the
    off-diagonal entries of S are multiplied by exp(0) = 1.
    """
    groups = fit.spec.effects.groups
    if groups is None:
        return cov
    if groups.scatters:
        spread = fit.draws_of("scatter_spread")
        cov = cov * np.exp(spread[..., None] ** 2 * np.eye(fit.table.m))
    if not groups.coefficients:
        return cov

    # To find h_k and B_k, make up one group for each k, with u_k = 1 and all other effects zero.
    u = np.eye(len(groups.coefficients), _n_relation_effects(groups))
    per_unit = _deviations_of(fit, groups, np.broadcast_to(u, (fit.n_draws, *u.shape)))
    from_centre = x_mean - fit.spec.scaling.x_center
    heights = per_unit.offset_at(from_centre[..., None, :])  # (draw, k, m)
    cov = cov + heights.swapaxes(1, 2) @ heights
    if per_unit.slope is not None:
        slopes = per_unit.slope  # (draw, k, m, p)
        cov = cov + (slopes @ x_cov[:, None] @ slopes.swapaxes(2, 3)).sum(axis=1)
    return cov
