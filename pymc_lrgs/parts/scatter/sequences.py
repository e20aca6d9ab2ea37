"""Fit K parallel lines by EM, as starts for a scatter that is a mixture.

Point i has the residual r_ij from the common line in response j, and its errors add the variance
e_ij to that. With the components' weights w_k, offsets o_kj and variances c_kj,

    p(r_i) = sum over k of w_k prod over j of N(r_ij | o_kj, c_kj + e_ij).

This leaves out limits, the priors and the rest of the model. It only proposes modes, which a
sampler then weighs. EM begins from the least-squares line and from the lines of robust.py, each of
which tends to follow one sequence. It works in that file's robust units.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.graph.starting import Start
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.scatter.robust import RobustTable, starting_lines
from pymc_lrgs.parts.scatter.robust_em import TINY, Points, least_squares, weighted_mean
from pymc_lrgs.parts.scatter.shape import Mixture
from pymc_lrgs.spec import Spec

_ROBUST_LINES = 3  # from which EM begins, beside the least-squares line
_EM_STEPS = 40
_POINTS_PER_COMPONENT = 3  # beyond the coefficients: with fewer, EM has nothing to find
# Each variance is shrunk towards the components' mean variance as if by so many points, so that no
# component collapses onto one point.
_PRIOR_POINTS = 1.0
_LEAST_VARIANCE = 0.05  # of c / e. The errors would hide a smaller c. The value is a convention
_LEAST_RELATIVE_VARIANCE = 1e-8  # of c to that of all residuals, for exact and rounded values
# A fit whose log likelihood is within this of the best may hold more of the posterior than it.
_RIVAL_LOG_LIKELIHOOD = 10.0
_MOST_FITS = 3
# Two fits are one mode if their mean squared difference in the components' heights is below this
# many of the components' variances. The value is a convention.
_SAME_HEIGHTS = 0.5


class Sequences(NamedTuple):
    """A line and a mixture about it whose mean is zero, in fit units."""

    intercept: np.ndarray  # (m,)
    slope: np.ndarray  # (m, p)
    mixture: Mixture

    @property
    def scatter_cov(self) -> np.ndarray:
        weight, offset, cov = self.mixture
        return np.tensordot(weight, cov + outer(offset), axes=1)


class _Fit(NamedTuple):
    """Where EM ended, in robust units. The components are in order of their first offset."""

    coefficients: np.ndarray  # (m, coefficient)
    weight: np.ndarray  # (K,)
    offset: np.ndarray  # (K, m, 1)
    variance: np.ndarray  # (K, m, 1): c
    log_likelihood: float


def find_sequences(spec: Spec, start: Start) -> list[Sequences]:
    """Give the distinct fits, best first. There is always one, if only about the ``start``."""
    table = spec.table
    count = spec.scatter.n_components
    robust = RobustTable.of(table, intercept=True)
    points = robust.sample
    if (points.usable.sum(axis=1) < table.p + _POINTS_PER_COMPONENT * count).any():
        return [_overlapping(start, spec.scaling.x_center, count)]

    lines = starting_lines(points).coefficients[: 1 + _ROBUST_LINES]
    fits = [
        _run_em(points, line, chance)
        for line in lines
        for chance in _first_divisions(points, line, count)
    ]
    fits.sort(key=lambda fit: -fit.log_likelihood)
    kept: list[_Fit] = []
    for fit in fits:
        is_rival = fit.log_likelihood >= fits[0].log_likelihood - _RIVAL_LOG_LIKELIHOOD
        if is_rival and not any(_are_one_mode(points, fit, other) for other in kept):
            kept.append(fit)

    y_unit = robust.unit[table.p :]
    found = []
    for fit in kept[:_MOST_FITS]:
        intercept, slope = robust.in_fit_units(fit.coefficients)
        cov = fit.variance * np.eye(table.m) * outer(y_unit)
        mixture = Mixture(fit.weight, fit.offset[..., 0] * y_unit, cov)
        found.append(Sequences(intercept, slope, mixture))
    return found


def _overlapping(start: Start, x_center: np.ndarray, count: int) -> Sequences:
    """Keep the start's line, with equal components that are spread over one of their widths."""
    deviation = np.sqrt(np.diag(start.scatter_cov))
    offset = np.outer(np.linspace(-0.5, 0.5, count), deviation)
    cov = np.repeat(start.scatter_cov[None], count, axis=0)
    mixture = Mixture(np.full(count, 1 / count), offset, cov)
    return Sequences(start.y_at_center - start.slope @ x_center, start.slope, mixture)


