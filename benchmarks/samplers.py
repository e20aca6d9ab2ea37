"""Each sampler as a function from a problem to a function from a seed to (draws, seconds).

Draws are named arrays of shape (chain, draw, ...). Seconds cover tuning and sampling on one core,
and no compilation. A sampler that cannot fit a problem gives None.
"""

import time
import warnings

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs

from . import peer_models
from .problems import Problem

CHAINS, DRAWS, TUNE = 2, 5000, 1000
# The slow peers stop early. Their rates do not need as many draws.
_SLOW_SECONDS = 8.0
_QUIET = {"chains": CHAINS, "cores": 1, "progressbar": False}
_PM_QUIET = {**_QUIET, "compute_convergence_checks": False}


def _arrays(posterior) -> dict[str, np.ndarray]:
    return {name: posterior[name].values for name in ("intercept", "slope", "scatter_cov")}


def driver(problem: Problem):
    model = problem.model()
    lrgs.sample(model, 200, **_QUIET)  # loads what later runs need

    def run(seed):
        began = time.perf_counter()
        idata = lrgs.sample(model, DRAWS, random_seed=seed, **_QUIET)
        return _arrays(idata.posterior), time.perf_counter() - began

    return run


def step(problem: Problem):
    model = problem.model()

    def run(seed):
        gibbs = lrgs.LRGSGibbs(model=model)
        idata = pm.sample(DRAWS, tune=TUNE, step=gibbs, model=model, random_seed=seed, **_PM_QUIET)
        return _arrays(idata.posterior), idata.posterior.attrs["sampling_time"]

    return run


def nutpie_marginalised(problem: Problem):
    import nutpie

    compiled = nutpie.compile_pymc_model(peer_models.marginalised(problem))
    slow = len(problem.x) > 1000 or problem.x.shape[1] > 1 or not problem.components
    # Tuning keeps the same share of the run when the run is short.
    draws, tune = (DRAWS // 3, TUNE // 3) if slow else (DRAWS, TUNE)

    def run(seed):
        options = {"chains": CHAINS, "cores": 1, "progress_bar": False, "save_warmup": False}
        began = time.perf_counter()
        idata = nutpie.sample(compiled, draws=draws, tune=tune, seed=seed, **options)
        return _arrays(idata.posterior), time.perf_counter() - began

    return run


def nuts_explicit(problem: Problem):
    if not problem.components:
        return None
    model = peer_models.explicit(problem)
    draws = 200 if len(problem.x) > 1000 or problem.x.shape[1] > 1 else 1000
    nuts = pm.NUTS(model=model)
    options = {**_PM_QUIET, "chains": 1, "step": nuts, "model": model}
    pm.sample(2, tune=2, **options)  # PyMC 6 compiles at the first call

    def run(seed):
        idata = pm.sample(draws, tune=draws, random_seed=seed, **options)
        return _arrays(idata.posterior), idata.posterior.attrs["sampling_time"]

    return run


def lrgs_from_pypi(problem: Problem):
    """Under its own priors."""
    import lrgs as peer

    if not problem.components or len(problem.x) > 1000:
        return None

    def run(seed):
        np.random.seed(seed)  # noqa: NPY002
        began, rows = time.perf_counter(), []
        with warnings.catch_warnings(action="ignore"):
            errors = [np.asmatrix(cov) for cov in problem.cov]
            x, y = np.asmatrix(problem.x), np.asmatrix(problem.y)
            state = peer.Parameters_GaussMix(problem.components, x, y, errors)
            for _ in range(DRAWS):
                state.update()
                rows.append((np.array(state.B).T, np.array(state.Sigma)))
                if time.perf_counter() - began > _SLOW_SECONDS:
                    break
        line, cov = (np.array(part)[None, len(rows) // 6 :] for part in zip(*rows, strict=True))
        draws = {"intercept": line[..., 0], "slope": line[..., 1:], "scatter_cov": cov}
        return draws, time.perf_counter() - began

    return run


OURS = {"pymc_lrgs.sample": driver, "pm.sample": step}
PEERS = {"nutpie": nutpie_marginalised, "explicit NUTS": nuts_explicit, "lrgs": lrgs_from_pypi}
