"""The measurement errors, as a part of the model.

The errors' sizes and forms are in the `Table`. This part holds the two things that may be fitted
about them: ``error_scale``, a factor on each variable's errors, and ``x_scatter``, a standard
deviation that is added in quadrature to each covariate's errors.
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
from pymc_lrgs.parts.errors.checks import ErrorsChecks
from pymc_lrgs.parts.errors.density import ErrorsDensity
from pymc_lrgs.parts.errors.features import error_features
from pymc_lrgs.parts.errors.kernels.assembly import errors_updates
from pymc_lrgs.parts.errors.parameters import ERROR_PARAMETERS
from pymc_lrgs.parts.errors.priors import ErrorPriors
from pymc_lrgs.parts.errors.report import ErrorsReport
from pymc_lrgs.parts.errors.statements import errors_statements
from pymc_lrgs.parts.errors.stored import encode_forms, error_dims
from pymc_lrgs.parts.errors.variables import add_errors_variables
from pymc_lrgs.parts.errors.warnings import warnings_of
from pymc_lrgs.refusals import Features
from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class Errors(Part):
    """What is fitted about the errors. Each method hands one layer of the package its share."""

    parameters = ERROR_PARAMETERS

    # Which of "error_scale" and "x_scatter" the likelihood takes as parameters. If a name is not
    # listed, it is either absent, or a fixed number that is already built into the table.
    fitted: tuple[str, ...] = ()
    stated_as_matrix: bool = False  # whether the user gave the errors as ``cov`` or ``precision``
    # ``spec.priors`` is the user's ``Priors``, for the whole model. This field is its error_scale
    # and x_scatter, parsed into one entry per variable. It is None in a part that was decoded from
    # a saved result, because priors are not saved.
    priors: ErrorPriors | None = None

    def add_to(self, builder: Builder) -> None:
        """Add the errors' variables to the PyMC model that is being built."""
        add_errors_variables(builder)

    @property
    def kernels_read_population(self) -> bool:
        """Whether the updates use the population's components, even if every x is exact.

        With ``x_scatter``, the true x scatters about a *hidden* covariate, on which the responses
        depend. So even an exact x is a noisy measurement of the hidden covariate.
        """
        return "x_scatter" in self.fitted

    def kernels(self, state: ChainState) -> list[Updates]:
        """Give the Gibbs sampler's updates of those variables, for one chain."""
        return errors_updates(state)

    def features(self, spec: Spec) -> Features:
        """Map the name of each feature of the errors to where the model has it.

        `Spec.validate` uses the result to refuse combinations that are not supported. A value is a
        bool for the whole model, a (d,) mask of variables, or an (n, d) mask of measurements. A
        feature is present if any entry is True. Beyond the features of the table, there are:

        - "a fitted error_scale" and "a fitted x_scatter", for the names in ``fitted``. Each marks
          the variables that it acts on. A decoded part does not know those, and gives True.
        - "Priors(error_scale=...)", if the user gave that argument, even as a fixed number. It
          marks the variables whose factor is fitted or differs from 1.
        """
        features = error_features(spec.table)
        if self.priors is None:
            return features | {f"a fitted {name}": True for name in self.fitted}
        acts_on = {"error_scale": self.priors.scaled, "x_scatter": self.priors.scattered}
        if spec.priors.error_scale is not None:
            features["Priors(error_scale=...)"] = self.priors.scaled
        return features | {f"a fitted {name}": acts_on[name] for name in self.fitted}

    def check(self, spec: Spec) -> None:
        """Warn if the data cannot tell a fitted ``error_scale`` from the intrinsic scatter.

        There is no warning if the user has fixed that scatter or given it a prior, which is one
        remedy.
        """
        if self.priors is not None and spec.priors.scatter is None:
            self.priors.warn_if_confounded(spec.table)

    def warnings(self, spec: Spec) -> list[str]:
        """List messages about signs that the errors were misread. ``model`` issues each one."""
        return warnings_of(spec)

    def statements(self, spec: Spec, symbols: Symbols) -> list[Statement]:
        return errors_statements(spec, symbols)

    def density(self, spec: Spec) -> ErrorsDensity:
        """Give the object that writes the errors as normal terms, and simulates measurements."""
        return ErrorsDensity(spec)

    def encode(self, table: Table) -> Encoded:
        """Give the arrays that a result must save for the errors' forms to be restored."""
        return encode_forms(table)

    @classmethod
    def decode(cls, stored: Stored) -> Self:
        """Rebuild the part from a saved result. Only ``fitted`` is restored, from its variables."""
        return cls(
            tuple(name for name in ("error_scale", "x_scatter") if name in stored.parameters)
        )

    @classmethod
    def stored_dims(cls, name: str, by_point: bool) -> tuple[str, ...] | None:
        """Name the dimensions of an array from `encode`, or give None for another part's array.

        ``by_point`` says whether the array has an axis of points.
        """
        return error_dims(name, by_point)

    def report(self, fit: Fit) -> ErrorsReport:
        """Give what the errors contribute to the summaries of a fit."""
        return ErrorsReport(fit)

    def checks(self, fit: Fit) -> ErrorsChecks:
        """Give the checks of the errors that ``diagnose`` runs on a fit."""
        return ErrorsChecks(fit)
