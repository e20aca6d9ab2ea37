"""What ``model`` logs, stores and warns of for a selection."""

import logging
import warnings
from dataclasses import replace

import numpy as np
import pytest
from support.fitting import fit

import pymc_lrgs as lrgs
from validation import surveys


@pytest.mark.parametrize(
    ("given", "stored", "logged"),
    [(None, [0, 1], "on x1."), (["x0", 1], [1, 1], "noisy ['x0'] can bias")],
)
def test_what_is_given_is_logged_and_stored(given, stored, logged, caplog):
    data = surveys.clusters(np.random.default_rng(0), 60)[0]
    with caplog.at_level(logging.INFO, "pymc"), warnings.catch_warnings(action="error"):
        model = lrgs.model(**data | {"selection": replace(data["selection"], given=given)})
    assert logged in caplog.text
    assert fit(model, 5, tune=5).constant_data["selection_given"].values.tolist() == stored


@pytest.mark.parametrize(("error", "given"), [(0.1, None), (0, [])])
def test_a_limit_that_tracks_a_noisy_or_ignored_covariate_warns(error, given):
    data = surveys.flux_limited(np.random.default_rng(0), 100, error)[0]
    with pytest.warns(UserWarning, match=r"limit tracks .*'x'"):
        model = lrgs.model(**data | {"selection": replace(data["selection"], given=given)})
    assert ("selection_given" in model) == (given is None)


@pytest.mark.parametrize("seed", range(5))
def test_a_depth_that_varies_by_chance_does_not_warn(seed):
    rng = np.random.default_rng(seed)
    true, limit = rng.normal(size=(2, 2000))
    x = rng.normal(true, 0.5)
    y = rng.normal(true, 0.3)
    x, y, limit = (each[y > limit] for each in (x, y, limit))
    assert np.corrcoef(x, limit)[0, 1] > 0.25
    with warnings.catch_warnings(action="error"):
        lrgs.model(x, y, x_err=0.5, selection=lrgs.Threshold(limit))
