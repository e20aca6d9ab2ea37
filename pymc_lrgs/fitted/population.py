"""The distribution of a new point's true covariates: the population, plus its groups' means."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.likelihood.marginal.line import VERY_WIDE
from pymc_lrgs.matrices import outer
from pymc_lrgs.parameters import Values
from pymc_lrgs.spec import Spec


def _on_every_covariate(fit: Fit) -> Values:
    """Give the population with a place, of no width, for each covariate that is measured once."""
    population, scaling, p = fit.population_draws(), fit.relation.scaling, fit.spec.table.p
    own = np.delete(np.arange(p), fit.spec.effects.once)
    shape = population["population_mean"].shape[:2] if population else (fit.n_draws, 1)
    mean, cov = np.tile(scaling.x_center, (*shape, 1)), np.zeros((*shape, p, p))
    if population:
        mean[..., own] = population["population_mean"]
        cov[..., own[:, None], own] = population.get("population_cov", 0.0)
    else:
        cov[..., own, own] = VERY_WIDE * scaling.x_scale[own] ** 2
    return population | {"population_mean": mean, "population_cov": cov}


def _moments_of_means(fit: Fit, place: int, as_sampled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean (draw, p) and covariance (draw, p, p) of what one grouping adds to x."""
    groupings, values = fit.spec.effects.groupings, fit.draws_by_prefix("group_")
    own = groupings[place]
    # The spread of a few groups' means is only assumed, so their own moments say more.
    if "group_mean_cov" not in fit.posterior and (as_sampled or own.name is None):
        fit.require("point")
        means, weight = fit.effects.covariate_means(values)[place], own.sizes / fit.spec.table.n
        mean = weight @ means
        return mean, np.einsum("g,dgij->dij", weight, outer(means - mean[:, None]))
    unit, size = np.diag(fit.relation.scaling.x_scale), own.parts[2]
    mean = values.get("group_once_mean", np.zeros((1, 0)))[:, : len(own.once)] @ unit[[*own.once]]
    cov = values["group_mean_cov"][:, sum(bool(each.parts[2]) for each in groupings[:place])]
    loading = unit[[*own.means, *own.once]]
    return mean, loading.T @ cov[:, :size, :size] @ loading


def whole_population(fit: Fit, known: Collection[int] = (), as_sampled: bool = False) -> Values:
    """Give draws of the mixture, in all p covariates, over the groups of every grouping.

    The groupings whose places are ``known`` add nothing. Groups too few to have a fitted spread
    stand for all if they come from a shared error, or if ``as_sampled``.
    """
    places = [k for k, each in enumerate(fit.spec.effects.groupings) if each.parts[2]]
    population = _on_every_covariate(fit) if places else fit.population_draws()
    for place in set(places) - set(known):
        mean, cov = _moments_of_means(fit, place, as_sampled)
        population["population_mean"] += mean[:, None]
        population["population_cov"] += cov[:, None]
    return population


def remedy_for_given(fit: Fit, held: Collection[int] = ()) -> str:
    """Say how to learn the given covariates of all objects, apart from the ``held`` ones."""
    spec = fit.spec
    assert spec.selection is not None
    # The others cannot be averaged over: a category is not normal, and a curve has one grid.
    free = spec.table.numeric if fit.relation.linear else spec.table.uncertain_covariates
    kept = [spec.table.covariates[j] for j in spec.given if j in held or j not in free]
    if len(kept) == len(spec.given):
        return "A refit cannot learn more of a category, or of an exact covariate of a curve."
    refit = f"fit again with given={kept} in Threshold"
    if np.ptp(spec.selection.limit):
        refit += ", adding any covariate that the limit depends on, of which no fit can know more"
    return f"To describe all objects, {refit}. For a normal x, also use GaussianMixture(1)."


def population_in_groups(fit: Fit, new: Spec) -> tuple[Spec, Values]:
    """Give every grouping to new points of fitted groups, with the draws that place their x."""
    groupings, groups = fit.spec.effects.groupings, fit.spec.effects.groups
    assert groups is not None and new.effects.groups is not None
    if any(each.means for each in groupings[1:]):
        fit.require("point")
    # A group also fixes the group of any shared error within which it lies.
    known = [k for k, each in enumerate(groupings) if groups.lies_within(each)]
    values = whole_population(fit, known) | fit.draws_by_prefix("group_")
    if "group_effect" in values:
        counted = [np.full(g.count * sum(g.parts), k in known) for k, g in enumerate(groupings)]
        values["group_effect"] = values["group_effect"] * np.concatenate(counted)
    members = [each.rows(groups.first_rows[new.effects.groups.codes]) for each in groupings[1:]]
    return replace(
        new, effects=replace(new.effects, groupings=(new.effects.groups, *members))
    ), values
