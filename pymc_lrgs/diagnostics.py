"""Convergence diagnostics of (chain, draw) arrays, and the thresholds that they must meet.

R-hat and the effective sample size (ESS) are those of Vehtari, Gelman, Simpson, Carpenter and
Bürkner (2021), as in ArviZ.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pymc_lrgs._compat import chain_statistics
from pymc_lrgs.inputs.messages import warn

GOOD_R_HAT = 1.01  # as Vehtari et al. recommend
GOOD_ESS = 400  # likewise
R_HAT_OF_SEPARATE_MODES = 1.1  # the classical threshold, well above that for a short run
SEPARATE_MODES = (
    "The chains may be in separate modes, which more draws would not join: compare "
    "summary(idata.sel(chain=[c])) for each chain."
)
# The largest acceptable error of a curve's quadrature, in the log likelihood. It is a convention:
# it changes the posterior density by 5%.
GOOD_QUADRATURE = 0.05
_MOST_COARSE_SHARE = 0.1  # of the draws; a convention, which lets a few in the tails be coarse
ONE_SIGMA = (0.158655, 0.841345)  # the quantiles of a central 68% interval
COARSE = (
    "The integral over the true covariate is too coarse for this posterior. Fit again with "
    "refine=3 in the relation, or with three times its present value. If blunders lie far from "
    "the curve, use outliers=True."
)


def is_coarse(errors: np.ndarray) -> bool:
    """Say whether too many of the draws of ``quadrature_error`` are too large, or NaN."""
    acceptable = errors < GOOD_QUADRATURE
    return bool(np.mean(~acceptable) > _MOST_COARSE_SHARE)


def warn_if_coarse(errors: np.ndarray) -> None:
    if is_coarse(errors):
        warn(COARSE)


def never_moved(draws: np.ndarray) -> bool:
    """Say whether any chain of two draws or more stood still."""
    return draws.shape[1] > 1 and bool((np.ptp(draws, axis=1) == 0).any())


def bulk_ess(draws: np.ndarray) -> float:
    return float(chain_statistics().ess(_standard(draws), method="bulk"))


def r_hat(draws: np.ndarray) -> float:
    """Give the rank-normalised split R-hat. A single chain is treated as two halves."""
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half)
    return float(chain_statistics().rhat(_standard(draws)))


def mcse(draws: np.ndarray) -> float:
    """Give the Monte Carlo standard error of the mean."""
    standard_error = chain_statistics().mcse(_standard(draws), method="mean")
    return float(np.squeeze(standard_error) * draws.std())


def _standard(draws: np.ndarray) -> np.ndarray:
    # ArviZ takes a series whose range is below 1e-15 for a constant, whatever its units.
    return (draws - draws.mean()) / (draws.std() or 1.0)


def scalar_series(
    posterior: Mapping[str, xr.DataArray], names: Iterable[str]
) -> dict[str, np.ndarray]:
    """Give each entry's (chain, draw) array, under a label such as ``slope[y, x]``."""
    series = {}
    for name in names:
        variable = posterior[name].transpose("chain", "draw", ...)
        labels = [variable[dim].values for dim in variable.dims[2:]]
        for index in np.ndindex(variable.shape[2:]):
            where = ", ".join(str(along[i]) for along, i in zip(labels, index, strict=True))
            series[f"{name}[{where}]" if where else name] = variable.values[(..., *index)]
    return series


def worst_r_hat(series: list[np.ndarray]) -> float:
    """Give the largest ``r_hat`` of continuous (chain, draw) arrays, with two chains or more.

    They are computed together here, because ArviZ would take a third of a small fit's time.

    Each chain is split into halves of N draws, and the draws are replaced by the normal scores of
    their ranks. Then R-hat^2 = (N - 1) / N + variance of the halves' means / mean of their
    variances. The same is done for the distances from the median, which tests the tails.
    """
    if not series:
        return 1.0
    draws = np.array(series)  # (series, chain, draw)
    half = draws.shape[2] // 2
    halves = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    pooled = halves.reshape(len(draws), -1)
    folded = abs(pooled - np.median(pooled, axis=1)[:, None])
    both = np.vstack([pooled, folded])

    # Rank r = 1, ..., S has the score Phi^-1((r - 3/8) / (S + 1/4)) (Blom 1958).
    count = both.shape[1]
    ranks = np.arange(1, count + 1)
    ordered_scores = ndtri((ranks - 3 / 8) / (count + 1 / 4))
    scores = np.empty(both.shape)
    np.put_along_axis(scores, both.argsort(), ordered_scores[None], axis=1)

    scores = scores.reshape(len(both), -1, half)  # (series, half of a chain, draw)
    between = scores.mean(axis=2).var(axis=1, ddof=1)
    within = scores.var(axis=2, ddof=1).mean(axis=1)
    return float(np.sqrt((between / within).max() + (half - 1) / half))
