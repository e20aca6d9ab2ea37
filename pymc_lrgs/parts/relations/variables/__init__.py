"""The one table of relations: from each description to the builder of its part of the graph."""

from collections.abc import Callable
from typing import Any

from pymc_lrgs.parts.relations.description import BrokenLine, Curve, Polynomial
from pymc_lrgs.parts.relations.variables.base import RelationBuilder
from pymc_lrgs.parts.relations.variables.broken_line import BrokenLineBuilder
from pymc_lrgs.parts.relations.variables.explicit import ExplicitBuilder
from pymc_lrgs.parts.relations.variables.function import FunctionBuilder
from pymc_lrgs.parts.relations.variables.line import LineBuilder
from pymc_lrgs.parts.relations.variables.polynomial import PolynomialBuilder

RELATIONS: dict[Any, type[RelationBuilder]] = {
    type(None): LineBuilder,
    Polynomial: PolynomialBuilder,
    BrokenLine: BrokenLineBuilder,
    Curve: FunctionBuilder,
    Callable: ExplicitBuilder,
}
