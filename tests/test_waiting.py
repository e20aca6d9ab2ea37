"""Long waits, Ctrl-C, damaged files and sizes that are too large."""

import logging
import os
import signal
import threading
import time

import numpy as np
import pytest
from support.fitting import ONE, fit
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs import capacity, waiting
from pymc_lrgs.jit import cache
from pymc_lrgs.jit import compiler as jit
from pymc_lrgs.sampling.chain import Chain


@pytest.fixture
def ctrl_c():
    """A job in the background starts with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, previous)


def doubled(x: float) -> float:
    return 2.0 * x


@pytest.mark.parametrize("damage", ["zeroed", "cut short"])
def test_a_damaged_file_in_the_cache_is_compiled_again(damage, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path])
    jit.kernel(doubled).bind()
    (path,) = tmp_path.glob("*.code")
    good = path.read_bytes()
    path.write_bytes(good[:300] + (bytes(200) + good[500:]) * (damage == "zeroed"))
    assert cache.load(path.stem) is None
    assert jit.kernel(doubled).bind()(4.0) == 8.0
    assert cache.load(path.stem) is not None


def test_ctrl_c_that_the_compiler_would_swallow_is_raised_after_it(ctrl_c, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path])
    finalize = jit._Program.finalize

    def swallowing(program):
        try:
            ctrl_c()
            time.sleep(0.01)
        except KeyboardInterrupt:
            pass
        finalize(program)

    monkeypatch.setattr(jit._Program, "finalize", swallowing)
    with pytest.raises(KeyboardInterrupt):
        jit.kernel(doubled).bind()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert jit.kernel(doubled).bind()(1.5) == 3.0


@pytest.mark.parametrize("outliers", [False, True])
def test_ctrl_c_stops_the_tuning_that_was_not_asked_for(outliers, ctrl_c, monkeypatch):
    step = Chain.step
    batches = []

    def interrupted(chain, count=1):
        if threading.current_thread() is not threading.main_thread():
            batches.append(count)
            if len(batches) == 2:
                ctrl_c()
                time.sleep(0.5)
        return step(chain, count)

    monkeypatch.setattr(Chain, "step", interrupted)
    with pytest.raises(KeyboardInterrupt, match="during tuning"):
        fit(lrgs.model(**simulate(), population=ONE, outliers=outliers), tune=1)
    assert len(batches) == 2


def test_only_a_long_wait_reports_its_progress(monkeypatch, caplog):
    monkeypatch.setattr(waiting, "_FIRST_REPORT", 0.2)
    threads = set(threading.enumerate())
    with caplog.at_level(logging.INFO, "pymc.lrgs"):
        with waiting.reporting("Quick"):
            pass
        with waiting.reporting("Slow"), waiting.reporting("Within"):
            waiting.note_progress("half way")
            time.sleep(1.0)
    assert {record.getMessage().split(":")[0] for record in caplog.records} == {"Slow, half way"}
    assert set(threading.enumerate()) <= threads


def test_a_curve_s_nodes_are_counted_before_they_are_laid(monkeypatch):
    monkeypatch.setattr(capacity, "MOST_NODE_VALUES", 1000)
    with pytest.raises(ValueError, match=r"relation: .* nodes for 2 variables.* limit is 500"):
        lrgs.model(**simulate(), relation=lrgs.Polynomial(2))
    assert np.isfinite(
        lrgs.model(**simulate(n=6), relation=lrgs.Polynomial(1)).initial_point()[
            "scatter_cov_standard__"
        ]
    )
