"""Estimate how much of the posterior a mode holds, from a short run within it.

If the unnormalised posterior p has the mass Z in a mode, then q = p / Z is a density there, and

    log Z = E_q[log p] + entropy(q).

The first term is a mean over the draws. For the second q is taken to be normal, which makes the
entropy log |covariance| / 2, plus a constant that all modes share. Both terms are in one set of
coordinates:

1. the *position* of the first elliptical move, with a full covariance. It has any traced variables,
   the coefficients, the scatter's Cholesky factor, and the spreads of a random effect;
2. that random effect, standardised by its conditional mean and covariance;
3. the parts' ``mode_parameters``, in PyMC's unconstrained space.

Those of 2 and 3 are taken to be independent. The labels and true values are summed out. The other
parameters, such as the population's, are taken to add the same to every mode.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_lrgs.sampling.estimators import shrunk_covariance_chol
from pymc_lrgs.sampling.history import unconstrained_columns
from pymc_lrgs.sampling.tuning import AdaptiveSampler

_BURN_IN = 100  # draws: three windows of tuning, after which the moves fit the mode
_DRAWS = 100  # these give log Z to about 0.5
_FARTHEST_DRAW = 7.0  # median absolute deviations, which for a normal is 4.7 standard deviations
_FEWEST_KEPT = 30  # with fewer near the median, no mode is the main one
_SAME_MODE_DISTANCE = 2.0  # a convention: means within two standard deviations are in one mode


class Mode(NamedTuple):
    """A mode's draws and mass, and a normal approximation to what tells it from other modes."""

    draws: np.ndarray  # (draw, column), as the chain records them
    log_mass: float
    mean: np.ndarray  # of the traced variables, the relations and the ``mode_parameters``
    cov: np.ndarray  # likewise

    def is_same_as(self, other: "Mode") -> bool:
        """Compare the Mahalanobis distance, whose square is d' (C1 + C2)^-1 d for d = m1 - m2."""
        cov = self.cov + other.cov
        sd = np.sqrt(np.diag(cov))  # divided out, since the coordinates' units may differ vastly
        difference = (self.mean - other.mean) / sd
        squared_distance = difference @ np.linalg.lstsq(cov / sd / sd[:, None], difference)[0]
        return bool(squared_distance < _SAME_MODE_DISTANCE**2)


def weigh_mode(sampler: AdaptiveSampler) -> Mode:
    """Run an untuned sampler for a short while, and describe the mode that it settles in."""
    sampler.tune_until(_BURN_IN)
    move = sampler.joint or sampler.chain.move
    draws = np.empty((_DRAWS, len(sampler.chain.sweep.recorded)))
    logps = np.empty(_DRAWS)
    positions = np.empty((_DRAWS, len(move.ellipse.position)))
    effects = []
    for i in range(_DRAWS):
        draws[i] = sampler.draw(1, planned=0, strict=False)[0]
        logps[i] = _log_posterior(sampler)
        positions[i] = move.ellipse.position
        effects.append(_standardised_effects(sampler))

    telling = _telling_coordinates(sampler)
    kept = _in_main_mode(positions[:, telling])
    draws = draws[kept]
    positions = positions[kept]

    # The draws are few, so their correlations are shrunk towards the shape that tuning expects.
    expected_chol = sampler.tuning.expected_chols[-1 if sampler.joint else 0]
    chol = shrunk_covariance_chol(positions, expected_chol)
    if chol is None:  # a coordinate never moved, so the run has found no volume
        return Mode(draws, -np.inf, np.zeros(0), np.eye(0))
    others = _mode_parameters(sampler, draws)
    of_effects = np.array(effects)[kept].std(axis=0)
    widths = np.concatenate([abs(np.diag(chol)), others.std(axis=0), of_effects])
    entropy = np.log(widths[widths > 0]).sum()  # an effect that is fixed has no width

    return Mode(
        draws=draws,
        log_mass=logps[kept].mean() + entropy,
        mean=np.concatenate([positions[:, telling].mean(axis=0), others.mean(axis=0)]),
        cov=block_diag(chol[telling] @ chol[telling].T, np.diag(others.var(axis=0))),
    )


def _in_main_mode(values: np.ndarray) -> np.ndarray:
    """Mark the rows of (draw, coordinate) values that are near the median in every coordinate.

    A run may visit a second mode, and a normal that spanned both would claim the gap as mass.
    """
    distances = abs(values - np.median(values, axis=0))
    is_near = (distances <= _FARTHEST_DRAW * np.median(distances, axis=0)).all(axis=1)
    return is_near if is_near.sum() >= _FEWEST_KEPT else np.ones(len(values), bool)


def _log_posterior(sampler: AdaptiveSampler) -> float:
    """Give log p at the present state, and set the position and the standardised effects."""
    for chain in sampler.chains:
        chain.draw_auxiliaries()  # a draw ends by sorting the components, which outdates the labels
    read_position, log_target = (sampler.joint or sampler.chain.move).target
    read_position()
    return log_target() + sum(chain.log_posterior_beyond_move() for chain in sampler.chains)


def _standardised_effects(sampler: AdaptiveSampler) -> np.ndarray:
    """Give the coordinates 2, of all the regressions."""
    effects = [chain.move.standardised_effects() for chain in sampler.chains]
    return np.concatenate(effects)


def _mode_parameters(sampler: AdaptiveSampler, draws: np.ndarray) -> np.ndarray:
    """Give the coordinates 3, as (draw, coordinate)."""
    columns = []
    for parameter_map, chain in zip(sampler.coupled.parameter_maps, sampler.chains, strict=True):
        names = [name for updates in chain.updates for name in updates.mode_parameters]
        sampled = chain.split(draws, [name for name in names if name in parameter_map.priors])
        columns.append(unconstrained_columns(parameter_map, sampled, len(draws)))
    return np.hstack(columns)


def _telling_coordinates(sampler: AdaptiveSampler) -> np.ndarray:
    """List the position's entries that are traced variables, coefficients or scatter."""
    start = sampler.joint.n_traced if sampler.joint else 0
    entries = list(range(start))
    for chain in sampler.chains:
        entries += range(start, start + chain.move.n_line)
        start += len(chain.move.ellipse.position)
    return np.array(entries, int)
