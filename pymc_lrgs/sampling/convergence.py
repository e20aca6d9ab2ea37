"""Judge whether the chains of `sample` are long enough.

Only the reported parameters and the traced variables are judged. R-hat and the bulk effective
sample size (ESS) are those of Vehtari et al. (2021). The numbers below are conventions.
"""

import logging

import numpy as np

from pymc_lrgs.diagnostics import (
    GOOD_R_HAT,
    R_HAT_OF_SEPARATE_MODES,
    SEPARATE_MODES,
    bulk_ess,
    r_hat,
    worst_r_hat,
)
from pymc_lrgs.sampling.results import Draws

_log = logging.getLogger("pymc.lrgs")

_FEWEST_FOR_ESS = 20  # draws in a chain; an estimate from fewer is mostly noise
_FEWEST_FOR_R_HAT = 100  # with fewer, R-hat often passes 1.01 by chance
_MARGIN = 1.1  # aims beyond the target, so that a noisy ESS seldom needs one more round
_LEAST_GROWTH = 1.5  # of the chains in one round, so that the rounds are few
_MOST_GROWTH = 20  # since a short chain's ESS may be far too low
# Long chains are thinned to about this, since ranking every draw takes as long as making it.
_DRAWS_TO_RANK = 1000


def _varying_series(draws: Draws, thin: int = 1) -> list[np.ndarray]:
    """List the (chain, draw) array of each entry that is judged, unless it is constant."""
    series = []
    for array in draws.reported:
        entries = array.reshape(*array.shape[:2], -1)[:, ::thin]  # (chain, draw, entry)
        series += [entry for entry in np.moveaxis(entries, -1, 0) if np.ptp(entry) > 0]
    return series


def length_needed(draws: Draws, target_ess: float) -> int:
    """Estimate the draws that each chain needs. If they have enough, give their present length.

    1. Chains that are too short for an ESS are extended to _FEWEST_FOR_R_HAT.
    2. They have enough if every ESS is at least ``target_ess`` and every R-hat is below GOOD_R_HAT.
    3. Otherwise, since the ESS is proportional to the length, the length is multiplied by
       _MARGIN target_ess / (least ESS), clipped to between _LEAST_GROWTH and _MOST_GROWTH.
    """
    _, length = draws.shape
    if length < _FEWEST_FOR_ESS:
        return _FEWEST_FOR_R_HAT
    series = _varying_series(draws)
    shortfall = target_ess / min(map(bulk_ess, series), default=np.inf)
    if shortfall <= 1 and max(map(r_hat, series), default=1.0) < GOOD_R_HAT:
        return length
    return int(length * np.clip(_MARGIN * shortfall, _LEAST_GROWTH, _MOST_GROWTH))


def log_if_unconverged(draws: Draws) -> None:
    """Log a warning if R-hat is too high, provided that there are enough draws to tell."""
    n_chains, length = draws.shape
    if n_chains < 2 or length < _FEWEST_FOR_R_HAT:
        return
    thin = max(1, length // _DRAWS_TO_RANK)
    worst = worst_r_hat(_varying_series(draws, thin))
    if worst > GOOD_R_HAT:
        message = f"R-hat is {worst:.3f}, above 1.01. Take more draws, or set target_ess."
        _log.warning(f"{message} {SEPARATE_MODES}" if worst > R_HAT_OF_SEPARATE_MODES else message)
