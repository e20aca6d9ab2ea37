"""What every kind of relation gives the graph."""

from abc import ABC, abstractmethod
from typing import Any

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.populations.variables.base import PopulationBuilder
from pymc_lrgs.priors import Priors
from pymc_lrgs.spec import Spec


class RelationBuilder(ABC):
    """Adds one kind of relation to a model. Its constructor checks the user's arguments."""

    scaling: Standardization
    relation: Relation  # complete once `add` has run
    other_starts: tuple[Values, ...] = ()  # one for each mode that outliers may make
    derived_names: tuple[str, ...] = ()  # deterministics that the likelihood does not use
    per_point: tuple[str, ...] = ()  # the user's variables that depend on the true covariates

    def __init__(
        self, description: Any, spec: Spec, priors: Priors, outliers: bool, intercept: bool
    ) -> None:
        self.description, self.spec, self.priors = description, spec, priors
        self.outliers, self.intercept = outliers, intercept
        self.prepare()

    @classmethod
    def has_true_covariates(cls, spec: Spec) -> bool:
        """Say whether the true covariates would be variables of the model."""
        return False

    @abstractmethod
    def prepare(self) -> None:
        """Check the arguments, and set ``scaling`` and whatever else `add` needs."""

    @abstractmethod
    def add(self, build: Builder, population: PopulationBuilder) -> tuple[str, ...]:
        """Add its variables and the population's. Name those of its own in the likelihood."""
