"""The intrinsic scatter, as a part of the model.

A method with no docstring only passes the work to the file of that name in this folder: ``density``
to density.py, ``report`` to report.py, and so on.
"""

from dataclasses import dataclass
from typing import Self

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.format import Stored
from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.statements import Statement
from pymc_lrgs.graph.symbols import Symbols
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
    """A mixture of normals about the relation: a core and, if asked for, outliers."""

    parameters = SCATTER_PARAMETERS

    outliers: bool = False

    @property
    def n_components(self) -> int:
        """The number of normals in the mixture."""
        return 2 if self.outliers else 1

    def features(self, spec: Spec) -> Features:
        """Say whether there are outliers, for the table of refusals."""
        return {"outliers=True": self.outliers}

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

    @classmethod
    def decode(cls, stored: Stored) -> Self:
        """Restore the part from a saved result, which had outliers if it has their variables."""
        return cls(outliers="outlier_scale" in stored.parameters)

    def report(self, fit: Fit) -> ScatterReport:
        return ScatterReport(fit)

    def checks(self, fit: Fit) -> ScatterChecks:
        return ScatterChecks(fit)

    def drawing(self, fit: Fit) -> ScatterDrawing:
        return ScatterDrawing(fit)
