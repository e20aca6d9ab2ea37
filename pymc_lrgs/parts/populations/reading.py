"""Read the argument ``population``."""

import math

import numpy as np

from pymc_lrgs.inputs.categories import cells_of
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.populations.description import DirichletProcess, GaussianMixture, Uniform
from pymc_lrgs.parts.populations.part import (
    FlatPopulation,
    MixturePopulation,
    Population,
    ProcessPopulation,
)


def _count_components(description: GaussianMixture, table: Table) -> int:
    """Give the number of components, rounded up to a multiple of the number of categories.

    Categories may lie at different x, so each gets an equal number of components. A request for one
    component is left as it is, and so is one that gives each component a concentration of its own.
    `cells_of` numbers each point's combination of categories from 0.
    """
    concentrations_differ = np.ptp(np.asarray(description.concentration)) > 0
    if description.n_components == 1 or concentrations_differ:
        return description.n_components
    n_categories = int(cells_of(table).max()) + 1
    return n_categories * math.ceil(description.n_components / n_categories)


def read_population(description: object, table: Table) -> Population:
    """Turn the user's description into the model's part. With no covariates, a mixture is flat."""
    if isinstance(description, DirichletProcess):
        return ProcessPopulation(description)
    if isinstance(description, GaussianMixture) and table.p:
        return MixturePopulation(description, _count_components(description, table))
    if isinstance(description, GaussianMixture | Uniform):
        return FlatPopulation()
    raise TypeError(
        "population: must be GaussianMixture(K), DirichletProcess() or Uniform(), "
        f"not {description!r}."
    )
