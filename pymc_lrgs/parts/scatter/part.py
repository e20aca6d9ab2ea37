"""The intrinsic scatter, as a part of the model.

A method with no docstring only passes the work to the file of that name in this folder: ``density``
to density.py, ``report`` to report.py, and so on.
"""

from dataclasses import dataclass
from typing import Self

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.format import Encoded, Stored
from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.statements import Statement
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.part import Part
from pymc_lrgs.parts.scatter.checks import ScatterChecks
from pymc_lrgs.parts.scatter.density import ScatterDensity
from pymc_lrgs.parts.scatter.drawing import ScatterDrawing
from pymc_lrgs.parts.scatter.kernels.assembly import scatter_updates
from pymc_lrgs.parts.scatter.parameters import SCATTER_PARAMETERS
from pymc_lrgs.parts.scatter.report import ScatterReport
from pymc_lrgs.parts.scatter.statements import scatter_statements
from pymc_lrgs.parts.scatter.trial import ScatterTrial
from pymc_lrgs.parts.scatter.variables import add_scatter_variables
from pymc_lrgs.refusals import Features
from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class Scatter(Part):
    """Normals about the relation: one, a mixture of several, or a core and outliers."""

    parameters = SCATTER_PARAMETERS
    positional_dims = ("scatter_component",)  # a part of a mixture is no scatter

    outliers: bool = False
    mixture_size: int = 1  # the k of scatter=GaussianMixture(k)
    concentration: float = 1.0  # of the Dirichlet prior on that mixture's weights

    @property
    def is_mixture(self) -> bool:
        """Whether it is a mixture of normals that are all alike in their priors."""
        return self.mixture_size > 1

    @property
    def n_components(self) -> int:
        """The number of normals."""
        return 2 if self.outliers else self.mixture_size

    def as_normal(self) -> Self:
        """Give the scatter that is one normal."""
        return type(self)()

    def features(self, spec: Spec) -> Features:
        """Name the kind of scatter, for the table of refusals."""
        return {
            "outliers=True": self.outliers,
            "scatter=GaussianMixture(k)": self.is_mixture,
        }

    def add_to(self, builder: Builder) -> None:
        add_scatter_variables(builder)

    def statements(self, spec: Spec, symbols: Symbols) -> list[Statement]:
        return scatter_statements(spec, symbols)

    def trial(self, spec: Spec) -> ScatterTrial:
        return ScatterTrial(spec)

    def kernels(self, state: ChainState) -> list[Updates]:
        return scatter_updates(state)

    def density(self, spec: Spec) -> ScatterDensity:
        return ScatterDensity(spec)

    def encode(self, table: Table) -> Encoded:
        """Keep the size of any mixture."""
        if not self.is_mixture:
            return Encoded()
        return Encoded(
            dimensions={"scatter_component": range(self.mixture_size)},
            description={"scatter_components": self.mixture_size},
        )

    @classmethod
    def decode(cls, stored: Stored) -> Self:
        """Restore the part from a saved result, which had outliers if it has their variables."""
        return cls(
            outliers="outlier_scale" in stored.parameters,
            mixture_size=stored.description.get("scatter_components", 1),
        )

    def report(self, fit: Fit) -> ScatterReport:
        return ScatterReport(fit)

    def checks(self, fit: Fit) -> ScatterChecks:
        return ScatterChecks(fit)

    def drawing(self, fit: Fit) -> ScatterDrawing:
        return ScatterDrawing(fit)
