"""The target has every part's factor, and the sweep calls each of them."""

import numpy as np
import pytest
from support.features import describe, table_with
from support.kernels import assert_kernels_match_the_graph

from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.jit.records import Callback, Record
from pymc_lrgs.sampling.chain import Chain
from pymc_lrgs.sampling.parameter_map import ParameterMap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables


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
    reached = list(callbacks)
    seen = set()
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
