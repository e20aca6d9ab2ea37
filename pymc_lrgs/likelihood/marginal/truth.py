"""Draw each point's true values given its measurements, in NumPy.

A point's likelihood is a sum of normal *terms*, one for each row, component (of the population, or
a quadrature's node) and scatter component. With x and y the true values in standard units, it has

    r = residual = loading (x - x_mean) + (0, scatter) + errors,
    y = y_mean + slope (x - x_mean) + scatter.

The residual is the row's values less their mean. x - x_mean, the scatter and the errors are
independent normals of mean zero, with the covariances ``x_cov``, ``scatter_cov`` and ``error_cov``.
``x_cov`` is None if the term fixes x. `Terms` holds these symbols, and ``scored.cov`` is Cov(r).

1. Draw one term of the point's likelihood, in proportion to its part in the sum.
2. If the point has a limit, draw the measurement behind it from a truncated normal.
3. Draw the term's normal variables given its residuals, by Matheron's rule. If u and r are jointly
   normal, and (u*, r*) is a draw from their prior, then a draw of u given r is

       u* + Cov(u, r) Cov(r)^-1 (r - r*).

   This needs no inverse of the errors' covariance, so it allows exact values.

An array *by term* has any axes of variables first, and then (draw, component, scatter component,
row). Point i has the rows from ``rows.first[i]`` up to ``rows.first[i + 1]``.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.gaussian import draw_normal, solve_seen
from pymc_lrgs.likelihood.marginal.terms import ScoredTerms, Terms, term_probabilities
from pymc_lrgs.matrices import Array


class Truth(NamedTuple):
    """One draw of each point's true values, and of the term that it came from."""

    values: np.ndarray  # (draw, n, d), in the units of the fit
    measured: np.ndarray  # (draw, n, variable): likewise, with the measurement behind a first limit
    component: np.ndarray  # (draw, n)
    scatter_component: np.ndarray  # (draw, n)


class _ChosenTerms:
    """Step 1: one term for each draw and point, as (draw, n) indices."""

    def __init__(self, rng: np.random.Generator, scored: ScoredTerms, n_draws: int) -> None:
        rows = scored.rows
        log_terms = scored.log_terms + np.zeros((n_draws, 1, 1, 1))
        # As (draw, row, component, scatter component), a point's terms are consecutive.
        probability = term_probabilities(rows, log_terms).transpose(0, 3, 1, 2)
        terms_per_row = probability[0, 0].size

        # Each point's terms add up to 1, so point i has the stretch from i to i + 1 of the
        # cumulative sum. Rounding could take it to a neighbour's term, which the clip prevents.
        cumulative = probability.reshape(n_draws, -1).cumsum(1)
        targets = np.arange(rows.n_points) + rng.random((n_draws, rows.n_points))
        chosen = np.array(list(map(np.searchsorted, cumulative, targets)))
        chosen = chosen.clip(terms_per_row * rows.first[:-1], terms_per_row * rows.first[1:] - 1)

        self.draw = np.arange(n_draws)[:, None]
        self.row, self.component, self.scatter_component = np.unravel_index(
            chosen, probability.shape[1:]
        )
        self._flat_index: dict[tuple[int, ...], Array] = {}

    def pick(self, by_term: Array) -> Array:
        """Take each point's term, as (draw, n, variables). They stay outermost in memory."""
        if np.ndim(by_term) < 4:  # it is not by term
            return by_term
        sizes = by_term.shape[-4:]
        if sizes not in self._flat_index:
            # To clip the indices broadcasts any axis of length 1.
            index = (self.draw, self.component, self.scatter_component, self.row)
            self._flat_index[sizes] = np.ravel_multi_index(index, sizes, mode="clip")
        flat = by_term.reshape(*by_term.shape[:-4], math.prod(sizes))
        return np.moveaxis(flat.take(self._flat_index[sizes], axis=-1), (-2, -1), (0, 1))


def _draw_beyond_limits(
    rng: np.random.Generator, scored: ScoredTerms, chosen: _ChosenTerms
) -> np.ndarray:
    """Step 2: draw each first limit less the measurement behind it, as (draw, n, variable).

    The *margin* is side (limit - measurement), where side is +1 for an upper limit and -1 for a
    lower one. Given the row's detections, the margin is N(s sigma, sigma^2), where s is ``sigmas``.
    The limit says that the margin is positive. By inversion, a draw of the margin is then
    sigma (s - Phi^-1(U Phi(s))) for a uniform U, and -log U is exponential.
    """
    given = scored.given
    if not given.limited.any():
        return np.zeros(1)
    sigmas = chosen.pick(given.sigmas)
    sigma = np.sqrt(chosen.pick(given.variance))
    deviate = special.ndtri_exp(special.log_ndtr(sigmas) - rng.exponential(size=chosen.row.shape))
    margin = sigma * (sigmas - deviate)
    table = scored.rows.table
    side = np.where(table.further_limits, 0, table.limits)
    return side[chosen.row] * margin[..., None]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> Array:
    """Multiply (..., i, j) by (..., j). On such short axes this is faster than ``@``."""
    return sum(matrices[..., j] * vectors[..., j, None] for j in range(vectors.shape[-1]))


def draw_truth(
    rng: np.random.Generator, scored: ScoredTerms, scaling: Standardization, n_draws: int
) -> Truth:
    """Draw each point's true values, once for each draw of the parameters."""
    table = scored.rows.table
    chosen = _ChosenTerms(rng, scored, n_draws)
    beyond = _draw_beyond_limits(rng, scored, chosen)
    term = Terms._make(chosen.pick(array) for array in scored.terms)
    shape = chosen.row.shape
    responses = np.s_[..., table.p :]

    # Step 3. Draw the errors, the scatter and x - x_mean from their priors, and find r - r*.
    # At a first limit, ``term.residual`` is the limit's own, so r = term.residual - beyond.
    unexplained = term.residual - beyond - draw_normal(rng, term.error_cov, shape)
    if term.scatter_cov is not None:
        scatter = draw_normal(rng, term.scatter_cov, shape)
        unexplained[responses] -= scatter
    if term.x_cov is not None:
        x_deviation = draw_normal(rng, term.x_cov, shape)
        unexplained -= _times(term.loading, x_deviation)
    seen = ~table.missing.T[:, chosen.row].transpose(1, 2, 0)
    pull = solve_seen(chosen.pick(scored.cov), unexplained, seen)  # Cov(r)^-1 (r - r*)

    # Cov(scatter, r) = (0, scatter_cov), and Cov(x, r) = x_cov loading'.
    x = term.x_mean
    y = term.y_mean
    if term.scatter_cov is not None:
        y = y + scatter + _times(term.scatter_cov, pull[responses])
    if term.x_cov is not None:
        x_deviation += _times(term.x_cov, _times(term.loading.swapaxes(-1, -2), pull))
        x = x + x_deviation
        y = y + _times(term.slope, x_deviation)

    # The rows hold either all the model's variables, or the responses alone (table.p = 0).
    scale_of_rows = scaling.scale[scaling.p - table.p :]
    return Truth(
        values=scaling.center + scaling.scale * np.dstack([x, y]),
        measured=table.values[chosen.row] - beyond * scale_of_rows,
        component=chosen.component,
        scatter_component=chosen.scatter_component,
    )