def _first_divisions(points: Points, line: np.ndarray, count: int) -> list[np.ndarray]:
    """Divide the points by each response's residuals, as (K, n) arrays of 0 and 1.

    Intervals with equal numbers of points suit sequences of like weight. Intervals of equal length
    suit a sequence with few points.
    """
    divisions = []
    for residual, usable in zip(points.y - line @ points.design.T, points.usable, strict=True):
        seen = residual[usable]
        by_number = np.quantile(seen, np.linspace(0, 1, count + 1))
        by_length = np.linspace(seen.min(), seen.max(), count + 1)
        for edges in (by_number, by_length):
            component = np.searchsorted(edges[1:-1], residual)
            divisions.append(np.eye(count)[:, component] * usable)
    return divisions


def _run_em(points: Points, coefficients: np.ndarray, chance: np.ndarray) -> _Fit:
    """Run EM from a line, and from each point's (K, n) chance q of being in each component.

    With the precisions v = q / (c + e), and with <.> for a mean over points that is weighted by q,

        o <- sum v r / sum v,    c <- <(r - o)^2 - e>,    w <- (sum q + 1) / (n + K).

    The line is then refitted to y less each point's expected offset, with the weights sum_k v.
    """
    usable = points.usable
    residual = points.y - coefficients @ points.design.T  # (m, n)
    variance = np.var(residual, axis=-1, where=usable, keepdims=True) + TINY
    least = _LEAST_RELATIVE_VARIANCE * variance
    for _ in range(_EM_STEPS):
        errors = points.y_variance + coefficients**2 @ points.design_variance.T
        share = chance[:, None] * usable + TINY  # (K, m, n)
        precision = share / (variance + errors)
        offset = weighted_mean(residual, precision)

        # The variances are fitted with weights that favour precise points, as in Fisher scoring.
        scoring = precision / (variance + errors)
        squares = (residual - offset) ** 2
        excess = weighted_mean(squares - errors, scoring)
        typical_error = weighted_mean(errors, scoring)
        variance = np.maximum(excess, _LEAST_VARIANCE * typical_error + least)
        members = share.sum(axis=-1, keepdims=True)
        pooled = np.average(variance, axis=0, weights=members)
        variance = (members * variance + _PRIOR_POINTS * pooled) / (members + _PRIOR_POINTS)
        weight = (chance.sum(axis=1) + 1) / (chance.sum() + len(chance))

        total = variance + errors
        deviance = np.where(usable, squares / total + np.log(total), 0.0).sum(axis=1)
        log_terms = np.log(weight)[:, None] - deviance / 2
        chance = special.softmax(log_terms, axis=0)

        precision = (chance[:, None] * usable + TINY) / total
        expected_offset = (precision * offset).sum(axis=0) / precision.sum(axis=0)
        shifted = points.with_responses(points.y - expected_offset)
        coefficients = least_squares(shifted, precision.sum(axis=0) * usable)
        residual = points.y - coefficients @ points.design.T

    mean_offset = np.tensordot(weight, offset, axes=1)  # (m, 1), which joins the intercept
    coefficients[:, :1] += mean_offset
    order = np.argsort(offset[:, 0, 0])
    return _Fit(
        coefficients=coefficients,
        weight=weight[order],
        offset=(offset - mean_offset)[order],
        variance=variance[order],
        log_likelihood=special.logsumexp(log_terms, axis=0).sum(),
    )


def _are_one_mode(points: Points, first: _Fit, second: _Fit) -> bool:
    """Compare the heights of the two fits' components, at the points' covariates."""
    line_difference = (first.coefficients - second.coefficients) @ points.design.T
    difference = line_difference + first.offset - second.offset  # (K, m, n)
    errors = np.median(points.y_variance, axis=1, keepdims=True)
    variance = (first.variance + second.variance) / 2 + errors
    return bool((difference**2 / variance).mean(axis=-1).max() < _SAME_HEIGHTS)
