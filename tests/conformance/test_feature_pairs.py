"""Every pair of features is refused by name, or has one likelihood in the kernels and the graph.

A model with ten features checks 45 pairs at once, so a few dozen models check them all. Those
compile much and are marked slow; the quick run tries each part alone, in ``test_parts.py``.
"""

from itertools import combinations

import pytest
from support.features import (
    CURVES,
    FEATURES,
    REFUSED,
    SHARED,
    describe,
    has_alternatives,
    table_with,
)
from support.kernels import assert_kernels_match_the_graph, is_plain
from support.marks import slow_except
from support.pairs import PAIRS, assert_naming_features, cover, cover_each

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables

# A model with one of these sets checks only the pairs that contain it. An exact x makes many terms
# vanish. With the others, the nodes are placed or weighed in another way.
SHORT_CUTS = [
    {"exact x"},
    *({curve, other} for curve in CURVES for other in (*SHARED, "several covariates")),
]


def pairs_checked_by(features):
    """A curve has its own kernels, so a model with one checks only the pairs that it is in."""
    pairs = set(map(frozenset, combinations(features, 2)))
    if not set(CURVES).isdisjoint(features):
        pairs = {pair for pair in pairs if not pair.isdisjoint(CURVES)}
    for part in filter(set(features).issuperset, SHORT_CUTS):
        pairs = {pair for pair in pairs if pair >= part}
    return pairs


MODELS = cover(PAIRS, pairs_checked_by)
PLAIN_MODELS = cover_each(is_plain)


@pytest.mark.parametrize(
    "features", slow_except(MODELS + PLAIN_MODELS, *PLAIN_MODELS), ids=describe
)
def test_the_kernels_have_the_likelihood_of_the_graph(features):
    assert_naming_features(assert_kernels_match_the_graph, features)


def test_those_models_check_every_pair_that_is_not_refused():
    checked = set().union(*map(pairs_checked_by, MODELS))
    for pair in map(frozenset, combinations(FEATURES, 2)):
        assert [has_alternatives(pair), pair in REFUSED, pair in checked].count(True) == 1, (
            describe(pair)
        )


@pytest.mark.parametrize("features", REFUSED, ids=describe)
def test_what_cannot_be_combined_is_refused_by_name(features):
    with pytest.raises(ValueError, match=REFUSED[features]):
        table_with(features).model()
