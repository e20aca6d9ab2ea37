"""An exact value is a tiny error, and a category is its column of 0 and 1, beside any features.

Each test states one table in both ways. Both must be accepted, and have the same variables and
priors. Their likelihoods may differ by a constant, such as the Jacobian of ``log=``.

Some choices are made only if all of x is exact, which a crowded model would hide. So each feature
is tried alone beside an exact x and a category, and each pair of features in a crowded model.

A tiny error counts as an error in two places, where a feature is refused by name in one statement
only. The Dirichlet process takes no exact covariate. A curve integrates over one uncertain
covariate: with two, their true values become variables, which groups and cuts do not take.

Groups' means of an exact covariate are observed, and those of a noisy one are fitted. So the two
statements have different variables for the true x, and the last test compares their chains.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from support.features import CURVES, FEATURES, PROCESSES, accepted, describe, in_order, table_with
from support.marks import slow_except
from support.monte_carlo import assert_same_posterior
from support.pairs import PAIRS, assert_naming_features, cover
from support.same_posterior import assert_same_log_posterior

import pymc_lrgs as lrgs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables

TINY = 1e-7
# Of a point's log density. A tiny error moves it by itself times a few squared residuals.
TOLERANCE = 1000 * TINY
EXACT_X = "exact x"
EXACT_Z = "an exact second covariate"
CATEGORY = "categories"


def is_curved(features):
    return not set(CURVES).isdisjoint(features)


def stated(features, exact_response=False):
    """Give the table and its arguments, with the defaults that depend on what is exact."""
    table = table_with(features)
    if exact_response:
        table.responses = ["y", "w"]
        table["w"].error *= 0
    if "a mixture" in features:
        del table.options["population"]
    arguments = table.arguments()
    if "relation" in arguments:  # the default grid errs by as much as the tolerance
        arguments["relation"] = replace(arguments["relation"], refine=2)
    if "selection" in arguments and "a cut on y given x" not in features:
        arguments["selection"] = [replace(cut, given=None) for cut in arguments["selection"]]
    return table, arguments


def restated(table, arguments, names):
    """Give a tiny error to those of these columns that are exact, and the category as 0 and 1."""
    data = arguments["data"] | {"kind": (table.kind == "late").astype(float)}
    for name in names:
        column = table[name]
        if not column.error.any():
            data[f"{name}_err"] = column.stated_size(column.error + TINY, column.values)
    return arguments | {"data": data}


def assert_agrees(features, exact_response=False, covariate_of_curve="x"):
    def check(features):
        table, arguments = stated(features, exact_response)
        covariates = [covariate_of_curve] if is_curved(features) else table.covariates
        first = lrgs.model(**arguments)
        second = lrgs.model(**restated(table, arguments, covariates + table.responses))
        has_tiny_x = any(not table[name].error.any() for name in covariates)
        assert_same_log_posterior(table, first, second, TOLERANCE, groups_may_differ=has_tiny_x)

    assert_naming_features(check, features)


def allowed(features):
    """Leave out the models in which a tiny error on x is a curve's second uncertain covariate."""
    has_noisy_z = is_curved(features) and "several covariates" in features
    return accepted(features) and not (has_noisy_z and EXACT_X in features)


def exact_covariates(features):
    """List the rows that could give a model with these features an exact value to restate."""
    rows = [EXACT_X] if is_curved(features) else [EXACT_X, EXACT_Z]
    return [name for name in rows if allowed({*features, name})]


def with_exact_values(features):
    """Add a category and an exact covariate, as far as they are accepted."""
    category = [CATEGORY] if accepted({*features, CATEGORY}) else []
    exact = [] if EXACT_X in features else exact_covariates(features)[:1]
    return frozenset([*features, *category, *exact])


SMALLEST = {pair: with_exact_values(pair) for pair in PAIRS}  # the least model that checks a pair


def checked_by(features):
    """Give the smallest models of the pairs that this one checks. Any exact covariate will do."""
    has = set(features)
    if EXACT_Z in has and not is_curved(has):
        has.add(EXACT_X)
    if EXACT_X in has:
        has.add(EXACT_Z)
    smallest = (SMALLEST[frozenset(pair)] for pair in combinations(features, 2))
    return {model for model in smallest if model <= has}


ALONE = list(dict.fromkeys(in_order(with_exact_values([name])) for name in FEATURES))
CROWDED = cover(SMALLEST.values(), checked_by, allowed)


@pytest.mark.parametrize("features", slow_except(ALONE, *ALONE[:2]), ids=describe)
def test_beside_each_feature(features):
    assert_agrees(features)


@pytest.mark.slow
@pytest.mark.parametrize("features", CROWDED, ids=describe)
def test_beside_each_pair_of_features(features):
    """These have an exact response too, since that suits any model."""
    assert_agrees(features, exact_response=True)


def test_those_models_check_every_accepted_pair():
    assert set().union(*map(checked_by, CROWDED)) == set(SMALLEST.values())


@pytest.mark.slow
@pytest.mark.parametrize("curve", CURVES)
def test_a_curve_s_second_covariate(curve):
    assert_agrees((EXACT_Z, EXACT_X, curve), covariate_of_curve="z")


@pytest.mark.parametrize("process", PROCESSES)
def test_a_process_refuses_a_category_in_either_form(process):
    table, arguments = stated([CATEGORY, process])
    for given in (arguments, restated(table, arguments, [])):
        with pytest.raises(ValueError, match=r"DirichletProcess.*exact covariate"):
            lrgs.model(**given)


def test_several_columns_of_categories_are_their_indicators():
    """Each of the ten combinations needs a component of the population, however it is stated."""
    table, arguments = stated(["a mixture", CATEGORY])
    site = np.arange(len(table.kind)) % 5
    columns = {f"site {k}": (site == k).astype(float) for k in range(1, 5)}
    data = restated(table, arguments, [])["data"] | columns
    as_numbers = {"data": data, "x": ["x", "kind", *columns], "x_err": ["x_err", *[0] * 5]}
    data = arguments["data"] | {"site": np.array(list("abcde"))[site]}
    as_text = {"data": data, "x": ["x", "kind", "site"], "x_err": ["x_err", 0, 0]}
    first, second = (lrgs.model(**arguments | given) for given in (as_text, as_numbers))
    assert len(first.coords["component"]) == len(set(zip(table.kind, site, strict=True)))
    assert_same_log_posterior(table, first, second, TOLERANCE)


@pytest.mark.slow
def test_an_exact_covariate_that_x_follows_between_groups():
    rng = np.random.default_rng(0)
    host = np.arange(300) // 6
    place = rng.normal(size=50)
    z = rng.normal(place[host])
    x = rng.normal(rng.normal(0.8 * place, 0.5)[host], 0.7)
    y = rng.normal(x + z + rng.normal(0, 0.2, 50)[host], 0.3)
    data = {"x": rng.normal(x, 0.4), "z": z, "y": rng.normal(y, 0.1)}
    options = {"data": data, "y_err": 0.1, "groups": host, "population": lrgs.GaussianMixture(1)}
    models = [lrgs.model(["x", "z"], "y", x_err=[0.4, error], **options) for error in (0, TINY)]
    fits = [lrgs.sample(m, chains=1, cores=1, random_seed=rng, progressbar=False) for m in models]
    assert_same_posterior(*fits, ["intercept", "slope", "scatter"])
