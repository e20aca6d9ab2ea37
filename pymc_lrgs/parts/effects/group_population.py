"""The distribution of a new point's true covariates, when groups have their own means.

The true covariates are a draw from the population plus, for each grouping, the mean of the point's
group. If that group is not known, its mean is one more independent term. So the mean and the
covariance of the groups' means add to those of every component of the population.
The first grouping's groups may also have their own widths and slopes on the exact covariates, and
the means of ``groups=`` may follow those covariates (`group_effects`).

    true x_i = xi_i + sum over groupings k of m_k[group of i in k],    xi_i ~ the population.

A grouping is that of ``groups=``, or the ``by`` of a shared error, such as a survey. The shared
error itself moves only measurements. But surveys may also lie at different true x, so its grouping
can have means too.

- The population is a mixture: a dict with ``population_mean`` (draw, component, p) and
  ``population_cov`` (draw, component, p, p). The latter is absent if the components have no width.
  The dict is empty if the population is flat.
- ``grouping.means`` lists the covariates of which each group has its own mean.
- ``grouping.once`` lists those that are *measured once*: they have one true value in each group.
  The population does not cover them, so that value is the covariate's centre plus the group's mean.
  Only the grouping of ``groups=`` can have any, so ``group_once_mean`` has no axis of groupings.
- In standard units, the means of a grouping are normal with the covariance ``group_mean_cov``.
  Their expectation is ``group_once_mean`` for a covariate that is measured once, and else zero. If
  there are too few groups to fit that covariance, it is a constant, and is not in the posterior.
- ``group_effect`` holds the whitened effects of all groupings, end to end. The grouping of
  ``groups=`` comes first. The others come from shared errors, and have no name. Each takes
  ``grouping.count`` (its number of groups) times ``sum(grouping.effect_counts)`` entries.
- ``grouping.effect_counts`` counts one group's effects by kind. Its ``covariates`` is the length of
  ``means`` plus that of ``once``. ``grouping.codes`` (n,) gives each point's group.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.moments import mixture_moments
from pymc_lrgs.likelihood.marginal.line import VERY_WIDE
from pymc_lrgs.matrices import outer
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.between_groups import draw_between, draw_within
from pymc_lrgs.parts.effects.group_effects import width_factors
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.new_groups import fitted_effects
from pymc_lrgs.parts.effects.parameters import OF_GROUPS_COVARIATES
from pymc_lrgs.parts.effects.shared_population import widened_by_modes
from pymc_lrgs.spec import Spec

# The widths that stand for those of all new groups, in each draw. A prediction's time grows in
# proportion, and the error of weighing so few falls as their number.
_WIDTHS_OF_A_NEW_GROUP = 8
_SEED = 0  # for the moments over all groups, so that every analysis of a fit has the same draws


def group_mean_draws(fit: Fit) -> Values:
    """Give the draws that the groups' means and widths of the covariates follow from.

    ``group_cov``, the covariance of the groups' offsets and slopes, is needed only to read
    ``group_effect``, which holds those effects beside the means.
    """
    return fit.parameter_draws("group_cov", *OF_GROUPS_COVARIATES, "group_effect")


def _on_every_covariate(fit: Fit, mixture: Values) -> Values:
    """Extend the population to covariates that are measured once, at their centre with no width.

    A flat population becomes one very wide normal.
    """
    scaling = fit.spec.scaling
    p = fit.table.p
    per_point = np.delete(np.arange(p), fit.spec.effects.once)
    n_components = mixture["population_mean"].shape[1] if mixture else 1
    mean = np.tile(scaling.x_center, (fit.n_draws, n_components, 1))
    cov = np.zeros((fit.n_draws, n_components, p, p))
    if mixture:
        mean[..., per_point] = mixture["population_mean"]
        cov[..., per_point[:, None], per_point] = mixture.get("population_cov", 0.0)
    else:
        cov[..., per_point, per_point] = VERY_WIDE * scaling.x_scale[per_point] ** 2
    return mixture | {"population_mean": mean, "population_cov": cov}


def _sample_moments(fit: Fit, k: int, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Give the moments of grouping k's fitted means m_g, in fit units.

    With w_g the fraction of the points that are in group g,

        mean = sum_g w_g m_g,      cov = sum_g w_g (m_g - mean)(m_g - mean)'.
    """
    fit.require("point")  # raises if the user has cut points out of the result
    means = fitted_effects(fit).covariate_means(values)[k]  # (draw, group, p)
    shares = fit.spec.effects.groupings[k].sizes / fit.table.n
    mean = shares @ means
    cov = np.einsum("g,dgij->dij", shares, outer(means - mean[:, None]))
    return mean, cov


