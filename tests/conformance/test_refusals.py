"""Every row of the table of refusals fires for some model.

A refusal names its features by strings, so a misspelling on either side would disable it silently.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from support.features import (
    REFUSED,
    N,
    below_all,
    change,
    cut,
    cuts,
    option,
    poisson_counts,
    prior,
    table_with,
)
from support.fitting import stated_spec

import pymc_lrgs as lrgs
from pymc_lrgs.refusals import _IMPLIED, REFUSALS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables

HALF_NORMAL = pm.HalfNormal.dist(0.1)
HOST = np.arange(N) % 6  # the groups of "a covariate measured once"
ONCE = "a covariate measured once"

no_covariate = option(x=None, x_err=None)
a_distribution = option(relation=lambda table: lambda x: pm.Normal.dist(x, 1.0))


def prior_on(name):
    values = {
        "intercept": pm.Normal.dist(0, 1),
        "slope": pm.Normal.dist(0, 1),
        "coefficients": pm.MvNormal.dist(np.zeros(2), np.eye(2)),
        "scatter": HALF_NORMAL,
        "scatter_corr": 0.0,
    }
    return prior(**{name: lambda table: values[name]})


def shared_error(*arguments, **options):
    return option(shared=[lrgs.SharedError(*arguments, **options)])


def draws_of_z(table):
    offsets = np.random.default_rng(0).normal(0, 0.3, 150)
    draws = table["z"].values[:, None] + offsets
    option(samples=lrgs.Samples({"z": draws}, "flat"), x_err=["x_err", 0])(table)


def counts_of_z(table):
    poisson_counts("z")(table)
    table["z"].counts = table["z"].counts[HOST]


def draws_beside_counts(table):
    draws = np.random.default_rng(0).gamma(9.0, size=(N, 150))
    draws[1:] = np.nan
    option(samples=lrgs.Samples({"y": draws}, "flat"))(table)


# The refused models that the table of features lacks: some features, and then some edits.
FURTHER_MODELS = {
    "counts in linear units": (["Poisson counts in y"], [change("y", log=False)]),
    "counts beside samples": (["Poisson counts in y"], [draws_beside_counts]),
    "counts measured once": ([ONCE], [counts_of_z]),
    "counts of a uniform covariate": (["a uniform population"], [poisson_counts("x")]),
    "a relative error of fitted size": ([], [shared_error("y", HALF_NORMAL, relative=True)]),
    "measured once in free groups": (
        [ONCE],
        [option(groups=lrgs.Groups(HOST, pooled=False, measured_once="z"))],
    ),
    "measured once as samples": ([ONCE], [draws_of_z]),
    "measured once with a shared error": ([ONCE], [shared_error("z", 0.1)]),
    **{
        f"free lines with a prior on the {name}": (["free lines"], [prior_on(name)])
        for name in ("intercept", "coefficients")
    },
    "free scatters with a prior": (["free scatters"], [prior_on("scatter")]),
    "a process of no covariate": (["the exact process"], [no_covariate]),
    "a process of fully correlated covariates": (
        ["the exact process", "several covariates"],
        [option(corr={("x", "z"): 1.0})],
    ),
    "a relation of no covariate": ([], [a_distribution, no_covariate]),
    "a curve with cuts on two responses": (
        ["a parabola", "several responses"],
        [cuts(cut("y", below_all("y")), cut("w", below_all("w")))],
    ),
    "a curve with fully correlated errors": (["a parabola"], [option(corr=1.0)]),
    "a shared error on an exact true value": (
        [],
        [a_distribution, change("y", error=np.zeros(N)), shared_error("y", 0.1)],
    ),
    **{
        f"a curve with a prior on the {name}": (["a parabola"], [prior_on(name)])
        for name in ("intercept", "coefficients")
    },
    **{
        f"a distribution with {feature}": ([feature], [a_distribution])
        for feature in ("a sharp cut on y", "pooled groups", "outliers")
    },
    **{
        f"a distribution with a prior on the {name}": ([], [a_distribution, prior_on(name)])
        for name in ("intercept", "slope", "coefficients", "scatter", "scatter_corr")
    },
    "a prior on no intercept": (["no intercept"], [prior_on("intercept")]),
    "a prior on no slope": ([], [no_covariate, prior_on("slope")]),
}


def edited_table(features, edits=()):
    table = table_with(features)
    for edit in edits:
        edit(table)
    return table


def message_of(call):
    """Give the message of the ValueError that a call raises, or None."""
    try:
        call()
    except ValueError as error:
        return str(error)
    return None


def refusals_of(table):
    """Give the message of each refusal that applies. A user is told of only the first."""
    spec = stated_spec(**table.arguments())
    messages = {
        refusal: message_of(partial(refusal.check, spec.features, spec.table.names))
        for refusal in REFUSALS
    }
    return {refusal: message for refusal, message in messages.items() if message}


@pytest.fixture(scope="module")
def fired():
    tables = [edited_table(*case) for case in FURTHER_MODELS.values()]
    # The readers refuse samples that are also limits before there is a Spec.
    unreadable = "it is also a limit"
    tables += [table_with(features) for features, words in REFUSED.items() if words != unreadable]
    return {refusal for table in tables for refusal in refusals_of(table)}


@pytest.mark.parametrize("refusal", REFUSALS, ids=lambda refusal: " + ".join(refusal.features))
def test_every_refusal_fires_for_some_model(refusal, fired):
    assert refusal in fired, "Check its spelling, or add a case to FURTHER_MODELS."


@pytest.mark.parametrize("name", FURTHER_MODELS)
def test_the_user_is_told_of_the_first_refusal_that_applies(name):
    table = edited_table(*FURTHER_MODELS[name])
    first, *_ = refusals_of(table).values()
    assert message_of(table.model) == first


def test_advice_names_only_features_that_some_refusal_has():
    known = {feature for refusal in REFUSALS for feature in refusal.features}
    for feature, implied in _IMPLIED.items():
        assert {feature, *implied} <= known
