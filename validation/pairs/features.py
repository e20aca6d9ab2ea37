"""The table of features, and the pairs that they make."""

from itertools import combinations
from typing import NamedTuple

from .survey import Survey


class Feature(NamedTuple):
    field: str  # of ``Survey``
    turn: int  # pairs with a low sum run first: they are likelier to fail, or are quicker


FEATURES = {
    "cut on y": Feature("y_cut", 0),
    "cut on x": Feature("x_cut", 0),
    "limits on y": Feature("y_limits", 0),
    "limits on x": Feature("x_limits", 0),
    "two-sided errors": Feature("two_sided", 0),
    "proportional errors": Feature("proportional", 0),
    "correlated errors": Feature("correlated", 0),
    "x_scatter": Feature("x_scatter", 1),
    "error_scale": Feature("error_scale", 1),
    "log": Feature("log", 1),
    "samples": Feature("samples", 1),
    "outliers": Feature("outliers", 1),
    "gaps": Feature("gaps", 1),
    "exact x": Feature("exact_x", 1),
    "categories": Feature("categories", 1),
    "shared errors": Feature("shared", 2),
    "free groups": Feature("free_groups", 2),
    "pooled groups": Feature("pooled_groups", 2),
    "measured_once": Feature("measured_once", 2),
    "Dirichlet process": Feature("process", 2),
    "fixed slope": Feature("fixed_slope", 2),
    "two covariates": Feature("two_covariates", 3),
    "two responses": Feature("two_responses", 3),
    "scatter trend": Feature("scatter_trend", 4),
    "parabola": Feature("parabola", 4),
    "broken line": Feature("broken_line", 5),
}
# Pairs that cannot both be true of one table.
CONTRADICTIONS = {
    "correlated errors + exact x": "An exact value has no error to be correlated.",
    "free groups + pooled groups": "The groups are one or the other.",
    "parabola + broken line": "The relation is one or the other.",
}


def survey_of(name: str) -> Survey:
    """Describe the survey that has the features in a name such as "log + gaps"."""
    features = name.split(" + ")
    for unknown in set(features) - set(FEATURES):
        raise ValueError(f"There is no feature {unknown!r}. They are: {', '.join(FEATURES)}.")
    return Survey(**{FEATURES[feature].field: True for feature in features})


def pair_names() -> list[str]:
    """List every pair that can be true of one table, in the order in which they run."""
    pairs = sorted(combinations(FEATURES, 2), key=lambda pair: sum(FEATURES[f].turn for f in pair))
    return [name for name in map(" + ".join, pairs) if name not in CONTRADICTIONS]
