"""The one table of populations: from each description to its part of the graph and its sampler."""

from ...populations import DirichletProcess, GaussianMixture, Uniform
from .base import PopulationBuilder
from .flat import FlatBuilder
from .mixture import MixtureBuilder
from .process import ProcessBuilder

POPULATIONS: dict[type, type[PopulationBuilder]] = {
    GaussianMixture: MixtureBuilder,
    DirichletProcess: ProcessBuilder,
    Uniform: FlatBuilder,
}
