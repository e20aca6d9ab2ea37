"""The measurement errors, as a part of the model."""

from dataclasses import dataclass

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.mcmc.state import ChainState, Feature
from pymc_lrgs.part import Part
from pymc_lrgs.parts.errors.checks import ErrorsChecks
from pymc_lrgs.parts.errors.density import ErrorsDensity
from pymc_lrgs.parts.errors.drawing import ErrorsDrawing
from pymc_lrgs.parts.errors.kernels.assembly import errors_updates
from pymc_lrgs.parts.errors.parameters import ERROR_PARAMETERS
from pymc_lrgs.parts.errors.report import ErrorsReport
from pymc_lrgs.parts.errors.variables import add_errors_variables
from pymc_lrgs.parts.errors.warnings import warnings_of
from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class Errors(Part):
    """The errors' sizes and forms are in the table. This holds what is fitted about them."""

    parameters = ERROR_PARAMETERS

    fitted: tuple[str, ...] = ()  # those of error_scale and x_scatter that the likelihood takes
    stated_as_matrix: bool = False  # they were given as ``cov`` or ``precision``

    def add_to(self, builder: Builder) -> None:
        add_errors_variables(builder)

    def kernels(self, state: ChainState) -> list[Feature]:
        return errors_updates(state)

    def warnings(self, spec: Spec) -> list[str]:
        return warnings_of(spec)

    def density(self, spec: Spec) -> ErrorsDensity:
        return ErrorsDensity(spec)

    def report(self, fit: Fit) -> ErrorsReport:
        return ErrorsReport(fit)

    def checks(self, fit: Fit) -> ErrorsChecks:
        return ErrorsChecks(fit)

    def drawing(self, fit: Fit) -> ErrorsDrawing:
        return ErrorsDrawing(fit)
