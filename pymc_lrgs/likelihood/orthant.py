"""The chance that a normal vector passes several limits at once, in NumPy.

Each limit is taken given those before it (Genz 1992). With P_j the chance that entry j is positive,
given that each earlier entry i lies at the quantile u_i of its positive values,

    P(all k entries are positive) = integral over the unit cube of  P_1 P_2 ... P_k  du.

A fixed rule does the integral, which has k - 1 dimensions. Arrays have their variables on the
first axes: a mean is (k, ...) and a covariance (k, k, ...).

The quantile u_i is counted from the top: P(entry i > its value) = u_i P_i.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_lrgs.likelihood.gaussian import TINY, condition

# The tests hold these rules to 0.002 in the log chance for up to three limits, and 0.02 for five.
_LEGENDRE_NODES = 12  # in each dimension
_SOBOL_NODES = 256  # in all
_MOST_LEGENDRE_DIMENSIONS = 2  # in more, the product rule would have more nodes than Sobol's


@cache
def _rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the logarithms of (node, size) nodes in the unit cube, and of their weights."""
    if size > _MOST_LEGENDRE_DIMENSIONS:
        # The half step centres the nodes in their cells, and keeps them off log(0).
        nodes = qmc.Sobol(size, scramble=False).random(_SOBOL_NODES) + 0.5 / _SOBOL_NODES
        return np.log(nodes), np.full(_SOBOL_NODES, -np.log(_SOBOL_NODES))
    t, weight = special.roots_sh_legendre(_LEGENDRE_NODES)
    # The substitution u = 3 t^2 - 2 t^3 crowds the nodes towards the ends, where P_j is steep.
    nodes = t * t * (3 - 2 * t)
    weight = 6 * t * (1 - t) * weight
    index = np.array(list(product(range(_LEGENDRE_NODES), repeat=size)))
    return np.log(nodes[index]), np.log(weight[index]).sum(axis=1)


def _eliminate_first(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the others' regression on the first variable, and the covariance that it leaves."""
    gain = cov[1:, 0] / (cov[0, 0] + TINY)
    return gain, cov[1:, 1:] - gain[:, None] * cov[1:, 0]


def log_orthant(mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Give the log chance that all k > 1 entries are positive, from (k, ...) and (k, k, ...)."""
    k = len(mean)

    # With the hardest limit first, the integrand varies least.
    order = np.argsort(mean / np.sqrt(np.einsum("ii...->i...", cov) + TINY), axis=0)
    mean = np.take_along_axis(mean, order, 0)
    cov = np.take_along_axis(cov, order[:, None], 0)
    cov = np.take_along_axis(cov, order[None], 1)

    sigmas = []  # of each entry, given the earlier ones
    gains = []  # the later entries' regression on it
    for _ in range(k):
        sigmas.append(np.sqrt(cov[0, 0].clip(TINY)))
        gain, cov = _eliminate_first(cov)
        gains.append(gain)

    log_first_chance = special.log_ndtr(mean[0] / sigmas[0])
    log_integral = -np.inf
    log_nodes, log_weights = _rule(k - 1)
    for log_node, log_weight in zip(log_nodes, log_weights, strict=True):
        later_means = mean
        log_chance = log_first_chance
        log_term = log_first_chance + log_weight
        for j, log_u in enumerate(log_node):
            # Entry j lies this many sigmas below its mean.
            deviate = special.ndtri_exp(log_chance + log_u)
            later_means = later_means[1:] - gains[j] * sigmas[j] * deviate
            log_chance = special.log_ndtr(later_means[0] / sigmas[j + 1])
            log_term = log_term + log_chance
        log_integral = np.logaddexp(log_integral, log_term)
    return np.asarray(log_integral)


def log_likelihood_with_limits(
    residual: np.ndarray, cov: np.ndarray, seen: np.ndarray, side: np.ndarray
) -> np.ndarray:
    """Give the log density of what is ``seen``, plus the log chance of passing several limits.

    ``residual`` (d, ...) is each detection or limit less its mean, and ``cov`` is (d, d, ...).
    ``seen`` (d,) marks the detections. ``side`` (d,) is +1 for an upper limit, -1 for a lower one,
    and else 0. Both are the same for all rows.
    """
    no_limits = np.zeros((len(side), 1))
    log_density = condition(residual, cov, seen[:, None], no_limits).log_density

    # Put the detections before the limits, and condition on them.
    order = np.r_[np.flatnonzero(seen), np.flatnonzero(side)]
    residual = residual[order]
    cov = cov[order][:, order]
    for _ in range(seen.sum()):
        gain, cov = _eliminate_first(cov)
        residual = residual[1:] - gain * residual[0]

    # A measurement v obeys its limit c if side * (c - v) > 0. ``margin`` is the mean of that.
    sign = np.expand_dims(side[side != 0].astype(float), tuple(range(1, residual.ndim)))
    margin = sign * residual
    margin_cov = np.broadcast_to(sign * sign[:, None] * cov, (len(margin), *margin.shape))
    return log_density + log_orthant(margin, margin_cov)
