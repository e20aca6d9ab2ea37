"""Each sampler as a function from a problem to a function from a seed to (draws, seconds).

Draws are named arrays of shape (chain, draw, ...). Seconds are those of the whole call on one core,
once its code is compiled. A sampler that cannot fit a problem gives None.
"""

import time
import warnings
from functools import partial

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs

from . import peer_models
from .problems import Problem

LONG = {"chains": 2, "draws": 5000}
# The slow peers stop early. Their rates do not need as many draws.
_SLOW_SECONDS = 8.0
_QUIET = {"cores": 1, "progressbar": False}


def _timed(sample):
    def run(seed):
        began = time.perf_counter()
        posterior = sample(seed).posterior
        seconds = time.perf_counter() - began
        return {n: posterior[n].values for n in ("intercept", "slope", "scatter_cov")}, seconds

    return run


def driver(problem: Problem, **options):
    model = problem.model()
    lrgs.sample(model, 100, 0, 2, **_QUIET)  # loads what later runs need
    return _timed(lambda seed: lrgs.sample(model, random_seed=seed, **options, **_QUIET))


def step(problem: Problem, **options):
    def sample(model, seed, **changes):
        with model:
            return pm.sample(
                step=lrgs.LRGSGibbs(), random_seed=seed, **{"chains": 4} | changes, **_QUIET
            )

    sample(problem.model(), 0, draws=5, tune=0, chains=1)
    # A new model each time, since one keeps its trace's function for the next call.
    return lambda seed: _timed(partial(sample, problem.model(), **options))(seed)


def nutpie_marginalised(problem: Problem):
    import nutpie

    compiled = nutpie.compile_pymc_model(peer_models.marginalised(problem))
    # A chain's rate does not depend on how many there are.
    slow = len(problem.x) > 1000 or problem.x.shape[1] > 1 or not problem.components
    options = {"chains": 2 if slow else 4, "cores": 1, "progress_bar": False, "save_warmup": False}
    return _timed(lambda seed: nutpie.sample(compiled, seed=seed, **options))


def _ordinary(problem: Problem) -> bool:
    return bool(problem.components) and problem.upper_limit is None and problem.threshold is None


def nuts_explicit(problem: Problem):
    if not _ordinary(problem) or not problem.cov[:, 0, 0].all():
        return None
    model = peer_models.explicit(problem)
    draws = 200 if len(problem.x) > 1000 or problem.x.shape[1] > 1 else 1000
    options = {**_QUIET, "chains": 1, "step": pm.NUTS(model=model), "model": model}
    pm.sample(2, tune=2, **options)  # PyMC 6 compiles at the first call
    return _timed(lambda seed: pm.sample(draws, tune=draws, random_seed=seed, **options))


def lrgs_from_pypi(problem: Problem):
    """Under its own priors."""
    import lrgs as peer

    if not _ordinary(problem) or len(problem.x) > 1000:
        return None

    def run(seed):
        np.random.seed(seed)  # noqa: NPY002
        began, rows = time.perf_counter(), []
        with warnings.catch_warnings(action="ignore"):
            errors = [np.asmatrix(cov) for cov in problem.cov]
            x, y = np.asmatrix(problem.x), np.asmatrix(problem.y)
            state = peer.Parameters_GaussMix(problem.components, x, y, errors)
            for _ in range(LONG["draws"]):
                state.update()
                rows.append((np.array(state.B).T, np.array(state.Sigma)))
                if time.perf_counter() - began > _SLOW_SECONDS:
                    break
        line, cov = (np.array(part)[None, len(rows) // 6 :] for part in zip(*rows, strict=True))
        draws = {"intercept": line[..., 0], "slope": line[..., 1:], "scatter_cov": cov}
        return draws, time.perf_counter() - began

    return run


OURS = {
    "sample": driver,
    "pm.sample": step,
    "long sample": partial(driver, **LONG),
    "long pm.sample": partial(step, **LONG),
}
PEERS = {"nutpie": nutpie_marginalised, "explicit NUTS": nuts_explicit, "lrgs": lrgs_from_pypi}
