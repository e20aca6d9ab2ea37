"""Restore the relation from a saved result.

A curve is stored as a JSON object under "curve", with these keys:

    powers       the (covariate, power) of each basis function; empty for a user's function
    products     the pairs of covariates that are multiplied; absent before format 5
    exact_factors  an exact factor of each product, if the likelihood has a closed form
    breaks       the (low, high) range of a broken line's break point; else None
    trend        whether the log scatter is linear in the covariates
    resolution   the settings of the quadrature over x; None if the true x are sampled
    domain_moves for a user's function, whether its domain depends on its parameters

Without that object the relation is a straight line, unless the model has the variable ``y_true``.
Then it is a distribution of the user's.
"""

from pymc_lrgs.format import Stored
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.parts.relations.forms.nodes import Resolution
from pymc_lrgs.parts.relations.part import (
    BrokenLinePart,
    ExplicitPart,
    FunctionPart,
    InteractingLinePart,
    LinePart,
    PolynomialPart,
)


def decode_relation(stored: Stored, scaling: Standardization) -> Relation:
    """Give the stored relation. A user's function is not saved, so it is not restored."""
    curve = stored.description.get("curve")
    if curve is None and "y_true" in stored.parameters:
        return ExplicitPart(scaling)
    if curve is None:
        return LinePart(scaling, intercept="intercept" in stored.parameters)
    resolution = curve["resolution"] and Resolution(**curve["resolution"])
    powers = tuple(map(tuple, curve["powers"]))
    if curve["breaks"]:
        return BrokenLinePart(scaling, curve["trend"], resolution, powers, curve["breaks"])
    products = tuple(map(tuple, curve.get("products", ())))
    if "exact_factors" in curve:
        exact = tuple(curve["exact_factors"])
        return InteractingLinePart(
            scaling, curve["trend"], resolution, powers, products=products, exact_factors=exact
        )
    if powers:
        return PolynomialPart(scaling, curve["trend"], resolution, powers, products=products)
    domain_moves = curve.get("domain_moves", False)
    return FunctionPart(scaling, curve["trend"], resolution, powers, domain_moves=domain_moves)
