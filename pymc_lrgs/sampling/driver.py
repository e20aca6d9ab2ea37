"""`sample`, which runs whole chains in compiled code, on threads."""

import logging
import os
import threading
import time
import warnings
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.util import get_random_generator
from rich.progress import Progress

from pymc_lrgs._compat import RandomSeed, Result
from pymc_lrgs.capacity import MOST_TRACE_BYTES, check_trace, whole_number
from pymc_lrgs.diagnostics import (
    GOOD_R_HAT,
    REGRESSION,
    bulk_ess,
    r_hat,
    warn_if_coarse,
    worst_r_hat,
)
from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.chain import joint_statistics, split
from pymc_lrgs.sampling.coupled_block import CoupledBlock, coupled_blocks_of
from pymc_lrgs.sampling.results import assemble_result, posterior_values
from pymc_lrgs.sampling.starts import start_sampler
from pymc_lrgs.sampling.tuning import LEAST_TUNING, AdaptiveSampler, Stopped
from pymc_lrgs.waiting import reporting

_log = logging.getLogger("pymc.lrgs")
MOST_DRAWS_FOR_TARGET = 100_000


class _Run:
    """One chain of one coupled block, and its draws so far."""

    def __init__(
        self, coupled: CoupledBlock, rng: np.random.Generator, tune: int, stop: threading.Event
    ) -> None:
        self.coupled, self.rng, self.stop = coupled, rng, stop
        self.sampler: AdaptiveSampler | None = None
        self.batches: list[np.ndarray] = []
        self.tune, self.tuned, self.drawn = max(tune, LEAST_TUNING), 0, 0

    def start(self) -> AdaptiveSampler:
        coupled, options = self.coupled, {"stop": self.stop, "by_point": True}
        inputs = zip(coupled.maps, coupled.following(coupled.start)[1], strict=True)
        starts = [(mapping.starting_values(own), mapping.priors) for mapping, own in inputs]
        self.sampler = sampler = start_sampler(coupled, coupled.start, starts, self.rng, **options)
        self.layouts = [chain.layout for chain in sampler.chains]
        self.derivations = [chain.derivations for chain in sampler.chains]
        return sampler

    def extend_to(self, draws: int, resumable: bool) -> None:
        """Tune and draw in batches, until there are ``draws`` or it is stopped."""
        with suppress(Stopped):
            while self.drawn < draws and not self.stop.is_set():
                sampler = self.sampler or self.start()
                if self.tuned < self.tune:
                    self.tuned += len(sampler.tune(self.tune - self.tuned))
                elif sampler.tuning.active:
                    sampler.stop_tuning()
                else:
                    rows = sampler.draw(draws - self.drawn, draws, strict=False)
                    self.batches.append(rows.copy())
                    self.drawn += len(rows)
        if not resumable:
            self.sampler = None  # frees its memory for the chains that wait


def _extend(runs: list[_Run], draws: int, cores: int, progress: Progress, resumable: bool) -> bool:
    """Bring every run to ``draws``, and say whether that finished without a Ctrl-C."""
    stop, total = runs[0].stop, sum(run.tune + draws for run in runs)
    stop.clear()
    with ThreadPoolExecutor(cores) as pool:
        try:
            pending = {pool.submit(run.extend_to, draws, resumable) for run in runs}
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


class _Draws(NamedTuple):
    """Arrays of shape (chain, draw, ...). The lists have an entry for each regression."""

    traces: list[Values]  # as the chains recorded them
    values: Values  # in the user's units, under the model's names
    watched: list[np.ndarray]  # those of the values by which convergence is judged


