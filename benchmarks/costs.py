"""What a sweep, a second core, a million points and a fresh process cost."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import pymc_lrgs as lrgs
from pymc_lrgs.diagnostics import bulk_ess, r_hat

from .problems import toy

_FIT = """
import numpy, pymc, pymc_lrgs
with pymc_lrgs.model(**numpy.load("tests/reference/toy.npz")):
    pymc.sample(step=pymc_lrgs.LRGSGibbs(), random_seed=1)
"""
_LARGE = """
import resource, sys, pymc_lrgs
from benchmarks.problems import toy
idata = pymc_lrgs.sample(toy(int(sys.argv[1])).model(), 100, 200, 1, 1, 1, progressbar=False)
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
print(idata.posterior.attrs["sampling_time"], peak)
"""


def _script(code: str, *arguments: str, **environment: str) -> tuple[str, float]:
    began, command = time.perf_counter(), [sys.executable, "-c", code, *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    return done.stdout.decode(), time.perf_counter() - began


def _seconds(model, chains: int, seed: int) -> float:
    """For 2,200 sweeps in each chain, with a core for each."""
    idata = lrgs.sample(model, 2000, 200, chains, chains, seed, progressbar=False)
    return idata.posterior.attrs["sampling_time"] / idata.sample_stats["sweeps"].max().item()


def costs() -> dict[str, str]:
    model = toy(10_000).model()
    one, two = np.median([[_seconds(model, c, seed) for c in (1, 2)] for seed in range(7)], axis=0)
    (small, _), (large, peak) = (
        map(float, _script(_LARGE, n)[0].split()) for n in ("100000", "1000000")
    )
    process = lrgs.sample(toy(10_000, 0).model(), 500, 200, 2, 2, 1, progressbar=False).posterior
    series = [process[name].values.reshape(2, -1) for name in ("intercept", "slope", "scatter")]
    checks = f"ESS {min(map(bulk_ess, series)):.0f}, R-hat {max(map(r_hat, series)):.3f}"
    warm = np.median([_script(_FIT)[1] for _ in range(4)][1:])
    bare = _script("import pymc")[1]
    with tempfile.TemporaryDirectory() as empty:
        cold = _script(_FIT, NUMBA_CACHE_DIR=empty, PYTENSOR_FLAGS=f"base_compiledir={empty}")[1]
    return {
        "A sweep, p = m = 1, K = 3, n = 10,000": f"{one / 2200 / 10_000 * 1e9:.0f} ns a point",
        "Two chains on two cores, over one on one": f"{2 * one / two:.2f} times the draws",
        "From n = 100,000 to 1,000,000": f"{large / small:.1f} times the time",
        "Peak memory at n = 1,000,000": f"{peak / 1e6:.0f} MB",
        "Dirichlet process, n = 10,000, 2 chains of 500 draws": (
            f"{process.attrs['sampling_time']:.0f} s; {checks}"
        ),
        "A fresh script: toy, with pm.sample": f"{warm:.1f} s (PyMC's import: {bare:.1f} s)",
        "Compiling, on the first run only": f"{cold - warm:.0f} s",
    }
