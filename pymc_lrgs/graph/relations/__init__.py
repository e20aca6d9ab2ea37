"""The one table of relations: from each description to the builder of its part of the graph."""

from collections.abc import Callable
from typing import Any

from ...relations import BrokenLine, Curve, Polynomial
from .base import RelationBuilder
from .broken_line import BrokenLineBuilder
from .explicit import ExplicitBuilder
from .function import FunctionBuilder
from .line import LineBuilder
from .polynomial import PolynomialBuilder

RELATIONS: dict[Any, type[RelationBuilder]] = {
    type(None): LineBuilder,
    Polynomial: PolynomialBuilder,
    BrokenLine: BrokenLineBuilder,
    Curve: FunctionBuilder,
    Callable: ExplicitBuilder,
}
