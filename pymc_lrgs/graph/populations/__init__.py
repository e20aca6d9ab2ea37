"""The one table of populations: from each description to the builder of its variables."""

from ...populations import DirichletProcess, GaussianMixture, Uniform
from .base import FlatBuilder, PopulationBuilder
from .mixture import MixtureBuilder
from .process import ProcessBuilder

POPULATIONS: dict[type, type[PopulationBuilder]] = {
    GaussianMixture: MixtureBuilder,
    DirichletProcess: ProcessBuilder,
    Uniform: FlatBuilder,
}
