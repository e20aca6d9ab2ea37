"""The chance that a normal vector passes several limits at once, in NumPy.

Each limit is taken given those before it (Genz 1992), and a fixed rule averages over how far
beyond them the values lie. Arrays have their variables first, as in ``gaussian``.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_lrgs.likelihood.gaussian import condition

_NODES, _SOBOL_POINTS = 12, 256
_TINY = 1e-200


@cache
def _rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the logarithms of (node, size) places in the unit cube, and of their weights."""
    if size > 2:
        places = qmc.Sobol(size, scramble=False).random(_SOBOL_POINTS) + 0.5 / _SOBOL_POINTS
        return np.log(places), np.full(_SOBOL_POINTS, -np.log(_SOBOL_POINTS))
    t, weight = special.roots_sh_legendre(_NODES)
    # The nodes crowd towards the ends, where the integrand is steep.
    places, weight = t * t * (3 - 2 * t), 6 * t * (1 - t) * weight
    index = np.array(list(product(range(_NODES), repeat=size)))
    return np.log(places[index]), np.log(weight[index]).sum(axis=1)


def _eliminated(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the others' regression on the first variable, and the covariance that it leaves."""
    gain = cov[1:, 0] / (cov[0, 0] + _TINY)
    return gain, cov[1:, 1:] - gain[:, None] * cov[1:, 0]


def log_orthant(mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Give the log chance that all k > 1 entries are positive, from (k, ...) and (k, k, ...)."""
    k, steps = len(mean), []
    # With the hardest limit first, the rest vary least.
    order = np.argsort(mean / np.sqrt(np.einsum("ii...->i...", cov) + _TINY), axis=0)
    mean = np.take_along_axis(mean, order, 0)
    cov = np.take_along_axis(np.take_along_axis(cov, order[:, None], 0), order[None], 1)
    for _ in range(k):
        sigma = np.sqrt(cov[0, 0].clip(_TINY))
        gain, cov = _eliminated(cov)
        steps.append((sigma, gain))
    first, total = special.log_ndtr(mean[0] / steps[0][0]), -np.inf
    for log_places, log_weight in zip(*_rule(k - 1), strict=True):
        left, passes, found = mean, first, first + log_weight
        for j, log_place in enumerate(log_places):
            sigma, gain = steps[j]
            left = left[1:] - gain * sigma * special.ndtri_exp(passes + log_place)
            passes = special.log_ndtr(left[0] / steps[j + 1][0])
            found = found + passes
        total = np.logaddexp(total, found)
    return np.asarray(total)


def log_likelihood_with_limits(
    residual: np.ndarray, cov: np.ndarray, seen: np.ndarray, side: np.ndarray
) -> np.ndarray:
    """Give the log density of what is ``seen``, plus the log chance of passing several limits.

    The arguments are those of `condition`, but all rows have the same ``seen`` and ``side`` (d,).
    """
    found = condition(residual, cov, seen[:, None], 0 * side[:, None]).log_density
    order = np.r_[np.flatnonzero(seen), np.flatnonzero(side)]
    residual, cov = residual[order], cov[order][:, order]
    for _ in range(seen.sum()):
        gain, cov = _eliminated(cov)
        residual = residual[1:] - gain * residual[0]
    sign = 1.0 * side[side != 0].reshape(-1, *[1] * (residual.ndim - 1))
    margin = sign * residual
    cov = np.broadcast_to(sign * sign[:, None] * cov, (len(margin), *margin.shape))
    return found + log_orthant(margin, cov)
