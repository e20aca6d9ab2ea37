"""The population of true covariates, which the likelihood knows only as a mixture of normals.

    p(x) = sum over components k of  pi_k N(x | mu_k, T_k)        (Mantz 2016, section 2.1)

A caller chooses what the likelihood is conditional on by the parameters that it passes: the true
covariates themselves, a mixture, or neither, which means a flat population.

The mixture's parameters are in fit units. ``population_mean`` is (draw, component, covariate).
Without ``population_weight``, pi_k is 1. Without ``population_cov``, components are point masses.

To leave each point out of the population that predicts it, pass ``own_component`` and
``own_log_factor``, both (draw, n). For that point, the second is added to log pi_k of the first.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import indices_among
from pymc_lrgs.likelihood.algebra import Parameters, backend, log_sum_exp
from pymc_lrgs.likelihood.gaussian import condition, from_rows, log_of_one, variables_first
from pymc_lrgs.matrices import Array, outer


class PopulationMixture(NamedTuple):
    """The mixture in standard units.

    Each array has its axes of covariates first, and then (draw, component, 1, 1). The last two
    broadcast against scatter components and rows.
    """

    log_weight: Array  # log pi_k
    mean: Array  # mu_k
    cov: Array  # T_k, or None if the components are point masses


def has_true_covariates(parameters: Parameters) -> bool:
    return "x_true" in parameters


def has_mixture(parameters: Parameters) -> bool:
    return "population_mean" in parameters


def has_own_components(parameters: Parameters) -> bool:
    return "own_component" in parameters


def has_flat_population(parameters: Parameters) -> bool:
    return not has_true_covariates(parameters) and not has_mixture(parameters)


def population_of(parameters: Parameters, scaling: Standardization) -> PopulationMixture | None:
    """Read the mixture among the parameters, or give None if there is none.

    The covariates in ``scaling.once`` have one true value for many points, a random effect.
    The mixture's parameters omit them. The result has all p covariates, with zeros for those.
    """
    if not has_mixture(parameters):
        return None
    units = scaling.of_population()  # the centres and scales of the covariates not in ``once``
    in_population = ~np.isin(range(scaling.p), scaling.once)
    index = indices_among(in_population)  # (p,): each covariate's position in the parameters

    # ``variables_first(a, k)`` takes the axes (draw, row, component, scatter component), followed
    # by k axes of covariates. It moves those k axes to the front, and the rows to the end.
    # Each [:, None, :, None] below inserts the axes of rows and of scatter components.
    log_weight = log_of_one()
    weight = parameters.get("population_weight")
    if weight is not None:
        log_weight = variables_first(backend(weight).log(weight)[:, None, :, None], 0)

    mean = units.standard_x(parameters["population_mean"])[:, None, :, None]
    if scaling.once:
        mean = mean[..., index] * in_population

    cov = parameters.get("population_cov")
    if cov is not None:
        cov = (cov / outer(units.x_scale))[:, None, :, None]
        if scaling.once:
            cov = cov[..., index, :][..., index] * outer(in_population)
        cov = variables_first(cov, 2)
    return PopulationMixture(log_weight, variables_first(mean, 1), cov)


def with_widths(population: PopulationMixture, factors: Array) -> PopulationMixture:
    """Multiply the components' standard deviations by (draw, row, p) factors, if there are any."""
    if factors is None or population.cov is None:
        return population
    return population._replace(cov=population.cov * from_rows(outer(factors), 2))


def log_density_at(x: Array, population: PopulationMixture, p: int) -> Array:
    """Give log p(x) at covariates (p, draw, node, 1, row), all in standard units.

    The result is (draw, node, 1, row). The components must have covariances.
    """
    # In x, the quadrature's nodes occupy axis -3. So move the components to axis -2, and sum there.
    log_weight, mean, cov = (array.swapaxes(-2, -3) for array in population)
    # With every covariate seen, and no limits (side 0), the log density is log N(x | mu_k, T_k).
    normal = condition(x - mean, cov, seen=np.ones((p, 1), bool), side=np.zeros((p, 1)))
    return log_sum_exp(log_weight + normal.log_density, -2)[..., None, :]
