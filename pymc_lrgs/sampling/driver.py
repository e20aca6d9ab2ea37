"""Whole chains in compiled code, on threads."""

import logging
import os
import threading
import time
import warnings
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_random_generator
from rich.progress import Progress

from .._compat import Result
from ..capacity import MOST_TRACE_BYTES, check_trace, whole_number
from ..diagnostics import GOOD_R_HAT, REGRESSION, bulk_ess, r_hat, warn_if_coarse, worst_r_hat
from ..graph.conjugacy import read_model
from ..kernels.chain import Layout, joint_statistics, split
from ..parameters import Values
from .parameter_map import ParameterMap
from .results import assemble_result, posterior_values
from .starts import start_chain
from .tuning import TunedChain

_log = logging.getLogger("pymc.lrgs")
MOST_DRAWS_FOR_TARGET = 100_000


class _Run:
    """One chain and its draws so far. Stopping between batches leaves them whole."""

    def __init__(self, mapping: ParameterMap, rng: np.random.Generator, tune: int) -> None:
        self.mapping, self.rng, self.tune = mapping, rng, tune
        self.chain: TunedChain | None = None
        self.batches: list[np.ndarray] = []
        self.layout: Layout = {}
        self.tuned = self.drawn = 0

    def begin(self) -> TunedChain:
        if self.chain is None:
            mapping, values = self.mapping, self.mapping.starting_values()
            self.chain = start_chain(
                mapping, values, mapping.priors, self.rng, outlier_probability=True
            )
            self.layout = self.chain.layout
        return self.chain

    def split(self, rows: np.ndarray) -> Values:
        return split(rows, self.layout, self.layout)

    def _tune(self, chain: TunedChain, stop: threading.Event) -> None:
        for _ in range(self.tune):
            if self.tuned >= self.tune or stop.is_set():
                break
            self.tuned += len(chain.tune(self.tune - self.tuned))
        if not stop.is_set():
            chain.stop_tuning()

    def extend_to(self, draws: int, stop: threading.Event, keep: bool) -> None:
        if stop.is_set():
            return
        if (chain := self.begin()).tuning:
            self._tune(chain, stop)
        for _ in range(draws):
            if self.drawn >= draws or stop.is_set():
                break
            rows = chain.draw(draws - self.drawn, draws, strict=False).copy()
            self.batches.append(rows)
            self.drawn += len(rows)
        self.chain = chain if keep else None


def _gather(runs: list[list[_Run]]) -> list[Values]:
    """From runs by regression and chain, each regression's arrays as (chain, draw, ...).

    After an interruption, there are as many draws as equal lengths allow.
    """
    drawn = np.min([[run.drawn for run in own] for own in runs], axis=0)
    lengths = sorted(drawn.tolist(), reverse=True)
    length = max(enumerate(lengths, start=1), key=lambda pair: pair[0] * pair[1])[1]
    if not length:
        raise KeyboardInterrupt("Interrupted during tuning, before any draw was kept.")
    found = []
    for own in runs:
        kept = [own[chain].batches for chain in np.flatnonzero(drawn >= length)]
        rows = np.array([np.concatenate(batches)[:length] for batches in kept])
        found.append(own[0].split(rows))
    return found


def _extend(
    runs: list[_Run], draws: int, cores: int, progress: Progress | None, keep: bool
) -> bool:
    """Returns False if the user interrupted."""
    stop, total = threading.Event(), sum(run.tune + draws for run in runs)
    with ThreadPoolExecutor(cores) as pool:
        try:
            futures = [pool.submit(run.extend_to, draws, stop, keep) for run in runs]
            # The wait times out so that the bar moves; it ends when the bounded chains do.
            while (state := wait(futures, 0.1, FIRST_EXCEPTION)).not_done:
                for future in state.done:
                    future.result()
                _show(progress, runs, total)
            for future in futures:
                future.result()
        except KeyboardInterrupt:
            return False
        finally:
            stop.set()
    _show(progress, runs, total)
    return True


def _show(progress: Progress | None, runs: list[_Run], total: int) -> None:
    if progress is not None:
        done = sum(run.tuned + run.drawn for run in runs)
        progress.update(progress.task_ids[0], completed=done, total=total)


def _regression_series(posteriors: list[Values], most: int | None = None) -> list[np.ndarray]:
    """Each (chain, draw) array that varies, thinned to about ``most`` draws."""
    arrays = [values[name] for values in posteriors for name in REGRESSION if name in values]
    step = max(1, arrays[0].shape[1] // (most or arrays[0].shape[1])) if arrays else 1
    arrays = [array.reshape(*array.shape[:2], -1)[:, ::step] for array in arrays]
    return [one for array in arrays for one in np.moveaxis(array, -1, 0) if np.ptp(one) > 0]


def _draws_needed(posteriors: list[Values], draws: int, target_ess: float) -> int:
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
    random_seed: Any = None,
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
    advice = "Take fewer draws or chains."
    check_trace(per_draw * draws, advice)
    most = max(draws, min(MOST_DRAWS_FOR_TARGET, MOST_TRACE_BYTES // (8 * per_draw)))

    seeds = get_random_generator(random_seed)
    runs = [[_Run(mapping, rng, tune) for rng in seeds.spawn(chains)] for mapping in mappings]
    for own in runs:
        own[0].begin()  # compiles here, where Ctrl-C is seen at once
    queue = [run for together in zip(*runs, strict=True) for run in together]
    began = time.perf_counter()
    with ExitStack() as stack:
        progress = stack.enter_context(Progress()) if progressbar else None
        if progress is not None:
            progress.add_task(f"Sampling {chains} chain{'s' * (chains > 1)}", total=None)
        # Draws grow by half each round at least, so the cap comes long before this bound.
        for _ in range(50):
            finished = _extend(queue, draws, min(cores, chains), progress, target_ess is not None)
            found = _gather(runs)
            posteriors = list(map(posterior_values, mappings, found))
            if not finished or target_ess is None:
                break
            try:
                needed = _draws_needed(posteriors, draws, target_ess)
            except KeyboardInterrupt:
                break
            if needed == draws:
                break
            if draws == most:
                message = (
                    f"Stopped at {most} draws a chain, short of target_ess or of R-hat < 1.01."
                )
                warnings.warn(message, stacklevel=2)
                break
            draws = min(needed, most)
    elapsed = time.perf_counter() - began
    chains, draws = found[0]["sweeps"].shape
    if chains > 1 and draws >= 100 and target_ess is None:
        # Ranking every draw of a long run would take as long as making them.
        worst = worst_r_hat(_regression_series(posteriors, 1000))
        if worst > GOOD_R_HAT:
            _log.warning(f"R-hat is {worst:.3f}, above 1.01. Take more draws, or set target_ess.")
    for arrays in found:
        warn_if_coarse(arrays.get("quadrature_error", np.zeros(1)))
    values = {
        b.prefix + n: v for b, own in zip(mappings, posteriors, strict=True) for n, v in own.items()
    }
    attrs = {"sampling_time": elapsed, "tuning_steps": tune}
    return assemble_result(model, values, joint_statistics(found), attrs)