def _gather(runs: list[list[_Run]]) -> _Draws:
    """Stack ``runs[coupled block][chain]``.

    After a Ctrl-C, chains are cut to the common length that keeps most draws, or else dropped.
    """
    drawn = np.min([[run.drawn for run in own] for own in runs], axis=0)
    length = max(sorted(drawn, reverse=True), key=lambda count: count * (drawn >= count).sum())
    if not length:
        raise KeyboardInterrupt("Interrupted during tuning, before any draw was kept.")
    found = _Draws([], {}, [])
    for own in runs:
        kept = [own[chain].batches for chain in np.flatnonzero(drawn >= length)]
        rows = np.array([np.concatenate(batches)[:length] for batches in kept])
        coupled, layouts = own[0].coupled, own[0].layouts
        traced, inputs = coupled.following(coupled.coordinates_of(rows, layouts[0]))
        regressions = zip(coupled.maps, layouts, inputs, own[0].derivations, strict=True)
        for mapping, layout, varying, derivations in regressions:
            found.traces.append(split(rows, layout, layout))
            values = posterior_values(mapping, found.traces[-1], varying, derivations)
            found.values.update({mapping.prefix + name: each for name, each in values.items()})
            found.watched.extend(values[name] for name in REGRESSION if name in values)
        found.values.update(traced)
        found.watched.extend(traced.values())
    return found


def _series(watched: list[np.ndarray], thin: int = 1) -> list[np.ndarray]:
    """List the (chain, draw) array of each entry that varies."""
    arrays = [array.reshape(*array.shape[:2], -1)[:, ::thin] for array in watched]
    return [one for array in arrays for one in np.moveaxis(array, -1, 0) if np.ptp(one) > 0]


def _draws_needed(watched: list[np.ndarray], draws: int, target_ess: float) -> int:
    """Estimate the chain length that meets the target. It is ``draws`` if that already does."""
    if draws < 20:
        return 100
    series = _series(watched)
    shortfall = target_ess / min(map(bulk_ess, series), default=np.inf)
    if shortfall <= 1 and max(map(r_hat, series), default=1.0) < GOOD_R_HAT:
        return draws
    return int(draws * np.clip(1.1 * shortfall, 1.5, 20))


def _coupled_blocks(model: pm.Model) -> list[CoupledBlock]:
    reading = read_model(model)
    if reading.refused or not reading.regressions:
        raise ValueError(
            f"pymc_lrgs.sample cannot take {reading.reasons or 'a model with nothing free'}. Use "
            "pm.sample(step=LRGSGibbs()), which gives those to NUTS or another step."
        )
    return coupled_blocks_of(model, reading)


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
    """Sample a model as fast as possible, if no part of it needs NUTS.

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
    coupled_blocks = _coupled_blocks(model)
    per_draw = chains * sum(coupled.numbers_per_draw for coupled in coupled_blocks)
    check_trace(per_draw * draws, "Take fewer draws or chains.")
    most = max(draws, min(MOST_DRAWS_FOR_TARGET, MOST_TRACE_BYTES // (8 * per_draw)))

    seeds, stop = get_random_generator(random_seed), threading.Event()
    runs = [[_Run(each, rng, tune, stop) for rng in seeds.spawn(chains)] for each in coupled_blocks]
    with reporting("Setting up the sampler"):
        for own in runs:
            own[0].start()  # compiles here, where Ctrl-C is seen at once
    queue = [run for together in zip(*runs, strict=True) for run in together]
    began, progress = time.perf_counter(), Progress()
    progress.add_task(f"Sampling {chains} chain{'s' * (chains > 1)}", total=None)
    with progress if progressbar else nullcontext():
        while True:  # each round has more draws than the last, up to ``most``
            finished = _extend(queue, draws, min(cores, chains), progress, target_ess is not None)
            traces, values, watched = _gather(runs)
            if not finished or target_ess is None:
                break
            try:
                needed = _draws_needed(watched, draws, target_ess)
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
        worst = worst_r_hat(_series(watched, thin=max(1, draws // 1000)))
        if worst > GOOD_R_HAT:
            _log.warning(f"R-hat is {worst:.3f}, above 1.01. Take more draws, or set target_ess.")
    for trace in traces:
        warn_if_coarse(trace.get("quadrature_error", np.zeros(1)))
    return assemble_result(model, values, joint_statistics(traces), attrs)
