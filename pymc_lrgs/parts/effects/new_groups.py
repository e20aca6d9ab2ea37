"""How the relations of a fit's groups, and of new groups, differ from the mean relation."""

from dataclasses import replace

import numpy as np

from pymc_lrgs.fitted.fit import Fit, thinned
from pymc_lrgs.parameters import BETWEEN_POINTS, Values
from pymc_lrgs.parts.effects.group_effects import Departures, GroupEffects


def group_draws(fit: Fit, most: int | None = None) -> Values:
    """Give at most so many draws of all that `GroupEffects` takes."""
    # The effects of all the variables lie in one array, which ``sel`` does not cut.
    fit.require("covariate", "response")
    return thinned(fit.relation_draws() | fit.draws_by_prefix(*BETWEEN_POINTS), most)


def departures(fit: Fit, most: int | None = None) -> Departures:
    """Give each fitted group's departures, as (draw, group, ...). They are empty without groups."""
    return (
        fit.effects.departures(group_draws(fit, most)) if fit.spec.effects.groups else Departures()
    )


def _with_effects(fit: Fit, z: np.ndarray) -> Departures:
    """Give the departures of pooled groups that have these (draw, group, effect) normal effects."""
    assert fit.spec.effects.groups is not None
    made_up = replace(fit.spec.effects.groups, labels=("",) * z.shape[1], means=(), once=())
    effects = GroupEffects(
        replace(fit.spec, effects=replace(fit.spec.effects, groupings=(made_up,))),
        fit.relation.scaling,
    )
    return effects.departures(group_draws(fit) | {"group_effect": z.reshape(len(z), -1)})


def draw_departures(rng: np.random.Generator, fit: Fit, count: int) -> Departures:
    """Draw the departures of so many new groups."""
    if (groups := fit.spec.effects.groups) is None:
        return Departures()
    return _with_effects(fit, rng.normal(size=(fit.n_draws, count, sum(groups.parts[:2]))))


def scatter_over_groups(fit: Fit, x_mean: np.ndarray, x_cov: np.ndarray) -> np.ndarray:
    """Give the (draw, m, m) covariance of true responses about the mean line, over pooled groups.

    The true covariates have these moments. They matter only if slopes vary.
    """
    cov, m = fit.relation_draws()["scatter_cov"], fit.spec.table.m
    if (groups := fit.spec.effects.groups) is None:
        return cov
    if groups.scatters:
        # Each response has its own log-normal factor, whose mean is 1.
        cov = cov * np.exp(fit.draws_of("scatter_spread")[..., None] ** 2 * np.eye(m))
    if count := groups.parts[0]:
        # Departures are linear in independent effects, so the covariances of unit effects add.
        units = np.eye(count, sum(groups.parts[:2]))
        own = _with_effects(fit, np.broadcast_to(units, (fit.n_draws, *units.shape)))
        offsets = own.offset_at((x_mean - fit.relation.scaling.x_center)[..., None, :])
        cov = cov + offsets.swapaxes(1, 2) @ offsets
        if own.slope is not None:
            cov = cov + (own.slope @ x_cov[:, None] @ own.slope.swapaxes(2, 3)).sum(axis=1)
    return cov
