"""Where each chain begins.

A posterior may have modes that a chain seldom leaves. The model then offers a candidate start for
each. A short run from each candidate estimates the mass of its mode, and negligible or repeated
modes are dropped. If K modes are left, chain c starts in mode c mod K, so that R-hat sees them all.

A `CoupledBlock` holds the regressions that are sampled together, and any traced variables. Each
regression has a ``parameter_map``, whose ``priors`` are keyed by the names of its variables.
"""

import logging
import threading
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.coupled_block import CoupledBlock
from pymc_lrgs.sampling.estimators import shrunk_covariance_chol
from pymc_lrgs.sampling.history import unconstrained_columns
from pymc_lrgs.sampling.tuning import AdaptiveSampler

_log = logging.getLogger("pymc.lrgs")

_BURN_IN = 25  # draws; the first window of tuning, after which the move has been fitted once
_DRAWS_PER_MODE = 75  # these complete the window that ends at 100, and count as tuning
_NEGLIGIBLE_LOG_MASS = 4.0  # a mode so far below the best holds under exp(-4), or 2%, of the mass
_SAME_MODE_DISTANCE = 2.0  # a convention: lines within two standard deviations are in one mode


class Start(NamedTuple):
    """Where one regression starts."""

    values: Values  # its variables and inputs, in fit units
    movable: Collection[str]  # those that the user did not set, and that may be moved from there


class _Mode(NamedTuple):
    """A normal approximation to one mode."""

    mean: np.ndarray  # of the line's coordinates, which are its coefficients and scatter
    cov: np.ndarray  # likewise
    log_mass: float  # up to a constant that all modes share


def _estimate_mode(sampler: AdaptiveSampler) -> _Mode:
    """Approximate the mode that a chain is in, from a few tuning draws.

    If the unnormalised posterior p has mass Z in a mode, then q = p / Z is a density there, and

        log Z = E_q[log p] + entropy(q).

    The first term is a mean over the draws. For the second, q is taken to be normal, which makes
    the entropy log |covariance| / 2 plus a constant. The line has a full covariance, and the other
    parameters that tell modes apart are taken to be independent.

    Both terms must use the same coordinates. Those are the move's position for the line, which has
    the scatter's Cholesky factor, and unconstrained coordinates for the other parameters.
    ``log_posterior`` sums over the labels. It omits the population's prior, which the modes share.
    """
    chain = sampler.chain
    sampler.tune_until(_BURN_IN)
    draws = np.empty((_DRAWS_PER_MODE, len(chain.sweep.recorded)))
    logps = np.empty(_DRAWS_PER_MODE)
    for i in range(_DRAWS_PER_MODE):
        draws[i] = sampler.tune()[0]
        logps[i] = chain.log_posterior()

    # The first elliptical move's position begins with the coefficients and the scatter.
    size = chain.move.n_line
    line = draws[:, chain.columns["position 0"]][:, :size]
    # The draws are few, so their correlations are shrunk towards the shape that tuning expects.
    # The result is None if a coordinate never moved.
    chol = shrunk_covariance_chol(line, sampler.tuning.expected_chols[0][:size, :size])
    if chol is None:
        chol = np.eye(size)

    parameter_map = sampler.coupled.parameter_maps[0]
    names = [name for updates in chain.updates for name in updates.mode_parameters]
    others = chain.split(draws, [name for name in names if name in parameter_map.priors])
    other_sds = unconstrained_columns(parameter_map, others, len(draws)).std(axis=0)

    entropy = np.log(np.concatenate([abs(np.diag(chol)), other_sds])).sum()
    return _Mode(mean=line.mean(axis=0), cov=chol @ chol.T, log_mass=logps.mean() + entropy)


def _are_one_mode(first: _Mode, second: _Mode) -> bool:
    """Compare the Mahalanobis distance, whose square is d' (C1 + C2)^-1 d for d = mean1 - mean2."""
    difference = first.mean - second.mean
    squared_distance = difference @ np.linalg.solve(first.cov + second.cov, difference)
    return bool(squared_distance < _SAME_MODE_DISTANCE**2)


def _modes_that_matter(modes: Sequence[_Mode]) -> list[int]:
    """Give the indices of the modes that are neither negligible nor repeats of an earlier one."""
    least_log_mass = max(mode.log_mass for mode in modes) - _NEGLIGIBLE_LOG_MASS
    kept: list[int] = []
    for i, mode in enumerate(modes):
        if mode.log_mass < least_log_mass:
            continue
        if not any(_are_one_mode(mode, modes[j]) for j in kept):
            kept.append(i)
    return kept


def _candidate_starts(coupled: CoupledBlock, starts: Sequence[Start]) -> Sequence[Values]:
    """Give the model's start for each mode, or none if the chain is not free to choose.

    It is free if nothing is traced, an intercept or a slope is sampled, and the user has set the
    start of neither.
    """
    if coupled.traced:  # the optimiser then looks for the highest mode
        return ()
    parameter_map = coupled.parameter_maps[0]  # the only one, since nothing is traced
    coefficients = {"intercept", "slope"} & set(parameter_map.priors)
    if not coefficients or not coefficients <= set(starts[0].movable):
        return ()
    return parameter_map.measurements.other_starts


def _chain_number(rng: np.random.Generator) -> int:
    """PyMC does not tell a step its chain's number, but spawns the chains' generators in order."""
    return sum(getattr(rng.bit_generator.seed_seq, "spawn_key", ()))


def start_sampler(
    coupled: CoupledBlock,
    coordinates: np.ndarray,
    starts: Sequence[Start],
    rng: np.random.Generator,
    *,
    collapse: bool = True,
    by_point: bool = False,
    stop: threading.Event | None = None,
) -> AdaptiveSampler:
    """Start a chain, with any traced variables at ``coordinates``.

    ``starts`` has an entry for each regression. ``collapse`` allows the moves that integrate out
    the true values, ``by_point`` records arrays for each point, and ``stop`` interrupts the chain.
    """

    def start_from(candidate: Values) -> AdaptiveSampler:
        sampler = AdaptiveSampler(coupled, rng, collapse=collapse, by_point=by_point, stop=stop)
        regressions = zip(coupled.parameter_maps, sampler.chains, starts, strict=True)
        for parameter_map, chain, start in regressions:
            moved = {name: value for name, value in candidate.items() if name in start.movable}
            chain.load(parameter_map.with_fixed_entries(start.values | moved))
            chain.disperse(start.movable)
        if sampler.joint:
            sampler.joint.coordinates[:] = coordinates
            # If the user has said where they start, the optimiser stays near there.
            sampler.search_widely = np.array_equal(coordinates, coupled.initial_coordinates)
        return sampler

    candidates = _candidate_starts(coupled, starts)
    if len(candidates) < 2:
        return start_from({})
    samplers = [start_from(candidate) for candidate in candidates]
    kept = _modes_that_matter([_estimate_mode(sampler) for sampler in samplers])
    number = _chain_number(rng)
    if len(kept) > 1 and number == 0:
        _log.info(f"{len(kept)} choices of outliers fit about equally well. Chains start in each.")
    return samplers[kept[number % len(kept)]]
