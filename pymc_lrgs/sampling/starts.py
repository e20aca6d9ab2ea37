"""Where each chain begins: the one search for the modes of the posterior.

A posterior may have modes that a chain seldom leaves. The search is made once for all chains:

1. The model's parts offer *candidates*, such as a line that outliers cannot pull away.
2. From each, an optimiser looks across the priors of any traced variables (optimiser.py). Each
   peak that it finds becomes a candidate.
3. If there are several candidates, a short run from each estimates the mass of its mode
   (masses.py). Modes that are negligible, or that repeat another, are dropped.

If K modes are left, chain c starts in mode c mod K, so that R-hat sees them all.

A `CoupledBlock` holds the regressions that are sampled together, and any traced variables. Each
regression has a ``parameter_map``, whose ``priors`` are keyed by the names of its variables.
"""

import logging
import threading
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.coupled_block import CoupledBlock
from pymc_lrgs.sampling.masses import Mode, weigh_mode
from pymc_lrgs.sampling.optimiser import find_peaks
from pymc_lrgs.sampling.tuning import AdaptiveSampler

_log = logging.getLogger("pymc.lrgs")

_NEGLIGIBLE_LOG_MASS = 4.0  # a mode so far below the best holds under exp(-4), or 2%, of the mass
_MOST_CANDIDATES = 12  # their short runs then cost about half of a default fit
_STARTS_PER_MODE = 4  # draws of its short run, which the chains in that mode take in turn


class Start(NamedTuple):
    """Where a coupled block starts. The lists have an entry for each regression."""

    coordinates: np.ndarray  # of the traced variables, in PyMC's unconstrained space
    values: list[Values]  # the variables and inputs, in fit units
    movable: list[list[str]]  # the variables that the user did not set, and so may be moved


def start_sampler(
    coupled: CoupledBlock,
    start: Start,
    rng: np.random.Generator,
    *,
    collapse: bool = True,
    by_point: bool = False,
    stop: threading.Event | None = None,
) -> AdaptiveSampler:
    """Start a chain at a random place near ``start``.

    ``collapse`` allows the moves that integrate out the true values, ``by_point`` records arrays
    for each point, and ``stop`` interrupts the chain.
    """
    sampler = AdaptiveSampler(coupled, rng, collapse=collapse, by_point=by_point, stop=stop)
    for chain, values, movable in zip(sampler.chains, start.values, start.movable, strict=True):
        chain.load(values)
        chain.disperse(movable)
    if sampler.joint:
        sampler.joint.coordinates[:] = start.coordinates
    return sampler


def shared_seed(rng: np.random.Generator) -> Any:
    """Give the seed from which this chain's generator was spawned, which all chains have."""
    return getattr(rng.bit_generator.seed_seq, "entropy", 0)


def search_for_starts(
    coupled: CoupledBlock, given: Start, seed: Any, collapse: bool = True
) -> list[Start]:
    """Give the starts that the chains take in turn. The first is in the mode of most mass.

    ``given`` is the model's initial point, with any ``initvals``.
    """
    rng = np.random.default_rng(seed)
    candidates = _offered_by_parts(coupled, given)
    if coupled.traced:
        candidates = _at_peaks(coupled, candidates, rng, collapse)
    if len(candidates) == 1:
        return candidates

    modes = []
    for candidate in candidates[:_MOST_CANDIDATES]:
        sampler = start_sampler(coupled, candidate, rng, collapse=collapse)
        if not (sampler.joint or sampler.chain.move.n_line):  # the relation is fixed
            return candidates[:1]
        modes.append(weigh_mode(sampler))
    modes = _modes_that_matter(modes)
    if not modes:  # no run moved, so nothing is known of the masses
        return candidates
    if len(modes) > 1:
        shares = special.softmax([mode.log_mass for mode in modes])
        _log.info(
            f"The posterior has {len(modes)} modes, whose shares of it are roughly "
            f"{', '.join(f'{share:.0%}' for share in shares)}. Chains start in each in turn."
        )
    # Every sampler of this block lays out its draws alike.
    shares_of_run = np.linspace(1, 0, _STARTS_PER_MODE)
    return [
        _at_draw(sampler, given, mode.draws[int(share * (len(mode.draws) - 1))])
        for share in shares_of_run
        for mode in modes
    ]


def _offered_by_parts(coupled: CoupledBlock, given: Start) -> list[Start]:
    """Take step 1. A regression's later candidates are each tried beside the others' first."""
    by_regression = []
    regressions = zip(coupled.parameter_maps, given.values, given.movable, strict=True)
    for parameter_map, values, movable in regressions:
        offered = {}
        for candidate in parameter_map.measurements.other_starts:
            sampled = {name: candidate[name] for name in candidate if name in parameter_map.priors}
            if set(sampled) <= set(movable):
                # Candidates that differ only in what is not sampled are one.
                key = b"".join(np.asarray(value).tobytes() for value in sampled.values())
                offered[key] = parameter_map.with_fixed_entries(values | sampled)
        by_regression.append(list(offered.values()) or [values])

    first = [choices[0] for choices in by_regression]
    candidates = [first]
    for r, choices in enumerate(by_regression):
        candidates += [[*first[:r], values, *first[r + 1 :]] for values in choices[1:]]
    return [given._replace(values=values) for values in candidates]


def _at_peaks(
    coupled: CoupledBlock, candidates: list[Start], rng: np.random.Generator, collapse: bool
) -> list[Start]:
    """Take step 2. Every candidate's best peak comes first, then their second best, and so on."""
    ranked = []
    for candidate in candidates[:_MOST_CANDIDATES]:
        sampler = start_sampler(coupled, candidate, rng, collapse=collapse)
        assert sampler.joint is not None
        sampler.prepare_target()
        # If the user has said where the traced variables start, the optimiser stays near there.
        widely = np.array_equal(candidate.coordinates, coupled.initial_coordinates)
        for rank, coordinates in enumerate(find_peaks(sampler.joint, rng, widely)):
            ranked.append((rank, candidate._replace(coordinates=coordinates)))
    return [start for _, start in sorted(ranked, key=lambda pair: pair[0])]


def _modes_that_matter(modes: list[Mode]) -> list[Mode]:
    """Keep the modes that are neither negligible nor repeats, with the greatest mass first."""
    modes = [mode for mode in modes if np.isfinite(mode.log_mass)]
    modes.sort(key=lambda mode: -mode.log_mass)
    kept: list[Mode] = []
    for mode in modes:
        is_negligible = mode.log_mass < modes[0].log_mass - _NEGLIGIBLE_LOG_MASS
        if not is_negligible and not any(map(mode.is_same_as, kept)):
            kept.append(mode)
    return kept


def _at_draw(sampler: AdaptiveSampler, given: Start, draw: np.ndarray) -> Start:
    """Turn a draw into a start. The variables that the user has set stay as they were given."""
    coupled = sampler.coupled
    coordinates = coupled.coordinates_of(draw, sampler.chain.layout)
    _, traced_inputs = coupled.evaluate_traced(coordinates)
    values = []
    for r, parameter_map in enumerate(coupled.parameter_maps):
        standard = sampler.chains[r].split(draw, parameter_map.priors)
        inputs = given.values[r] | traced_inputs[r]
        drawn = parameter_map.in_fit_units(standard, inputs)
        values.append(inputs | {name: drawn[name] for name in given.movable[r]})
    return Start(coordinates, values, given.movable)
