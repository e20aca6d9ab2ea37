"""What a sweep, a second core, a million points, an analysis and a fresh process cost."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial

import numpy as np

import pymc_lrgs as lrgs
from pymc_lrgs.diagnostics import bulk_ess, r_hat

from .baseline import checkout
from .problems import one_peak, toy

_FIT = """
import pymc, pymc_lrgs as lrgs
table = lrgs.datasets.tully_fisher()
with lrgs.model("log_v", "M_K", data=table, x_err="log_v_err", y_err="M_K_err"):
    {}
"""
_DRIVEN = _FIT.format("lrgs.sample(cores=1)")
_STEPPED = _FIT.format("pymc.sample(step=lrgs.LRGSGibbs())")
_ANALYSES = "`true_values`, `predict`, the same with `x_err`, and `regression`"
_LARGE = """
import resource, sys, pymc_lrgs
from benchmarks.problems import toy
idata = pymc_lrgs.sample(toy(int(sys.argv[1])).model(), 100, 200, 1, 1, 1, progressbar=False)
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
print(idata.posterior.attrs["sampling_time"], peak)
"""


def run_script(
    code: str, *arguments: str, folder: str | None = None, **environment: str
) -> tuple[str, float]:
    began, command = time.perf_counter(), [sys.executable, "-c", code, *arguments]
    done = subprocess.run(
        command, env=os.environ | environment, cwd=folder, capture_output=True, check=True
    )
    return done.stdout.decode(), time.perf_counter() - began


def _seconds(model, chains: int, seed: int) -> float:
    """For 2,200 sweeps in each chain, with a core for each."""
    idata = lrgs.sample(model, 2000, 200, chains, chains, seed, progressbar=False)
    return idata.posterior.attrs["sampling_time"] / idata.sample_stats["sweeps"].max().item()


def _cold(folder: str | None = None) -> float:
    with tempfile.TemporaryDirectory() as empty:
        caches = {"NUMBA_CACHE_DIR": empty, "PYTENSOR_FLAGS": f"base_compiledir={empty}"}
        return run_script(_DRIVEN, folder=folder, **caches)[1]


def _diagnosing(n: int) -> str:
    model = one_peak("plain", n).model()
    idata = lrgs.sample(
        model, *(1000, 500, 4) if n < 1000 else (100, 200, 1), 1, 1, progressbar=False
    )
    seconds = min(timeit.repeat(lambda: lrgs.diagnose(idata), number=1, repeat=2))
    return f"{seconds:.2f} s"


def _least_cpu_seconds(call) -> float:
    """The first call may compile, and memory that is new to a virtual machine is slow."""
    return min(timeit.repeat(call, timer=time.process_time, number=1, repeat=3))


def _after_a_fit(name: str) -> str:
    """Each whole call over that of the default fit, on one core."""
    problem = one_peak(name, 3000)
    model = problem.model()
    x_err = np.sqrt(problem.cov[:, 0, 0])
    fit = partial(lrgs.sample, model, cores=1, random_seed=1, progressbar=False)
    idata = fit()
    calls = [
        partial(lrgs.true_values, idata),
        partial(lrgs.predict, idata, problem.x),
        partial(lrgs.predict, idata, problem.x, x_err),
        partial(lrgs.regression, idata),
    ]
    seconds = _least_cpu_seconds(fit)
    ratios = ", ".join(f"{_least_cpu_seconds(call) / seconds:.1f}" for call in calls)
    return f"{ratios} times the fit's {seconds:.1f} s"


def costs(baseline: str | None) -> dict[str, str]:
    model = toy(10_000).model()
    one, two = np.median([[_seconds(model, c, seed) for c in (1, 2)] for seed in range(3)], axis=0)
    (small, _), (large, peak) = (
        map(float, run_script(_LARGE, n)[0].split()) for n in ("100000", "1000000")
    )
    process = lrgs.sample(toy(10_000, 0).model(), 500, 200, 2, 2, 1, progressbar=False).posterior
    series = [process[name].values.reshape(2, -1) for name in ("intercept", "slope", "scatter")]
    checks = f"ESS {min(map(bulk_ess, series)):.0f}, R-hat {max(map(r_hat, series)):.3f}"
    driven, stepped = (min(run_script(code)[1] for _ in range(2)) for code in (_DRIVEN, _STEPPED))
    bare, cold = run_script("import pymc")[1], _cold()
    then = (
        f", {cold / _cold(checkout(baseline).name):.2f} of that at {baseline}" if baseline else ""
    )
    return {
        "A sweep, p = m = 1, K = 3, n = 10,000": f"{one / 2200 / 10_000 * 1e9:.0f} ns a point",
        "Two chains on two cores, over one on one": f"{2 * one / two:.2f} times the draws",
        "From n = 100,000 to 1,000,000": f"{large / small:.1f} times the time",
        "Peak memory at n = 1,000,000": f"{peak / 1e6:.0f} MB",
        "Dirichlet process, n = 10,000, 2 chains of 500 draws": (
            f"{process.attrs['sampling_time']:.0f} s; {checks}"
        ),
        "`diagnose`, n = 200 and 100,000": f"{_diagnosing(200)} and {_diagnosing(100_000)}",
        **{
            f"{_ANALYSES}, n = 3,000: {name}": _after_a_fit(name)
            for name in ("plain", "exact_x", "limits", "selection")
        },
        "A script that fits Tully-Fisher": f"{driven:.1f} s (PyMC's import: {bare:.1f} s)",
        "The same with `pm.sample`": f"{stepped:.1f} s",
        "The first, from an empty cache": f"{cold:.0f} s{then}",
    }
