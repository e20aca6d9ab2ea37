"""The table of features, and the pairs that they make."""

from collections.abc import Collection
from itertools import combinations
from typing import NamedTuple

from .survey import Survey


class Feature(NamedTuple):
    field: str  # of ``Survey``
    # Pairs with a low sum run first: they are likelier to fail, or are quicker. With None, the
    # feature is tried only in the random combinations.
    turn: int | None = None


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
    "exact covariate": Feature("exact_covariate"),
    "three responses": Feature("three_responses"),
    "two sequences": Feature("two_sequences"),
    "counts in x": Feature("x_counts"),
    "counts in y": Feature("y_counts"),
    "tree": Feature("tree"),
}
# What the true x may also depend on. These are named like features, but ``model`` is not told.
DEPENDENCES = {"x follows groups": "x_follows_groups", "x follows errors": "x_follows_errors"}

# The first feature cannot be true of one table together with any of the others.
_CONTRADICTIONS = [
    ("exact x", ["correlated errors", "counts in x", "x follows errors"]),  # it has no error
    ("free groups", ["pooled groups"]),
    ("parabola", ["broken line"]),
    ("two covariates", ["exact covariate"]),
    ("two responses", ["three responses"]),
    ("two sequences", ["outliers", "scatter trend"]),  # each describes the whole scatter
    # A number of photons is published as it is, with no error, threshold or cut in flux.
    ("counts in x", ["correlated errors", "limits on x", "cut on x"]),
    ("counts in y", ["correlated errors", "limits on y", "cut on y", "error_scale"]),
]


def can_be_true(features: Collection[str]) -> bool:
    """Say whether one table can have all these features."""
    if any(one in features and set(others) & set(features) for one, others in _CONTRADICTIONS):
        return False
    # Only x and y have unusual errors, and each has one kind.
    survey = survey_of(" + ".join(features))
    kinds = {survey.noise_of("x"), survey.noise_of("y")}
    has_kind = {
        "samples": "draws" in kinds,
        "two-sided errors": "dex" in kinds,
        "proportional errors": bool(kinds & {"percent", "counts"}),
    }
    return all(has_kind.get(feature, True) for feature in features)


def survey_of(name: str) -> Survey:
    """Describe the survey that has the features in a name such as "log + gaps"."""
    fields = {key: feature.field for key, feature in FEATURES.items()} | DEPENDENCES
    features = name.split(" + ")
    for unknown in set(features) - set(fields):
        raise ValueError(f"There is no feature {unknown!r}. They are: {', '.join(fields)}.")
    return Survey(**{fields[feature]: True for feature in features})


def pair_names() -> list[str]:
    """List every pair that can be true of one table, in the order in which they run."""
    turns = {name: feature.turn for name, feature in FEATURES.items() if feature.turn is not None}
    pairs = sorted(combinations(turns, 2), key=lambda pair: sum(map(turns.__getitem__, pair)))
    return [" + ".join(pair) for pair in pairs if can_be_true(pair)]
