"""The relations, one to a file, and how a saved one is recognised."""

from collections.abc import Collection
from typing import Any

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.line import LinearRelation
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.parts.relations.forms.broken_line import BrokenRelation
from pymc_lrgs.parts.relations.forms.explicit import ExplicitRelation
from pymc_lrgs.parts.relations.forms.function import FunctionRelation
from pymc_lrgs.parts.relations.forms.nodes import Resolution
from pymc_lrgs.parts.relations.forms.polynomial import PolynomialRelation


def restore_relation(
    described: dict[str, Any] | None, scaling: Standardization, parameters: Collection[str]
) -> Relation:
    """Undo ``Relation.described``, for a model with these parameters."""
    if described is None:
        return (ExplicitRelation if "y_true" in parameters else LinearRelation)(scaling)
    resolution = described["resolution"] and Resolution(**described["resolution"])
    powers, breaks = tuple(map(tuple, described["powers"])), described["breaks"]
    kind = BrokenRelation if breaks else PolynomialRelation if powers else FunctionRelation
    return kind(scaling, described["trend"], resolution, powers, breaks)
