"""The measurement errors, as a part of the model."""

from dataclasses import dataclass
from typing import Self

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.format import Encoded, Stored
from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.part import Part
from pymc_lrgs.parts.errors.checks import ErrorsChecks
from pymc_lrgs.parts.errors.density import ErrorsDensity
from pymc_lrgs.parts.errors.features import error_features
from pymc_lrgs.parts.errors.kernels.assembly import errors_updates
from pymc_lrgs.parts.errors.parameters import ERROR_PARAMETERS
from pymc_lrgs.parts.errors.priors import ErrorPriors
from pymc_lrgs.parts.errors.report import ErrorsReport
from pymc_lrgs.parts.errors.stored import encode_forms, error_dims
from pymc_lrgs.parts.errors.variables import add_errors_variables
from pymc_lrgs.parts.errors.warnings import warnings_of
from pymc_lrgs.refusals import Features
from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class Errors(Part):
    """The errors' sizes and forms are in the table. This holds what is fitted about them."""

    parameters = ERROR_PARAMETERS

    fitted: tuple[str, ...] = ()  # those of error_scale and x_scatter that the likelihood takes
    stated_as_matrix: bool = False  # they were given as ``cov`` or ``precision``
    priors: ErrorPriors | None = None  # a result lacks them

    def add_to(self, builder: Builder) -> None:
        add_errors_variables(builder)

    def kernels(self, state: ChainState) -> list[Updates]:
        return errors_updates(state)

    def features(self, spec: Spec) -> Features:
        features = error_features(spec.table)
        if self.priors is None:
            return features | {f"a fitted {name}": True for name in self.fitted}
        acts_on = {"error_scale": self.priors.scaled, "x_scatter": self.priors.scattered}
        if spec.priors.error_scale is not None:
            features["Priors(error_scale=...)"] = self.priors.scaled
        return features | {f"a fitted {name}": acts_on[name] for name in self.fitted}

    def check(self, spec: Spec) -> None:
        if self.priors is not None and spec.priors.scatter is None:
            self.priors.warn_if_confounded(spec.table)

    def warnings(self, spec: Spec) -> list[str]:
        return warnings_of(spec)

    def density(self, spec: Spec) -> ErrorsDensity:
        return ErrorsDensity(spec)

    def encode(self, table: Table) -> Encoded:
        return encode_forms(table)

    @classmethod
    def decode(cls, stored: Stored) -> Self:
        return cls(
            tuple(name for name in ("error_scale", "x_scatter") if name in stored.parameters)
        )

    @classmethod
    def stored_dims(cls, name: str, by_point: bool) -> tuple[str, ...] | None:
        return error_dims(name, by_point)

    def report(self, fit: Fit) -> ErrorsReport:
        return ErrorsReport(fit)

    def checks(self, fit: Fit) -> ErrorsChecks:
        return ErrorsChecks(fit)