def _model_moments(fit: Fit, k: int, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Give the moments of the normal distribution that grouping k's means are drawn from."""
    groupings = fit.spec.effects.groupings
    grouping = groupings[k]
    covariates = [*grouping.means, *grouping.once]
    # Row j turns a step in standard units of covariate j into a (p,) step in the units of the fit.
    to_fit_units = np.diag(fit.spec.scaling.x_scale)

    mean = np.zeros((1, fit.table.p))
    if grouping.once:
        mean = values["group_once_mean"] @ to_fit_units[list(grouping.once)]

    # ``group_mean_cov`` has a matrix for each grouping with means, padded to a common size.
    position = sum(1 for earlier in groupings[:k] if earlier.effect_counts.covariates)
    size = len(covariates)
    standard_cov = values["group_mean_cov"][:, position, :size, :size]
    loadings = to_fit_units[covariates]
    return mean, loadings.T @ standard_cov @ loadings


def _exact_covariates(fit: Fit) -> list[int]:
    """List the covariates that are exact at every point, and have no fitted means."""
    is_exact = fit.spec.exact[:, : fit.table.p].all(axis=0)
    with_means = fit.spec.effects.covariates_with_means
    return [j for j in np.flatnonzero(is_exact).tolist() if j not in with_means]


class _NewGroup(NamedTuple):
    """The joint moments of a new pooled group's mean m, and the exact covariates z of its point."""

    mean: np.ndarray  # (draw, p): E[m]
    cov: np.ndarray  # (draw, p, p): Cov(m)
    exact: list[int]  # which q covariates z holds
    exact_mean: np.ndarray  # (draw, q): E[z]
    exact_cov: np.ndarray  # (draw, q, q): Cov(z)
    with_exact: np.ndarray  # (draw, p, q): Cov(m, z)


def _draw_new_group(rng: np.random.Generator, fit: Fit, groups: Grouping) -> _NewGroup:
    """Draw those moments. With e a group's average of z, Cov(m, z) = Cov(m, e).

    If ``group_mean_cov`` was fitted, m = G e + an independent normal. Otherwise the moments of m
    are drawn together with those of e, from the fitted groups' own.
    """
    p = fit.table.p
    exact = _exact_covariates(fit)
    if exact:
        fit.require("point")  # raises if the user has cut points out of the result
    z = fit.table.values[:, exact]
    values = group_mean_draws(fit)
    of_groups = groups.mean_of(z)[None] if exact else np.zeros((1, groups.count, 0))
    within = draw_within(rng, groups, z, fit.n_draws) if exact else 0.0

    if groups.means and "group_mean_cov" not in fit.posterior:
        fitted = fitted_effects(fit).covariate_means(values)[0]  # (draw, group, p)
        both = np.dstack([fitted, of_groups.repeat(len(fitted), axis=0)])
        mean, cov = draw_between(rng, both, fit.n_draws)
        exact_cov = cov[:, p:, p:] + within
        return _NewGroup(mean[:, :p], cov[:, :p, :p], exact, mean[:, p:], exact_cov, cov[:, :p, p:])

    exact_mean, between = draw_between(rng, of_groups, fit.n_draws)
    slopes = np.zeros((fit.n_draws, p, len(exact)))  # G, in fit units
    scale = fit.spec.scaling.x_scale
    for term, (j, k) in enumerate(groups.mean_slopes):
        slopes[:, j, exact.index(k)] = values["group_mean_slope"][:, term] * scale[j] / scale[k]
    mean = (slopes @ (exact_mean - of_groups.mean(axis=1))[..., None])[..., 0]
    cov = slopes @ between @ slopes.swapaxes(1, 2)
    if groups.effect_counts.covariates:
        fitted_mean, fitted_cov = _model_moments(fit, 0, values)
        mean += fitted_mean
        cov += fitted_cov
    return _NewGroup(mean, cov, exact, exact_mean, between + within, slopes @ between)


def _mapped(mixture: Values, matrix: np.ndarray, shift: np.ndarray) -> Values:
    """Give the mixture of matrix @ x + shift, for a (draw, p, p) matrix and a (draw, p) shift."""
    matrix = matrix[:, None]
    mean = (matrix @ mixture["population_mean"][..., None])[..., 0] + shift[:, None]
    cov = matrix @ mixture["population_cov"] @ matrix.swapaxes(2, 3)
    return mixture | {"population_mean": mean, "population_cov": cov}


def _with_new_mean(mixture: Values, new: _NewGroup) -> Values:
    """Add a new group's mean m to the mixture. Given z it is normal:

    m | z ~ N(E[m] + B (z - E[z]), Cov(m) - B Cov(z, m)),      B = Cov(m, z) Cov(z)^-1.
    """
    identity = np.eye(new.mean.shape[1])
    slopes = np.linalg.solve(new.exact_cov, new.with_exact.swapaxes(1, 2)).swapaxes(1, 2)
    shift = new.mean - (slopes @ new.exact_mean[..., None])[..., 0]
    mixture = _mapped(mixture, identity + slopes @ identity[new.exact], shift)
    mixture["population_cov"] += (new.cov - slopes @ new.with_exact.swapaxes(1, 2))[:, None]
    return mixture


def _with_exact_moments(mixture: Values, new: _NewGroup) -> Values:
    """Give one normal whose z has the moments over all groups, and not those of the fitted points.

    The mixture has the moments (mu, T). The regression of its covariates on z, whose slopes are
    H = T[:, z] T[z, z]^-1, is kept. So mu gains H (E[z] - mu[z]), and T gains
    H (Cov(z) - T[z, z]) H'.
    """
    mean, cov = mixture_moments(mixture)
    of_exact = cov[:, new.exact][:, :, new.exact]
    slopes = np.linalg.solve(of_exact, cov[:, new.exact]).swapaxes(1, 2)
    mean = mean + (slopes @ (new.exact_mean - mean[:, new.exact])[..., None])[..., 0]
    cov = cov + slopes @ (new.exact_cov - of_exact) @ slopes.swapaxes(1, 2)
    return {"population_mean": mean[:, None], "population_cov": cov[:, None]}


def _with_other_means(fit: Fit, mixture: Values, unknown: Iterable[int]) -> Values:
    """Add the means of the groupings with these numbers, none of which is of pooled ``groups=``.

    A ``group_mean_cov`` that was not fitted is only an assumption. The moments of the fitted
    groups' own means stand in for it.
    """
    values = group_mean_draws(fit)
    moments = _model_moments if "group_mean_cov" in fit.posterior else _sample_moments
    for k in unknown:
        if fit.spec.effects.groupings[k].effect_counts.covariates:
            mean, cov = moments(fit, k, values)
            mixture["population_mean"] += mean[:, None]
            mixture["population_cov"] += cov[:, None]
    return mixture


def _has_means(fit: Fit) -> bool:
    return any(grouping.effect_counts.covariates for grouping in fit.spec.effects.groupings)


def _with_mean_widths(fit: Fit, mixture: Values) -> Values:
    """Average each component's covariance over the groups' factors w on its widths.

    With C = ``group_width_cov``, E[w_j w_k] = exp(C_jk - (C_jj + C_kk) / 2).
    """
    widths = list(fit.spec.effects.covariates_with_widths)
    if not widths:
        return mixture
    placed = np.eye(fit.table.p)[widths]
    cov = placed.T @ group_mean_draws(fit)["group_width_cov"] @ placed
    halves = np.diagonal(cov, axis1=1, axis2=2) / 2
    factors = np.exp(cov - halves[:, None] - halves[..., None])
    return mixture | {"population_cov": mixture["population_cov"] * factors[:, None]}


def _with_new_widths(rng: np.random.Generator, fit: Fit, mixture: Values) -> Values:
    """Repeat each component at several of the widths that a new group may have.

    Those are a Latin hypercube sample, made afresh for each draw. A new point's measurement then
    weighs them as it weighs the components.
    """
    widths = list(fit.spec.effects.covariates_with_widths)
    if not widths:
        return mixture
    shape = (fit.n_draws, _WIDTHS_OF_A_NEW_GROUP, len(widths))
    strata = rng.random(shape).argsort(axis=1)
    u = special.ndtri((strata + rng.random(shape)) / _WIDTHS_OF_A_NEW_GROUP)
    factors = width_factors(group_mean_draws(fit)["group_width_cov"], u, widths, fit.table.p)
    cov = mixture["population_cov"][:, :, None] * outer(factors)[:, None]
    mean = mixture["population_mean"]
    weight = mixture.get("population_weight", np.ones(mean.shape[:2])) / _WIDTHS_OF_A_NEW_GROUP
    return mixture | {
        "population_weight": weight.repeat(_WIDTHS_OF_A_NEW_GROUP, axis=1),
        "population_mean": mean.repeat(_WIDTHS_OF_A_NEW_GROUP, axis=1),
        "population_cov": cov.reshape(fit.n_draws, -1, *cov.shape[3:]),
    }


def _with_x_slopes(fit: Fit, mixture: Values) -> Values:
    """Add the variance that an unknown group's slopes on the exact covariates give to a point.

    In standard units that is ``group_x_slope_spread``^2 times the sum, over those covariates, of
    their mean square about the groups' means.
    """
    effects = fit.spec.effects
    if not effects.regressors:
        return mixture
    x_scale = fit.spec.scaling.x_scale
    widths = list(effects.covariates_with_widths)
    mean_square = (effects.groupings[0].standard_regressors(x_scale) ** 2).mean(axis=0).sum()
    spread = group_mean_draws(fit)["group_x_slope_spread"] * x_scale[widths]
    cov = mixture["population_cov"].copy()
    cov[..., widths, widths] += mean_square * spread[:, None] ** 2
    return mixture | {"population_cov": cov}


def population_over_groups(fit: Fit, mixture: Values) -> Values:
    """Give a mixture that has the mean and covariance of the covariates over all groups."""
    groups = fit.spec.effects.groups
    is_pooled = groups is not None and groups.pooled
    if not (is_pooled or _has_means(fit)):
        return mixture
    mixture = _with_mean_widths(fit, _on_every_covariate(fit, mixture))
    mixture = _with_x_slopes(fit, mixture)
    numbers = range(len(fit.spec.effects.groupings))
    if groups is None or not is_pooled:
        return _with_other_means(fit, mixture, numbers)
    new = _draw_new_group(np.random.default_rng(_SEED), fit, groups)
    mixture = _with_new_mean(_with_exact_moments(mixture, new), new)
    return _with_other_means(fit, mixture, numbers[1:])


def population_in_new_groups(rng: np.random.Generator, fit: Fit) -> Values:
    """Give draws of the mixture of a point's covariates, if all its groups are new."""
    mixture = widened_by_modes(fit, fit.population_draws())
    if not _has_means(fit):
        return mixture
    groups = fit.spec.effects.groups
    mixture = _with_new_widths(rng, fit, _on_every_covariate(fit, mixture))
    mixture = _with_x_slopes(fit, mixture)
    numbers = range(len(fit.spec.effects.groupings))
    if groups is None:
        return _with_other_means(fit, mixture, numbers)
    mixture = _with_new_mean(mixture, _draw_new_group(rng, fit, groups))
    return _with_other_means(fit, mixture, numbers[1:])


def population_in_groups(fit: Fit, new: Spec) -> tuple[Spec, Values]:
    """Give the model of new points' covariates in fitted groups, and its parameters' draws.

    ``new`` has only the grouping of ``groups=``. The model that is returned has all the fit's
    groupings, so that it can take the fit's ``group_effect``. A grouping is *known* if a
    point's group under ``groups=`` determines its group in that grouping. A known grouping's fitted
    means are used. Any other's effects are set to zero, and the population is widened instead.
    """
    groupings = fit.spec.effects.groupings
    groups = fit.spec.effects.groups
    new_groups = new.effects.groups
    assert groups is not None and new_groups is not None
    of_shared_errors = groupings[1:]
    if any(grouping.means for grouping in of_shared_errors):
        fit.require("point")

    # If each group lies within one group of a shared error, then that group is known too.
    known = [k for k, grouping in enumerate(groupings) if groups.lies_within(grouping)]
    mixture = widened_by_modes(fit, fit.population_draws())
    if _has_means(fit):
        unknown = [k for k in range(len(groupings)) if k not in known]
        mixture = _with_other_means(fit, _on_every_covariate(fit, mixture), unknown)
    values = mixture | group_mean_draws(fit)
    if "group_effect" in values:
        # The means of the other groupings are in the mixture now, and must not count twice.
        is_known = [
            np.full(grouping.count * sum(grouping.effect_counts), k in known)
            for k, grouping in enumerate(groupings)
        ]
        values["group_effect"] = np.where(np.concatenate(is_known), values["group_effect"], 0.0)

    fitted_points = groups.first_points[new_groups.codes]  # one from each new point's group
    others = [grouping.of_points(fitted_points) for grouping in of_shared_errors]
    effects = replace(new.effects, groupings=(new_groups, *others))
    return replace(new, effects=effects), values
