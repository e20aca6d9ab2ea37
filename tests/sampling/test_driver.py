"""pymc_lrgs.sample: whole chains on threads."""

import _thread
import os
import signal
import subprocess
import sys

import numpy as np
import pytensor
import pytest
from numba.core import event
from pytensor.link.c.cmodule import GCC_compiler
from support.fitting import ONE, fit, pm_sample
from support.monte_carlo import assert_converged
from support.paths import ROOT, TESTS
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs.sampling import driver
from pymc_lrgs.sampling.tuning import AdaptiveSampler


@pytest.fixture(scope="module")
def model():
    return lrgs.model(**simulate())


def test_a_seed_fixes_the_draws_whatever_the_threads(model):
    one, two = (fit(model, 50, cores=cores).posterior["slope"].values for cores in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert (one[0] != one[1]).all()
    assert (fit(model, 50, seed=None).posterior["slope"].values != one).all()


def test_nothing_is_compiled_for_the_model(monkeypatch):
    monkeypatch.setattr(pytensor.compile.Function, "__init__", None)
    with lrgs.model(**simulate(p=2, m=2), outliers=True):
        assert lrgs.sample(draws=10).posterior["slope"].shape == (4, 10, 2, 2)


def test_target_ess_is_reached(model):
    assert_converged(fit(model, 10, target_ess=3000), least_ess=3000)


def test_target_ess_gives_up_at_its_cap(model, monkeypatch):
    monkeypatch.setattr(driver, "MOST_DRAWS_FOR_TARGET", 300)
    with pytest.warns(UserWarning, match="Stopped at 300 draws"):
        assert fit(model, 100, target_ess=1e9).posterior.sizes["draw"] == 300


def test_interruption_returns_the_draws_so_far(model, monkeypatch):
    draw = AdaptiveSampler.draw
    calls = []

    def interrupting(*args, **options):
        calls.append(args)
        if len(calls) == 2:
            _thread.interrupt_main()
        return draw(*args, **options)

    monkeypatch.setattr(AdaptiveSampler, "draw", interrupting)
    # A job in the background starts with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    slope = fit(model, 10**5).posterior["slope"].values
    signal.signal(signal.SIGINT, previous)
    assert 0 < slope.shape[1] < 10**5 and np.isfinite(slope).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: lrgs.sample(m, draws=10**9), "limit is 8 GB"),
        (lambda m: lrgs.sample(m, draws=0), "draws"),
        (lambda m: lrgs.sample(m, chains=1.5), "chains"),
        (lambda m: lrgs.sample(m, target_ess=-1), "target_ess"),
        (lambda m: lrgs.GaussianMixture(10**6), "limit is 200"),
        (lambda m: lrgs.model(np.ones((2, 500)), np.ones(2)), "limit is 32"),
    ],
)
def test_limits_are_refused_at_once(model, build, message):
    with pytest.raises(ValueError, match=message):
        build(model)


@pytest.mark.slow
def test_a_fresh_process_compiles_nothing():
    fit(lrgs.model(**simulate(), population=ONE), 1)
    code = (
        "from support.fitting import *; from support.tables import simulate;"
        "print(len(fit(lrgs.model(**simulate(1, 99), population=ONE), 1)))"
    )
    environment = os.environ | {"PYTHONPATH": f"{TESTS}{os.pathsep}{ROOT}"}
    run = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0 and "Compiling" not in run.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"population": lrgs.DirichletProcess()}], ids=["mixture", "process"]
)
def test_pm_sample_compiles_nothing_for_a_second_table(options, monkeypatch):
    pm_sample(lrgs.model(**simulate(0, 40, size=1.0), **options), 5, tune=5)
    monkeypatch.setattr(GCC_compiler, "compile_str", None)
    with event.install_recorder("numba:run_pass") as compiled:
        pm_sample(lrgs.model(**simulate(1, 57, size=1.5), **options), 5, tune=5)
    assert not compiled.buffer


def test_a_number_of_draws_in_the_model_s_place_is_refused():
    with lrgs.model(**simulate(n=10)), pytest.raises(TypeError, match=r"model: .*draws=500"):
        lrgs.sample(500)
