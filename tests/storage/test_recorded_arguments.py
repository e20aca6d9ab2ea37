"""A result records the arguments that advice quotes."""

import json

import arviz as az
import numpy as np
import pymc as pm
from support.paths import TESTS

import pymc_lrgs as lrgs
from pymc_lrgs.arguments import as_source, decode_arguments, encode_arguments, record_arguments
from pymc_lrgs.parts.errors.checks import priors_scaling_errors
from pymc_lrgs.storage import read_fit


def test_a_result_without_its_arguments_gets_advice_that_says_so():
    spec = read_fit(az.from_netcdf(TESTS / "saved/simulated_mixture_v1_arviz0.nc")).spec
    priors = priors_scaling_errors(spec, ("y",), 0.5)
    assert as_source(priors) == "Priors(..., error_scale={'y': 0.5})"


def test_recorded_arguments_survive_being_saved():
    slope = {("y", "a"): -1.5, "b": pm.Normal.dist()}
    recorded = record_arguments(
        x=("a", "b"),
        x_err=np.ones(100),
        relation=lrgs.Curve(np.exp, refine=2),
        priors=lrgs.Priors.linmix(slope=slope, scatter=[0, None]),
        shared=[lrgs.SharedError("y", {"near": 0.1}, by="survey")],
    )
    restored = decode_arguments(json.loads(json.dumps(encode_arguments(recorded))), 5)
    assert restored == recorded
    expected = "Priors.linmix(slope={('y', 'a'): -1.5, 'b': ...}, scatter=[0, None])"
    assert as_source(restored["priors"]) == expected


def test_the_source_in_a_result_of_format_4_becomes_recorded_arguments():
    stored = {
        "x": "('a', 'b')",
        "x_err": "...",
        "relation": ["Curve", {"function": "exp"}],
        "priors": ["Priors", {"slope": "{('y', 'a'): -1.5, 'b': ...}"}],
        "shared": [["SharedError", {"variable": "'y'", "size": "0.1"}]],
    }
    assert decode_arguments(stored, 4) == record_arguments(
        x=("a", "b"),
        x_err=np.ones(100),
        relation=lrgs.Curve(np.exp),
        priors=lrgs.Priors(slope={("y", "a"): -1.5, "b": pm.Normal.dist()}),
        shared=[lrgs.SharedError("y", 0.1)],
    )
