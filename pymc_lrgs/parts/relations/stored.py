"""How a saved relation is recognised."""

from collections.abc import Collection
from typing import Any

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


def restore_relation(
    described: dict[str, Any] | None, scaling: Standardization, parameters: Collection[str]
) -> Relation:
    """Undo ``Relation.described``, for a model with these parameters."""
    if described is None:
        return (
            ExplicitPart(scaling)
            if "y_true" in parameters
            else LinePart(scaling, intercept="intercept" in parameters)
        )
    resolution = described["resolution"] and Resolution(**described["resolution"])
    powers, breaks = tuple(map(tuple, described["powers"])), described["breaks"]
    kind = BrokenLinePart if breaks else PolynomialPart if powers else FunctionPart
    return kind(scaling, described["trend"], resolution, powers, breaks)
