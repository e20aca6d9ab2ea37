"""The distribution of a new point's true covariates, when groups have their own means.

The true covariates are a draw from the population plus, for each grouping, the mean of the point's
group. If that group is not known, its mean is one more independent term. So the mean and the
covariance of the groups' means add to those of every component of the population.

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

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.likelihood.marginal.line import VERY_WIDE
from pymc_lrgs.matrices import outer
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.new_groups import fitted_effects
from pymc_lrgs.spec import Spec


def group_mean_draws(fit: Fit) -> Values:
    """Give the draws that the groups' means of the covariates follow from.

    ``group_cov``, the covariance of the groups' offsets and slopes, is needed only to read
    ``group_effect``, which holds those effects beside the means.
    """
    return fit.parameter_draws("group_cov", "group_mean_cov", "group_once_mean", "group_effect")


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


def add_group_means(
    fit: Fit, mixture: Values, known: Collection[int] = (), as_sampled: bool = False
) -> Values:
    """Widen draws of the population's mixture by the means of unknown groups, in all p covariates.

    What a grouping adds is decided in this order:

    1. If its number is in ``known``, the point's group is known, and it adds nothing.
    2. If ``group_mean_cov`` was not fitted, and either the grouping is a shared error's or
       ``as_sampled`` is set, it adds the moments of the fitted groups' own means.
    3. Otherwise it adds the moments of the normal distribution that the means are drawn from.

    Rule 2 exists because a covariance that was not fitted is only an assumption. ``as_sampled``
    asks for the spread among the fitted groups, and not for that of a new group.
    """
    groupings = fit.spec.effects.groupings
    with_means = [k for k, grouping in enumerate(groupings) if grouping.effect_counts.covariates]
    if not with_means:
        return mixture
    mixture = _on_every_covariate(fit, mixture)
    values = group_mean_draws(fit)
    spread_is_assumed = "group_mean_cov" not in fit.posterior
    for k in with_means:
        if k in known:
            continue
        of_shared_error = groupings[k].name is None
        if spread_is_assumed and (as_sampled or of_shared_error):
            mean, cov = _sample_moments(fit, k, values)
        else:
            mean, cov = _model_moments(fit, k, values)
        mixture["population_mean"] += mean[:, None]
        mixture["population_cov"] += cov[:, None]
    return mixture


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
    values = add_group_means(fit, fit.population_draws(), known) | group_mean_draws(fit)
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
