"""The populations of true covariates, as parts of the model.

A Dirichlet process is either exact, with each point's cluster as a variable, or truncated to a
fixed number of clusters, which are then components of no width.

A method with no docstring only passes the work to the file of that name in this folder: ``density``
to density.py, ``report`` to report.py, and so on.
"""

from dataclasses import dataclass
from typing import ClassVar

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.format import Stored
from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.statements import Statement
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.matrices import fully_correlated
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.part import Part
from pymc_lrgs.parts.populations.checks import PopulationChecks
from pymc_lrgs.parts.populations.description import DirichletProcess, GaussianMixture
from pymc_lrgs.parts.populations.drawing import PopulationDrawing
from pymc_lrgs.parts.populations.kernels.assembly import mixture_updates, process_updates
from pymc_lrgs.parts.populations.parameters import POPULATION_PARAMETERS
from pymc_lrgs.parts.populations.process_limits import (
    warn_of_heavy_tails,
    warn_of_precise_covariates,
)
from pymc_lrgs.parts.populations.report import PopulationReport
from pymc_lrgs.parts.populations.statements import population_statements
from pymc_lrgs.parts.populations.variables.mixture import add_mixture_variables
from pymc_lrgs.parts.populations.variables.process import add_process_variables
from pymc_lrgs.refusals import Features
from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class Population(Part):
    """The base of the three kinds. The likelihood sees each as a mixture of normals, or as flat."""

    parameters = POPULATION_PARAMETERS

    is_flat: ClassVar[bool] = False  # the true covariates have no distribution of their own

    @property
    def n_components(self) -> int:
        """The number of components, or 1 if it has no fixed number."""
        return 1

    @property
    def has_clusters(self) -> bool:
        """Whether each point's component is a parameter, so that NUTS cannot sample it."""
        return False

    @staticmethod
    def decode(stored: Stored) -> "Population":
        """Restore the population from a saved result, by which variables that has.

        Only the exact process has ``cluster``. A flat population has no ``population_mean``. A
        mixture has ``population_cov``, and a truncated process does not. The priors' settings are
        not saved, so they get their defaults.
        """
        if "cluster" in stored.parameters:
            return ProcessPopulation(DirichletProcess())
        if "population_mean" not in stored.parameters:
            return FlatPopulation()
        n_components = stored.sizes.get("component", 1)
        if "population_cov" in stored.parameters:
            return MixturePopulation(GaussianMixture(n_components), n_components)
        # A truncation must be at least 2, but the user may have cut the result to one component.
        return ProcessPopulation(DirichletProcess(truncation=max(n_components, 2)))

    def statements(self, spec: Spec, symbols: Symbols) -> list[Statement]:
        return population_statements(spec, symbols)

    def report(self, fit: Fit) -> PopulationReport:
        return PopulationReport(fit)

    def checks(self, fit: Fit) -> PopulationChecks:
        return PopulationChecks(fit)

    def drawing(self, fit: Fit) -> PopulationDrawing:
        return PopulationDrawing(fit)


@dataclass(frozen=True, eq=False)
class FlatPopulation(Population):
    """``Uniform()``, or a model with no covariates."""

    is_flat = True

    def features(self, spec: Spec) -> Features:
        """Mark the covariates that have a flat population, for the table of refusals.

        A covariate that is not measured anew at each point has a population of its own.
        """
        covariates = [j for j in spec.per_point_variables if j < spec.table.p]
        return {"Uniform": spec.table.marking(covariates)}


@dataclass(frozen=True, eq=False)
class MixturePopulation(Population):
    """A mixture of normals."""

    description: GaussianMixture
    # The number asked for, rounded up so that each category of the covariates gets as many.
    count: int

    @property
    def n_components(self) -> int:
        """The number of components that are fitted."""
        return self.count

    def add_to(self, builder: Builder) -> None:
        add_mixture_variables(builder, self.description)

    def kernels(self, state: ChainState) -> list[Updates]:
        return mixture_updates(state)


@dataclass(frozen=True, eq=False)
class ProcessPopulation(Population):
    """A Dirichlet process, exact or truncated."""

    description: DirichletProcess

    @property
    def n_components(self) -> int:
        """The truncation, or 1 for the exact process."""
        return self.description.truncation or 1

    @property
    def has_clusters(self) -> bool:
        """Whether the process is exact."""
        return self.description.truncation is None

    def features(self, spec: Spec) -> Features:
        """Name the process for the table of refusals, and mark any singular errors of x."""
        p = spec.table.p
        singular = p > 0 and fully_correlated(spec.table.cov[:, :p, :p])[:, None]
        return {
            "DirichletProcess": True,
            "the exact DirichletProcess": self.has_clusters,
            "fully correlated errors of the covariates": singular,
        }

    def check(self, spec: Spec) -> None:
        """Warn of covariates that the process would describe badly."""
        warn_of_heavy_tails(spec.table)
        warn_of_precise_covariates(spec.table)

    def add_to(self, builder: Builder) -> None:
        add_process_variables(builder, self.description)

    def kernels(self, state: ChainState) -> list[Updates]:
        return process_updates(state)
