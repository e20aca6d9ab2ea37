"""`sample`, which runs whole chains in compiled code, on threads."""

import logging
import os
import threading
import time
import warnings
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import nullcontext

import numpy as np
import pymc as pm
from pymc.util import get_random_generator
from rich.progress import Progress

from .._compat import RandomSeed, Result
from ..capacity import MOST_TRACE_BYTES, check_trace, whole_number
from ..diagnostics import GOOD_R_HAT, REGRESSION, bulk_ess, r_hat, warn_if_coarse, worst_r_hat
from ..graph.conjugacy import read_model
from ..kernels.chain import joint_statistics, split
from ..parameters import Values
from .parameter_map import ParameterMap
from .results import assemble_result, posterior_values
from .starts import start_sampler
from .tuning import AdaptiveSampler

_log = logging.getLogger("pymc.lrgs")
MOST_DRAWS_FOR_TARGET = 100_000


class _Run:
    """One chain of one regression, and its draws so far."""

    def __init__(self, mapping: ParameterMap, rng: np.random.Generator, tune: int) -> None:
        self.mapping, self.rng, self.tune = mapping, rng, tune
        self.sampler: AdaptiveSampler | None = None
        self.batches: list[np.ndarray] = []
        self.tuned = self.drawn = 0

    def start(self) -> AdaptiveSampler:
        mapping, values = self.mapping, self.mapping.starting_values()
        sampler = start_sampler(mapping, values, mapping.priors, self.rng, outlier_probability=True)
        self.sampler, self.layout = sampler, sampler.chain.layout
        return sampler

    def extend_to(self, draws: int, stop: threading.Event, resumable: bool) -> None:
        """Tune and draw in batches, until there are ``draws`` or ``stop`` is set."""
        while self.drawn < draws and not stop.is_set():
            sampler = self.sampler or self.start()
            if self.tuned < self.tune:
                self.tuned += len(sampler.tune(self.tune - self.tuned))
            elif sampler.tuning.active:
                sampler.stop_tuning()
            else:
                self.batches.append(sampler.draw(draws - self.drawn, draws, strict=False).copy())
                self.drawn += len(self.batches[-1])
        if not resumable:
            self.sampler = None  # frees its memory for the chains that wait


def _extend(runs: list[_Run], draws: int, cores: int, progress: Progress, resumable: bool) -> bool:
    """Bring every run to ``draws``, and say whether that finished without a Ctrl-C."""
    stop, total = threading.Event(), sum(run.tune + draws for run in runs)
    with ThreadPoolExecutor(cores) as pool:
        try:
            pending = {pool.submit(run.extend_to, draws, stop, resumable) for run in runs}
            while pending:
                done, pending = wait(pending, 0.1, FIRST_EXCEPTION)  # times out to move the bar
                for future in done:
                    future.result()
                completed = sum(run.tuned + run.drawn for run in runs)
                progress.update(progress.task_ids[0], completed=completed, total=total)
        except KeyboardInterrupt:
            return False
        finally:
            stop.set()
    return True


def _gather(runs: list[list[_Run]]) -> list[Values]:
    """Stack ``runs[regression][chain]`` into each regression's (chain, draw, ...) arrays.

    After a Ctrl-C, chains are cut to the common length that keeps most draws, or else dropped.
    """
    drawn = np.min([[run.drawn for run in own] for own in runs], axis=0)
    length = max(sorted(drawn, reverse=True), key=lambda count: count * (drawn >= count).sum())
    if not length:
        raise KeyboardInterrupt("Interrupted during tuning, before any draw was kept.")
    traces = []
    for own in runs:
        kept = [own[chain].batches for chain in np.flatnonzero(drawn >= length)]
        rows = np.array([np.concatenate(batches)[:length] for batches in kept])
        traces.append(split(rows, own[0].layout, own[0].layout))
    return traces


def _regression_series(posteriors: list[Values], thin: int = 1) -> list[np.ndarray]:
    """List the (chain, draw) array of each entry of the ``REGRESSION`` variables that varies."""
    arrays = [values[name] for values in posteriors for name in REGRESSION if name in values]
    arrays = [array.reshape(*array.shape[:2], -1)[:, ::thin] for array in arrays]
    return [one for array in arrays for one in np.moveaxis(array, -1, 0) if np.ptp(one) > 0]


