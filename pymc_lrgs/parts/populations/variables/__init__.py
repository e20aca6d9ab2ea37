"""The one table of populations: from each description to the builder of its variables."""

from pymc_lrgs.parts.populations.description import DirichletProcess, GaussianMixture, Uniform
from pymc_lrgs.parts.populations.variables.base import FlatBuilder, PopulationBuilder
from pymc_lrgs.parts.populations.variables.mixture import MixtureBuilder
from pymc_lrgs.parts.populations.variables.process import ProcessBuilder

POPULATIONS: dict[type, type[PopulationBuilder]] = {
    GaussianMixture: MixtureBuilder,
    DirichletProcess: ProcessBuilder,
    Uniform: FlatBuilder,
}
