"""The population of true covariates, which the likelihood knows only as a mixture of normals."""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import places_among
from pymc_lrgs.likelihood.algebra import Parameters, backend, log_sum_exp
from pymc_lrgs.likelihood.gaussian import condition, variables_first
from pymc_lrgs.matrices import Array, outer


class PopulationMixture(NamedTuple):
    """Its components in standard units, with variables first as in ``gaussian``."""

    log_weight: Array
    mean: Array
    cov: Array  # None if they have no width


def population_of(parameters: Parameters, scaling: Standardization) -> PopulationMixture | None:
    """Read the population's variables, or give None if it is flat."""
    if "population_mean" not in parameters:
        return None
    log_weight, cov = np.zeros((1, 1, 1, 1)), None
    # A covariate that is measured once for each group has no width here, and its groups' means.
    own, described = scaling.of_population(), ~np.isin(range(scaling.p), scaling.once)
    index = places_among(described)
    mean = own.standard_x(parameters["population_mean"])[:, None, :, None]
    mean = mean[..., index] * described if scaling.once else mean
    if (weight := parameters.get("population_weight")) is not None:
        log_weight = variables_first(backend(weight).log(weight)[:, None, :, None], 0)
    if (spread := parameters.get("population_cov")) is not None:
        cov = (spread / outer(own.x_scale))[:, None, :, None]
        cov = cov[..., index, :][..., index] * outer(described) if scaling.once else cov
        cov = variables_first(cov, 2)
    return PopulationMixture(log_weight, variables_first(mean, 1), cov)


def log_density_at(x: Array, population: PopulationMixture, p: int) -> Array:
    """Give the log density at covariates (p, draw, node, 1, row), all in standard units."""
    # The nodes have the axis of components, so the components take that of kinds.
    log_weight, mean, cov = (each.swapaxes(-2, -3) for each in population)
    each = condition(x - mean, cov, np.ones((p, 1), bool), np.zeros((p, 1))).log_density
    return log_sum_exp(log_weight + each, -2)[..., None, :]
