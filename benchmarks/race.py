"""Effective draws per second of every sampler, on one problem."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from pymc_lrgs.diagnostics import bulk_ess, mcse

from .problems import load

# As many seeds as fit in this time.
SEEDS, ENOUGH_SECONDS = range(1, 10), 4.0
# Below this, neither a rate nor agreement can be measured.
_LEAST_ESS = 20


@dataclass(frozen=True)
class Run:
    mean: np.ndarray
    sd: np.ndarray
    error: np.ndarray
    ess: float
    seconds: float


def _measure(draws: dict[str, np.ndarray], seconds: float) -> Run:
    cov, shape = draws["scatter_cov"], draws["slope"].shape[:2]
    scatter, (i, j) = np.sqrt(cov.diagonal(0, 2, 3)), np.triu_indices(cov.shape[-1], 1)
    corr = cov[..., i, j] / scatter[..., i] / scatter[..., j]
    parts = [draws["intercept"], draws["slope"].reshape(*shape, -1), scatter, corr]
    series = np.moveaxis(np.concatenate(parts, axis=-1), -1, 0)
    errors = np.array([mcse(one) for one in series])
    return Run(series.mean((1, 2)), series.std((1, 2)), errors, min(map(bulk_ess, series)), seconds)


def _agrees(run: Run, others: list[Run]) -> bool:
    """With the others' pooled means and spreads, within Monte Carlo error."""
    weights = np.array([other.error**-2 for other in others])
    mean, sd = (
        np.average([getattr(other, name) for other in others], axis=0, weights=weights)
        for name in ("mean", "sd")
    )
    allowed = 4.5 * np.sqrt(run.error**2 + 1 / weights.sum(axis=0))
    return bool((abs(run.mean - mean) < allowed).all() and (abs(run.sd - sd) < 2 * allowed).all())


def _verdict(runs: list[Run], others: list[Run]) -> float | str:
    """The median rate, if most runs count."""
    measurable = [run for run in runs if run.ess >= _LEAST_ESS]
    if 2 * len(measurable) <= len(runs):
        return "too slow to converge"
    counted = [run for run in measurable if not others or _agrees(run, others)]
    if 2 * len(counted) <= len(runs):
        return "disagrees"
    return float(np.median([run.ess / run.seconds for run in counted]))


def race(
    name: str, ours: dict[str, Callable], peers: dict[str, Callable]
) -> dict[str, float | str]:
    """The samplers take turns, so that a change in the machine's speed touches them alike."""
    problem = load(name)
    ready = {sampler: prepare(problem) for sampler, prepare in (ours | peers).items()}
    verdicts = {sampler: "not run" for sampler, run in ready.items() if run is None}
    runs = {sampler: [] for sampler in ready if sampler not in verdicts}
    for seed, sampler in product(SEEDS, list(runs)):
        if sampler in verdicts or sum(run.seconds for run in runs[sampler]) >= ENOUGH_SECONDS:
            continue
        try:
            runs[sampler].append(_measure(*ready[sampler](seed)))
        except (np.linalg.LinAlgError, ValueError) as error:
            if sampler in ours:
                raise
            verdicts[sampler] = f"fails ({type(error).__name__})"
            del runs[sampler]
    for sampler, own in runs.items():
        each = ", ".join(f"{run.ess:.0f} in {run.seconds:.2f} s" for run in own)
        print(f"{name}, {sampler}: ESS {each}", file=sys.stderr)
    # Ours share their updates, so none vouches for another; lrgs has other priors.
    for sampler, own in runs.items():
        judges = set(runs) - {sampler, "lrgs"} - (set(ours) if sampler in ours else set())
        others = [run for judge in judges for run in runs[judge] if run.ess >= _LEAST_ESS]
        verdicts[sampler] = _verdict(own, others)
    return verdicts
