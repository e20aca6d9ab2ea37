"""Read the arguments ``relation`` and ``intercept``."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.parts.relations.description import BrokenLine, Curve, Curved
from pymc_lrgs.parts.relations.interactions import exact_factors, read_products
from pymc_lrgs.parts.relations.part import (
    BrokenLinePart,
    ExplicitPart,
    FunctionPart,
    InteractingLinePart,
    LinePart,
    PolynomialPart,
)


def _read_curve(
    description: Curved, scaling: Standardization, table: Table, is_exact: np.ndarray
) -> Relation:
    """Make a curve. ``resolution`` and ``powers`` are placeholders for its grid and basis."""
    fields: dict[str, Any] = {
        "scaling": scaling,
        "trend": bool(description.scatter_trend),
        "resolution": None,
        "powers": (),
        "description": description,
    }
    if isinstance(description, BrokenLine):
        return BrokenLinePart(**fields)
    if isinstance(description, Curve):
        return FunctionPart(**fields)

    products = read_products(description.interactions, table)
    exact = exact_factors(products, is_exact)
    if exact and description.degree == 1 and not description.scatter_trend:
        return InteractingLinePart(**fields, products=products, exact_factors=exact)
    return PolynomialPart(**fields, products=products)


def read_relation(
    description: object, intercept: bool, table: Table, moved: np.ndarray
) -> Relation:
    """Turn the user's ``relation`` argument, here ``description``, into a part of the model.

    None gives a straight line, and ``Polynomial``, ``BrokenLine`` or ``Curve`` gives that curve.
    Any other callable is taken to return the distribution of the true responses.

    The part's scaling (centre 0, scale 1), and a curve's quadrature and basis functions, are
    placeholders. They are chosen when the PyMC model is built. ``moved`` (n, d) marks the values
    that have an error in common with other points, and so are not exact.
    """
    if isinstance(description, type):
        raise TypeError(f"relation: must be {description.__name__}(...), with the brackets.")
    d = len(table.names)
    scaling = Standardization(np.zeros(d), np.ones(d), table.p)
    if description is None:
        return LinePart(scaling, intercept=intercept)
    if isinstance(description, Curved):
        is_exact = (table.exact & ~moved).all(axis=0)
        return replace(_read_curve(description, scaling, table, is_exact), intercept=intercept)
    if callable(description):
        return ExplicitPart(scaling, description=description, intercept=intercept)
    raise TypeError(
        "relation: must be Polynomial(2), BrokenLine(), Curve(f) or a function, "
        f"not {description!r}."
    )