def _draws_needed(posteriors: list[Values], draws: int, target_ess: float) -> int:
    """Estimate the chain length that meets the target. It is ``draws`` if that already does."""
    if draws < 20:
        return 100
    series = _regression_series(posteriors)
    shortfall = target_ess / min(map(bulk_ess, series), default=np.inf)
    if shortfall <= 1 and max(map(r_hat, series), default=1.0) < GOOD_R_HAT:
        return draws
    return int(draws * np.clip(1.1 * shortfall, 1.5, 20))


def _conjugate_regressions(model: pm.Model) -> list[ParameterMap]:
    reading = read_model(model)
    if reading.refused or not reading.taken:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in reading.refused.items())
        raise ValueError(
            f"pymc_lrgs.sample needs free variables that are all conjugate ({reasons}). Use "
            "pm.sample(step=LRGSGibbs()), which gives the others to NUTS."
        )
    return [ParameterMap(model, regression) for regression in reading.regressions]


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    tune: int = 300,
    chains: int = 4,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    target_ess: float | None = None,
    progressbar: bool = True,
) -> Result:
    """Sample a wholly conjugate model as fast as possible.

    It uses the kernels of `LRGSGibbs` and gives the result that ``pm.sample`` would, without
    compiling anything for the model. Ctrl-C returns the draws so far.

    Parameters
    ----------
    model : pymc.Model, optional
        From `model`. Needed outside a ``with`` block.
    draws, tune : int
        Draws to keep, and to discard before those, in each chain.
    chains : int
        Independent chains.
    cores : int, optional
        Threads. The default is one for each chain or processor, whichever are fewer. The result
        does not depend on it.
    random_seed : int, SeedSequence or Generator, optional
        Fixes the result.
    target_ess : float, optional
        Go on until each intercept, slope, scatter and correlation has this bulk effective sample
        size and R-hat below 1.01. It gives up, with a warning, at 100,000 draws a chain.
    progressbar : bool
        Show progress.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        Whichever the installed PyMC returns. Variables have shape (chains, draws, ...).
    """
    model = pm.modelcontext(model)
    draws, tune = whole_number(draws, "draws", 1), whole_number(tune, "tune", 0)
    chains = whole_number(chains, "chains", 1)
    cores = whole_number((os.cpu_count() or 1) if cores is None else cores, "cores", 1)
    if target_ess is not None and not 0 < target_ess < np.inf:
        raise ValueError(f"target_ess must be a positive number, not {target_ess!r}.")
    mappings = _conjugate_regressions(model)
    per_draw = chains * sum(mapping.numbers_per_draw for mapping in mappings)
    check_trace(per_draw * draws, "Take fewer draws or chains.")
    most = max(draws, min(MOST_DRAWS_FOR_TARGET, MOST_TRACE_BYTES // (8 * per_draw)))

    seeds = get_random_generator(random_seed)
    runs = [[_Run(mapping, rng, tune) for rng in seeds.spawn(chains)] for mapping in mappings]
    for own in runs:
        own[0].start()  # compiles here, where Ctrl-C is seen at once
    queue = [run for together in zip(*runs, strict=True) for run in together]
    began, progress = time.perf_counter(), Progress()
    progress.add_task(f"Sampling {chains} chain{'s' * (chains > 1)}", total=None)
    with progress if progressbar else nullcontext():
        while True:  # each round has more draws than the last, up to ``most``
            finished = _extend(queue, draws, min(cores, chains), progress, target_ess is not None)
            traces = _gather(runs)
            posteriors = list(map(posterior_values, mappings, traces))
            if not finished or target_ess is None:
                break
            try:
                needed = _draws_needed(posteriors, draws, target_ess)
            except KeyboardInterrupt:
                break
            if needed == draws:
                break
            if draws == most:
                text = f"Stopped at {most} draws a chain, short of target_ess or of R-hat < 1.01."
                warnings.warn(text, stacklevel=2)
                break
            draws = min(needed, most)
    attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": tune}
    chains, draws = traces[0]["sweeps"].shape
    if chains > 1 and draws >= 100 and target_ess is None:
        # Ranking every draw of a long run would take as long as making them.
        worst = worst_r_hat(_regression_series(posteriors, thin=max(1, draws // 1000)))
        if worst > GOOD_R_HAT:
            _log.warning(f"R-hat is {worst:.3f}, above 1.01. Take more draws, or set target_ess.")
    values: Values = {}
    for mapping, trace, posterior in zip(mappings, traces, posteriors, strict=True):
        warn_if_coarse(trace.get("quadrature_error", np.zeros(1)))
        values |= {mapping.prefix + name: value for name, value in posterior.items()}
    return assemble_result(model, values, joint_statistics(traces), attrs)
