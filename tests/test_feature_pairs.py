"""Every pair of features is refused by name, or has one likelihood in the kernels and the graph.

A model with ten features checks 45 pairs at once, so a few dozen models check them all.
"""

from itertools import combinations

import numpy as np
import pytest
from features import (
    CURVES,
    FEATURES,
    PAIRS,
    POPULATIONS,
    REFUSED,
    SHARED,
    accepted,
    assert_naming_features,
    cover,
    cover_each,
    describe,
    has_alternatives,
    random_parameters,
    table_with,
)
from graphs import log_density
from internals import Kernels

from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.jit.records import Callback, Record
from pymc_lrgs.sampling.chain import Chain
from pymc_lrgs.sampling.parameter_map import ParameterMap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables

# In the log likelihood of the whole table, which is some tens to thousands.
ROUNDING = 1e-9
# The kernels sum a constant cut's chances by a Gauss rule, to 1e-7 a point.
CONDENSED = 2e-6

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


def is_plain(features):
    """Say whether it is a line of one y on one x with nothing unseen, which has its own kernel."""
    if not accepted(features) or set(features) & {*CURVES, "a uniform population"}:
        return False
    table = table_with(features)
    unseen = any(np.isnan(table[name].values).any() or table[name].limits.any() for name in "xy")
    return table.names == ["x", "y"] and not table.categories and not unseen


MODELS, PLAIN_MODELS = cover(PAIRS, pairs_checked_by), cover_each(is_plain)


def assert_kernels_match_the_graph(features, change_target=None):
    table, rng = table_with(features), np.random.default_rng(1)
    model = table.model()
    points = [random_parameters(rng, model, table, population) for population in POPULATIONS]
    kernels = Kernels(model)
    if change_target:
        change_target(kernels.target)
    terms = [log_density(model, name) for name in kernels.terms]
    assert kernels.plain or not is_plain(features)
    # The kernels leave out constants, so only changes can be compared.
    ours = np.diff([kernels.log_likelihood(point) for point in points])
    # The graph's term also cancels the Exponential(1) prior that it gives each limit's depth.
    depths = [np.sum(point.get("limit_depth", 0)) for point in points]
    theirs = np.diff([sum(term(point).sum() for term in terms) for point in points]) - np.diff(
        depths
    )
    assert np.isfinite(theirs).all() and theirs.all()
    condensed = {"a sharp cut on y", "a cut on x"} & set(features)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=CONDENSED if condensed else ROUNDING)


@pytest.mark.parametrize("features", MODELS + PLAIN_MODELS, ids=describe)
def test_the_kernels_have_the_likelihood_of_the_graph(features):
    assert_naming_features(assert_kernels_match_the_graph, features)


# Each factor that a part puts in the target, and a small model that has it.
FACTORS = [
    ("chance of selection", ("a sharp cut on y",)),
    ("chance of selection", ("a sharp cut on y", "free lines")),
    ("chance of selection", ("a sharp cut on y", "a parabola")),
    ("points about the curve", ("a parabola",)),
    ("Jacobian of the rescaling", ("relative shared errors",)),
    ("measured once", ("a covariate measured once",)),
    ("exact covariates", ("exact x",)),
]


def each_factor(test):
    ids = [f"{name} with {describe(features)}" for name, features in FACTORS]
    return pytest.mark.parametrize(("name", "features"), FACTORS, ids=ids)(test)


@each_factor
def test_the_comparison_fails_without_any_one_factor(name, features):
    def take_out(target):
        assert name in [term.name for term in (*target.factors, *target.normalisers)]
        target.factors = [term for term in target.factors if term.name != name]
        target.normalisers = [term for term in target.normalisers if term.name != name]

    assert_kernels_match_the_graph(features)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_kernels_match_the_graph(features, take_out)


def reached_from(callbacks):
    """List the compiled callbacks that these call, through their arguments and records."""
    reached, seen = list(callbacks), set()
    for thing in reached:
        if id(thing) not in seen:
            seen.add(id(thing))
            if isinstance(thing, Callback):
                reached += thing.bound
            elif isinstance(thing, Record):
                reached += vars(thing).values()
            elif isinstance(thing, list):
                reached += thing
    return [thing for thing in reached if isinstance(thing, Callback)]


@pytest.mark.kernels
@each_factor
def test_the_sweep_calls_the_factors_that_were_compared(name, features):
    model = table_with(features).model()
    problem = ParameterMap(model, read_model(model).regressions[0]).problem
    chain = Chain(problem, np.random.default_rng(0))
    target = chain.state.target
    callbacks = [factor.log_density for factor in target.factors]
    callbacks += [normaliser.in_moves for normaliser in target.normalisers]
    in_sweep = reached_from(chain.sweep.updates)
    assert all(callback in in_sweep for callback in callbacks if isinstance(callback, Callback))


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
