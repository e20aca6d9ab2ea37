"""Read the arguments ``relation`` and ``intercept``."""

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.parts.relations.description import BrokenLine, Curve, Polynomial
from pymc_lrgs.parts.relations.part import (
    BrokenLinePart,
    ExplicitPart,
    FunctionPart,
    LinePart,
    PolynomialPart,
)

_CURVES = {Polynomial: PolynomialPart, BrokenLine: BrokenLinePart, Curve: FunctionPart}


def read_relation(description: object, intercept: bool, table: Table) -> Relation:
    """Give the relation in the units of the fit. Its ``add_to`` chooses standard units."""
    if isinstance(description, type):
        raise TypeError(f"relation: must be {description.__name__}(...), with the brackets.")
    d = len(table.names)
    scaling = Standardization(np.zeros(d), np.ones(d), table.p)
    if description is None:
        return LinePart(scaling, intercept=intercept)
    if isinstance(description, Polynomial | BrokenLine | Curve):
        part = next(part for kind, part in _CURVES.items() if isinstance(description, kind))
        trend = bool(description.scatter_trend)
        return part(scaling, trend, None, (), description=description, intercept=intercept)
    if callable(description):
        return ExplicitPart(scaling, description=description, intercept=intercept)
    raise TypeError(
        "relation: must be Polynomial(2), BrokenLine(), Curve(f) or a function, "
        f"not {description!r}."
    )
