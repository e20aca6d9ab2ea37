"""Run whole chains on threads, for `sample`. The kernels release the interpreter's lock.

A model may hold several regressions. A *coupled block* is a set of them that one sweep samples:
either all that depend on traced variables, or one regression alone. A block's ``coordinates`` are
its traced variables, in PyMC's unconstrained space. A regression's *inputs* are quantities that it
reads and does not sample, and traced variables may set them.

A *batch* is the draws from one call of the sampler, which gives fewer than were asked for if they
would take long.
"""

import threading
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import suppress

import numpy as np
from rich.progress import Progress

from pymc_lrgs.sampling.coupled_block import CoupledBlock
from pymc_lrgs.sampling.starts import Start, start_sampler
from pymc_lrgs.sampling.tuning import LEAST_TUNING, AdaptiveSampler, Stopped

_PROGRESS_SECONDS = 0.1  # between updates of the progress bar, which then looks continuous


def initial_point(coupled: CoupledBlock) -> Start:
    """Give the model's initial point, at which every sampled variable may be moved."""
    coordinates = coupled.initial_coordinates
    _, traced_inputs = coupled.evaluate_traced(coordinates)
    regressions = zip(coupled.parameter_maps, traced_inputs, strict=True)
    values = [parameter_map.starting_values(inputs) for parameter_map, inputs in regressions]
    movable = [list(parameter_map.priors) for parameter_map in coupled.parameter_maps]
    return Start(coordinates, values, movable)


class Run:
    """One chain of one coupled block, and its draws so far."""

    def __init__(
        self,
        coupled: CoupledBlock,
        start: Start,
        rng: np.random.Generator,
        tune: int,
        stop: threading.Event,
    ) -> None:
        """All runs share one ``stop``. When it is set, each ends after its present batch."""
        self.coupled = coupled
        self.stop = stop
        self.n_to_tune = max(tune, LEAST_TUNING)
        self.n_tuned = 0
        self.n_drawn = 0
        self.batches: list[np.ndarray] = []  # each is (draw, column)
        self._start = start
        self._rng = rng
        self._sampler: AdaptiveSampler | None = None

    def start(self) -> AdaptiveSampler:
        """Make the sampler, near its start."""
        self._sampler = start_sampler(
            self.coupled, self._start, self._rng, by_point=True, stop=self.stop
        )
        # What is needed to read each regression's draws, once the sampler has been freed.
        self.layouts = [chain.layout for chain in self._sampler.chains]
        self.derivations = [chain.derivations for chain in self._sampler.chains]
        return self._sampler

    def extend_to(self, draws: int, resumable: bool) -> None:
        """Tune and draw in batches, until there are ``draws`` or it is stopped.

        Unless it is ``resumable``, the sampler is then freed and the run cannot be extended again.
        """
        with suppress(Stopped):
            while self.n_drawn < draws and not self.stop.is_set():
                sampler = self._sampler or self.start()
                if self.n_tuned < self.n_to_tune:
                    self.n_tuned += len(sampler.tune(self.n_to_tune - self.n_tuned))
                elif sampler.tuning.active:
                    sampler.stop_tuning()
                else:
                    # ``strict`` would add the sweeps that the population needs to pass PyMC's
                    # R-hat check.
                    batch = sampler.draw(draws - self.n_drawn, planned=draws, strict=False)
                    self.batches.append(batch.copy())
                    self.n_drawn += len(batch)
        if not resumable:
            self._sampler = None  # frees its memory for the chains that wait


def extend_runs(
    runs: Sequence[Run], draws: int, threads: int, progress: Progress, resumable: bool
) -> bool:
    """Bring every run to ``draws``, and say whether that finished without a Ctrl-C.

    Only if they are ``resumable`` can they be extended again.
    """
    stop = runs[0].stop
    stop.clear()
    total = sum(run.n_to_tune + draws for run in runs)
    with ThreadPoolExecutor(threads) as pool:
        try:
            pending = {pool.submit(run.extend_to, draws, resumable) for run in runs}
            while pending:
                done, pending = wait(pending, _PROGRESS_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()  # raises any error of that thread
                completed = sum(run.n_tuned + run.n_drawn for run in runs)
                progress.update(progress.task_ids[0], completed=completed, total=total)
        except KeyboardInterrupt:
            return False
        finally:
            stop.set()  # or else leaving the pool would wait for every chain to finish
    return True
