"""Where each chain begins.

With outliers the posterior may have modes that a chain seldom leaves. A short run from each
candidate estimates its mass, and the chains start in turn in those that matter, so R-hat sees them.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.coupled_block import CoupledBlock
from pymc_lrgs.sampling.tuning import AdaptiveSampler, covariance_chol, unconstrained_columns

_log = logging.getLogger("pymc.lrgs")
_BURN_IN, _DRAWS_PER_MODE = 25, 75
# A mode with this much less log mass than the best holds under 2% of the posterior.
_NEGLIGIBLE = 4.0


class _ModeEstimate:
    """A normal approximation to the mode that a chain is in, made from a few tuning draws."""

    def __init__(self, sampler: AdaptiveSampler) -> None:
        chain, size = sampler.chain, sampler.chain.move.n_line
        sampler.tune_until(_BURN_IN)
        rows, logps = np.empty((_DRAWS_PER_MODE, len(chain.sweep.recorded))), []
        for i in range(_DRAWS_PER_MODE):
            rows[i] = sampler.tune()[0]
            logps.append(chain.log_posterior())
        line = rows[:, chain.columns["position 0"]][:, :size]
        chol = covariance_chol(line, sampler.tuning.expected_chols[0][:size, :size])
        chol = np.eye(size) if chol is None else chol
        self.mean, self.cov = line.mean(axis=0), chol @ chol.T
        mapping = sampler.coupled.maps[0]
        names = [name for updates in chain.updates for name in updates.mode_parameters]
        of_modes = chain.split(rows, [name for name in names if name in mapping.priors])
        widths = unconstrained_columns(mapping, of_modes, len(rows)).std(axis=0)
        entropy = np.log(np.r_[abs(np.diag(chol)), widths]).sum()
        self.log_mass = np.mean(logps) + entropy  # up to a constant that all modes share

    def overlaps(self, other: "_ModeEstimate") -> bool:
        """Say whether the two lines are within a Mahalanobis distance of 2, and so one mode."""
        apart = self.mean - other.mean
        return bool(apart @ np.linalg.solve(self.cov + other.cov, apart) < 4.0)


def start_sampler(
    coupled: CoupledBlock,
    coordinates: np.ndarray,
    starts: Sequence[tuple[Values, Collection[str]]],
    rng: np.random.Generator,
    **options: Any,
) -> AdaptiveSampler:
    """Start a chain, with any traced variables at these ``coordinates``.

    Each regression has its values, and the names of those to be moved to a mode and jittered.
    """

    def begin(changes: Mapping[str, np.ndarray]) -> AdaptiveSampler:
        sampler = AdaptiveSampler(coupled, rng, **options)
        for mapping, chain, (values, movable) in zip(
            coupled.maps, sampler.chains, starts, strict=True
        ):
            moved = {name: value for name, value in changes.items() if name in movable}
            chain.load(mapping.with_fixed_entries(values | moved))
            chain.disperse(movable)
        if sampler.joint:
            sampler.joint.coordinates[:] = coordinates
            sampler.jitter = np.array_equal(coordinates, coupled.start)
        return sampler

    mapping = coupled.maps[0]
    line, modes_matter = {"intercept", "slope"} & set(mapping.priors), not coupled.traced
    if len(mapping.measurements.other_starts) < 2 or not (
        modes_matter and line and line <= set(starts[0][1])
    ):
        return begin({})
    samplers = [begin(mode) for mode in mapping.measurements.other_starts]
    modes = [_ModeEstimate(sampler) for sampler in samplers]
    least = max(mode.log_mass for mode in modes) - _NEGLIGIBLE
    kept: list[int] = []
    for i, mode in enumerate(modes):
        if not mode.log_mass < least and not any(mode.overlaps(modes[j]) for j in kept):
            kept.append(i)
    # PyMC does not tell a step its chain's number, but spawns the chains' generators in order.
    number = sum(getattr(rng.bit_generator.seed_seq, "spawn_key", ()))
    if len(kept) > 1 and number == 0:
        _log.info(f"{len(kept)} choices of outliers fit about equally well. Chains start in each.")
    return samplers[kept[number % len(kept)]]
