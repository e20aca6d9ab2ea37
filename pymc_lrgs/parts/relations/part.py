"""The relations, as parts of the model.

Each class joins one form of the mean response f(x), whose mathematics it inherits, to two methods:

- ``add_to`` registers the steps that add the relation's variables and priors to the PyMC model.
- ``kernels`` gives the Gibbs sampler's updates of those variables.
"""

import numpy as np

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.format import Encoded
from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.statements import Statement
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.relation import LinearRelation, Relation
from pymc_lrgs.matrices import fully_correlated
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.parts.relations.checks import RelationChecks
from pymc_lrgs.parts.relations.drawing import RelationDrawing
from pymc_lrgs.parts.relations.exact_responses import check_exact_responses
from pymc_lrgs.parts.relations.forms.broken_line import BrokenRelation
from pymc_lrgs.parts.relations.forms.explicit import ExplicitRelation
from pymc_lrgs.parts.relations.forms.function import FunctionRelation
from pymc_lrgs.parts.relations.forms.interacting_line import InteractingLine
from pymc_lrgs.parts.relations.forms.polynomial import PolynomialRelation
from pymc_lrgs.parts.relations.kernels.assembly import curve_updates, line_updates
from pymc_lrgs.parts.relations.kernels.line.interacting import InteractingLineUpdates
from pymc_lrgs.parts.relations.parameters import RELATION_PARAMETERS
from pymc_lrgs.parts.relations.report import RelationReport
from pymc_lrgs.parts.relations.statements import (
    broken_line_statements,
    function_statements,
    polynomial_statements,
)
from pymc_lrgs.parts.relations.variables.broken_line import add_broken_line_variables
from pymc_lrgs.parts.relations.variables.explicit import add_explicit_variables
from pymc_lrgs.parts.relations.variables.function import add_function_variables
from pymc_lrgs.parts.relations.variables.line import add_line_variables
from pymc_lrgs.parts.relations.variables.polynomial import add_polynomial_variables
from pymc_lrgs.refusals import Features
from pymc_lrgs.spec import Spec


class _RelationPart(Relation):
    """What all relations have in common."""

    parameters = RELATION_PARAMETERS

    def features(self, spec: Spec) -> Features:
        """Name the relation's features, which the table of refusals may forbid with others.

        A value is a bool, a (d,) mask of variables, or a mask that broadcasts to the (n, d) values.

        - "relation": anything but a straight line.
        - "a curve": a mean that is not a line, with normal scatter.
        - "a numerical integral": any of those whose likelihood has no closed form.
        - "true values as variables": the variables whose true values are sampled, and not
          integrated out. Those are all of them if the user gives a distribution. For a curve they
          are the covariates, if more than one is uncertain.
        """
        table = spec.table
        features: dict[str, bool | np.ndarray] = {"intercept=False": not self.intercept}
        if self.linear:
            return features
        features["relation"] = True
        features["a curve"] = not isinstance(self, ExplicitRelation)
        if self.closed_form:
            return features

        features["a numerical integral"] = True
        features["fully correlated errors"] = fully_correlated(table.cov)[:, None]
        if isinstance(self, ExplicitRelation):
            features["a relation that returns a distribution"] = True
            features["true values as variables"] = table.marking(range(len(table.names)))
            return features
        if len(table.uncertain_covariates) > 1:  # a quadrature covers only one
            features["true values as variables"] = table.marking(range(table.p))
        return features

    def check(self, spec: Spec) -> None:
        """Refuse, or warn of, exact responses that a scatter of zero would fit perfectly.

        A relation that returns its own distribution has no such scatter, and is not checked.
        """
        if not isinstance(self, ExplicitRelation):
            check_exact_responses(spec)

    def encode(self, table: Table) -> Encoded:
        """Store a curve's settings as JSON under "curve". Other relations store None."""
        return Encoded(description={"curve": self.described()})

    def report(self, fit: Fit) -> RelationReport:
        """Give the relation's contribution to summaries and predictions."""
        return RelationReport(fit)

    def checks(self, fit: Fit) -> RelationChecks:
        """Give the relation's checks for ``diagnose``."""
        return RelationChecks(fit)

    def drawing(self, fit: Fit) -> RelationDrawing:
        """Give the relation's contribution to figures."""
        return RelationDrawing(fit)


class LinePart(LinearRelation, _RelationPart):
    """The straight line."""

    def add_to(self, builder: Builder) -> None:
        add_line_variables(builder)

    def statements(self, spec: Spec, symbols: Symbols) -> list[Statement]:
        return polynomial_statements(spec, symbols)

    def kernels(self, state: ChainState) -> list[Updates]:
        return line_updates(state)


class PolynomialPart(PolynomialRelation, _RelationPart):
    """A polynomial in each covariate, which the user asks for with ``Polynomial``."""

    def add_to(self, builder: Builder) -> None:
        add_polynomial_variables(builder)

    def statements(self, spec: Spec, symbols: Symbols) -> list[Statement]:
        return polynomial_statements(spec, symbols)

    def kernels(self, state: ChainState) -> list[Updates]:
        return curve_updates(state)


class InteractingLinePart(InteractingLine, _RelationPart):
    """A ``Polynomial`` of degree 1, each of whose ``interactions`` has an exact factor."""

    def add_to(self, builder: Builder) -> None:
        add_polynomial_variables(builder)

    def statements(self, spec: Spec, symbols: Symbols) -> list[Statement]:
        return polynomial_statements(spec, symbols)

    def kernels(self, state: ChainState) -> list[Updates]:
        return [InteractingLineUpdates(state, state.regression)]


class BrokenLinePart(BrokenRelation, _RelationPart):
    """Two lines that meet at a break, which the user asks for with ``BrokenLine``."""

    def add_to(self, builder: Builder) -> None:
        add_broken_line_variables(builder)

    def statements(self, spec: Spec, symbols: Symbols) -> list[Statement]:
        return broken_line_statements(spec, symbols)

    def kernels(self, state: ChainState) -> list[Updates]:
        return curve_updates(state)


class FunctionPart(FunctionRelation, _RelationPart):
    """A mean function of the user's, given as a ``Curve``, with normal scatter."""

    def add_to(self, builder: Builder) -> None:
        add_function_variables(builder)

    def statements(self, spec: Spec, symbols: Symbols) -> list[Statement]:
        return function_statements(symbols)

    def kernels(self, state: ChainState) -> list[Updates]:
        return curve_updates(state)


class ExplicitPart(ExplicitRelation, _RelationPart):
    """A function that gives the true responses' distribution."""

    def add_to(self, builder: Builder) -> None:
        add_explicit_variables(builder)

    def kernels(self, state: ChainState) -> list[Updates]:
        return curve_updates(state)
