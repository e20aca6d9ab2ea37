"""The relations, as parts of the model. Their mathematics is in ``forms``."""

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.likelihood.line import LinearRelation
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.mcmc.state import ChainState, Feature
from pymc_lrgs.parts.relations.checks import RelationChecks
from pymc_lrgs.parts.relations.drawing import RelationDrawing
from pymc_lrgs.parts.relations.forms.broken_line import BrokenRelation
from pymc_lrgs.parts.relations.forms.explicit import ExplicitRelation
from pymc_lrgs.parts.relations.forms.function import FunctionRelation
from pymc_lrgs.parts.relations.forms.polynomial import PolynomialRelation
from pymc_lrgs.parts.relations.kernels.assembly import curve_updates, line_updates
from pymc_lrgs.parts.relations.parameters import RELATION_PARAMETERS
from pymc_lrgs.parts.relations.report import RelationReport
from pymc_lrgs.parts.relations.variables.broken_line import add_broken_line_variables
from pymc_lrgs.parts.relations.variables.explicit import add_explicit_variables
from pymc_lrgs.parts.relations.variables.function import add_function_variables
from pymc_lrgs.parts.relations.variables.line import add_line_variables
from pymc_lrgs.parts.relations.variables.polynomial import add_polynomial_variables


class _InAnalysis(Relation):
    """What every relation contributes to the analysis of a fit."""

    parameters = RELATION_PARAMETERS

    def report(self, fit: Fit) -> RelationReport:
        return RelationReport(fit)

    def checks(self, fit: Fit) -> RelationChecks:
        return RelationChecks(fit)

    def drawing(self, fit: Fit) -> RelationDrawing:
        return RelationDrawing(fit)


class LinePart(LinearRelation, _InAnalysis):
    """The straight line."""

    def add_to(self, builder: Builder) -> None:
        add_line_variables(builder)

    def kernels(self, state: ChainState) -> list[Feature]:
        return line_updates(state)


class PolynomialPart(PolynomialRelation, _InAnalysis):
    """A ``Polynomial``."""

    def add_to(self, builder: Builder) -> None:
        add_polynomial_variables(builder)

    def kernels(self, state: ChainState) -> list[Feature]:
        return curve_updates(state)


class BrokenLinePart(BrokenRelation, _InAnalysis):
    """A ``BrokenLine``."""

    def add_to(self, builder: Builder) -> None:
        add_broken_line_variables(builder)

    def kernels(self, state: ChainState) -> list[Feature]:
        return curve_updates(state)


class FunctionPart(FunctionRelation, _InAnalysis):
    """A ``Curve``."""

    def add_to(self, builder: Builder) -> None:
        add_function_variables(builder)

    def kernels(self, state: ChainState) -> list[Feature]:
        return curve_updates(state)


class ExplicitPart(ExplicitRelation, _InAnalysis):
    """A function that gives the true responses' distribution."""

    def add_to(self, builder: Builder) -> None:
        add_explicit_variables(builder)

    def kernels(self, state: ChainState) -> list[Feature]:
        return curve_updates(state)
