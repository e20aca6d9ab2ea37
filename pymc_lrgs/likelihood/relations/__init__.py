"""The relations, one to a file, and how a saved one is recognised."""

from collections.abc import Collection
from typing import Any

from ...data.standardization import Standardization
from ..marginal.nodes import Resolution
from .base import Relation
from .broken_line import BrokenRelation
from .explicit import ExplicitRelation
from .function import FunctionRelation
from .line import LinearRelation
from .polynomial import PolynomialRelation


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
