"""Chances of passing limits. Only that of two limits in every row also works in PyTensor.

A point's likelihood is a weighted sum of *terms*. A term is a normal distribution of the point's d
measurements, and there is one for each component, scatter component and row. Arrays of terms are
(draw, component, scatter component, row). `sum_terms` adds up each point's terms.

A measurement w *passes* its limit c if it lies on the side that the table states, so that

    margin = side (c - w) > 0,    with side = 1 for an upper limit and -1 for a lower one.

``scored.given`` describes each term, conditioned on its row's detections:

    log_density      of the detections
    margin, sigmas   the first limit's mean margin, and that over its standard deviation
    log_likelihood   log_density + log Phi(sigmas), or log_density alone if there is no limit

``scored.log_weight`` is a term's log weight. ``scored.terms.residual`` is each value less its mean,
and ``scored.cov`` is the covariance of those residuals.
"""

import numpy as np
from scipy import special

from pymc_lrgs.likelihood.bivariate import log_bivariate_cdf
from pymc_lrgs.likelihood.gaussian import condition
from pymc_lrgs.likelihood.marginal.terms import (
    ScoredTerms,
    log_sum_terms,
    sum_terms,
    term_probabilities,
)
from pymc_lrgs.likelihood.orthant import log_likelihood_with_limits
from pymc_lrgs.matrices import Array

# A smaller chance is near underflow, and must be summed in logarithms, which is slower.
_LEAST_CHANCE = 1e-250


def _with_two_limits(scored: ScoredTerms) -> Array:
    """Do `with_all_limits` for rows that each have two limits.

    Given the detections, the two margins are bivariate normal. Their covariance follows from the
    variance of their sum: Var(a + b) = Var(a) + Var(b) + 2 Cov(a, b).
    """
    table = scored.rows.table
    seen = table.detected & ~np.asarray(scored.terms.unscored)
    second_side = np.where(table.further_limits, table.limits, 0)
    first, second, both = (
        condition(scored.terms.residual, scored.cov, seen.T, side.T)
        for side in (table.limits - second_side, second_side, table.limits)
    )
    covariance = (both.variance - first.variance - second.variance) / 2
    correlation = covariance / (first.variance * second.variance) ** 0.5
    return first.log_density + log_bivariate_cdf(first.sigmas, second.sigmas, correlation)


def with_all_limits(scored: ScoredTerms) -> Array:
    """Give each term's log density of its detections, plus its log chance of passing every limit.

    The terms must have been scored with depths of zero, so that the residual at each limit c is
    c less the mean. ``given.log_likelihood`` is already right for a row with at most one limit, so
    only the rows with several limits are recomputed.
    """
    table = scored.rows.table
    log_likelihood = scored.given.log_likelihood
    with_several = np.flatnonzero(table.further_limits.any(axis=1))
    if not len(with_several):
        return log_likelihood
    if (np.count_nonzero(table.limits, axis=1) == 2).all():
        return _with_two_limits(scored)

    d = len(table.names)
    log_likelihood = log_likelihood.copy()
    residual = np.broadcast_to(scored.terms.residual, (d, *log_likelihood.shape))
    cov = np.broadcast_to(scored.cov, (d, d, *log_likelihood.shape))

    # Rows with the same pattern of detections and limits are done together.
    # ``unscored`` marks the measurements that have no density of their own.
    seen = table.detected & ~np.asarray(scored.terms.unscored)
    patterns = np.hstack([seen, table.limits])[with_several]
    for pattern in np.unique(patterns, axis=0):
        alike = with_several[(patterns == pattern).all(axis=1)]
        log_likelihood[..., alike] = log_likelihood_with_limits(
            residual[..., alike], cov[..., alike], seen=pattern[:d] == 1, side=pattern[d:]
        )
    return log_likelihood


def log_tail_chances(scored: ScoredTerms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the (draw, n) log chances of passing and of failing each point's limit, and q.

    With q_t the probability of term t given the detections alone, and s_t its margin in sigmas,

        P(passing) = sum of q_t Phi(s_t),        P(failing) = sum of q_t Phi(-s_t).

    Both are summed, since either may be too small to be found as one less the other.
    """
    rows = scored.rows
    given = scored.given
    sigmas = given.sigmas
    # The zeros give it every axis that the margin has.
    log_terms = scored.log_weight + given.log_density + 0 * given.margin
    probability = term_probabilities(rows, log_terms)

    smaller_tail = special.ndtr(-abs(sigmas))
    likely_fails = given.margin < 0
    passing = sum_terms(rows, probability * np.where(likely_fails, smaller_tail, 1 - smaller_tail))
    failing = sum_terms(rows, probability * np.where(likely_fails, 1 - smaller_tail, smaller_tail))
    if passing.min() > _LEAST_CHANCE and failing.min() > _LEAST_CHANCE:
        return np.log(passing), np.log(failing), probability

    log_sum = log_sum_terms(rows, log_terms)
    log_passing = log_sum_terms(rows, log_terms + special.log_ndtr(sigmas)) - log_sum
    log_failing = log_sum_terms(rows, log_terms + special.log_ndtr(-sigmas)) - log_sum
    return log_passing, log_failing, probability
