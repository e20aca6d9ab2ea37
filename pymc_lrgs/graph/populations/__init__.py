"""The one table of populations: from each description to its part of the graph and its sampler."""

from ...populations import DirichletProcess, GaussianMixture, Uniform
from .base import PopulationPart
from .flat import FlatPart
from .mixture import MixturePart
from .process import ProcessPart

POPULATIONS: dict[type, type[PopulationPart]] = {
    GaussianMixture: MixturePart,
    DirichletProcess: ProcessPart,
    Uniform: FlatPart,
}
