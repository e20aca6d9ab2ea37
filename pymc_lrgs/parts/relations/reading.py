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
    """Turn the user's ``relation`` argument, here ``description``, into a part of the model.

    None gives a straight line, and ``Polynomial``, ``BrokenLine`` or ``Curve`` gives that curve.
    Any other callable is taken to return the distribution of the true responses.

    The part's scaling (centre 0, scale 1), and a curve's quadrature and basis functions, are
    placeholders. They are chosen when the PyMC model is built.
    """
    if isinstance(description, type):
        raise TypeError(f"relation: must be {description.__name__}(...), with the brackets.")
    d = len(table.names)
    scaling = Standardization(np.zeros(d), np.ones(d), table.p)
    if description is None:
        return LinePart(scaling, intercept=intercept)
    if isinstance(description, Polynomial | BrokenLine | Curve):
        part = next(part for kind, part in _CURVES.items() if isinstance(description, kind))
        # With a trend, the scatter's logarithm is linear in the covariates. ``resolution`` and
        # ``powers`` are the placeholders for the quadrature and the basis functions.
        trend = bool(description.scatter_trend)
        return part(
            scaling, trend, resolution=None, powers=(), description=description, intercept=intercept
        )
    if callable(description):
        return ExplicitPart(scaling, description=description, intercept=intercept)
    raise TypeError(
        "relation: must be Polynomial(2), BrokenLine(), Curve(f) or a function, "
        f"not {description!r}."
    )
