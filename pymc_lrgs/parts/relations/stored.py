"""How a saved relation is recognised."""

from pymc_lrgs.format import Stored
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.parts.relations.forms.nodes import Resolution
from pymc_lrgs.parts.relations.part import (
    BrokenLinePart,
    ExplicitPart,
    FunctionPart,
    LinePart,
    PolynomialPart,
)


def decode_relation(stored: Stored, scaling: Standardization) -> Relation:
    """Undo ``encode``. A function of the user's is not in a result."""
    curve = stored.description.get("curve")
    if curve is None and "y_true" in stored.parameters:
        return ExplicitPart(scaling)
    if curve is None:
        return LinePart(scaling, intercept="intercept" in stored.parameters)
    resolution = curve["resolution"] and Resolution(**curve["resolution"])
    powers = tuple(map(tuple, curve["powers"]))
    if curve["breaks"]:
        return BrokenLinePart(scaling, curve["trend"], resolution, powers, curve["breaks"])
    if powers:
        return PolynomialPart(scaling, curve["trend"], resolution, powers)
    return FunctionPart(scaling, curve["trend"], resolution, powers)
