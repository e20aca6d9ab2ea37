"""A draw that cannot afford the sweeps that a mixture needs ends with sweeps of the mixture alone.

That they keep the posterior is tested in mcmc/test_joint_distribution.py.
"""

import numpy as np
import pytest
from support.tables import simulate

import pymc_lrgs as lrgs

pytestmark = pytest.mark.slow


def tuned_step(n):
    """Give a step that has finished tuning, its last point, and its number of further updates."""
    model = lrgs.model(**simulate(n=n))
    step = lrgs.LRGSGibbs(model=model, rng=0)
    step.tune = False
    point, _ = step.step(model.initial_point())
    return step, point, len(step._queues[0].sampler.chain.sweep.after_sweeps)


def test_only_a_costly_draw_has_them():
    assert tuned_step(30)[2] == 0
    assert tuned_step(2000)[2] > 0


def test_a_saved_state_replays_them():
    step, start, _ = tuned_step(2000)
    state = step.sampling_state
    first, _ = step.step(start)
    step.sampling_state = state
    second, _ = step.step(start)
    for name, value in first.items():
        np.testing.assert_array_equal(second[name], value)
