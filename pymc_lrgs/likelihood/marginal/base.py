"""What every marginal likelihood shares: a point's density is a weighted sum of normal densities.

A subclass says what the terms of that sum are; see ``terms``. This file puts the rows' measurements
in standard units for it, and scores the terms. Parameters have a leading axis of draws.

To *score* a term is to evaluate it at its row's measurements:

    term = (row's weight) (weight of the component and the scatter component)
           * N(the detections) * P(the measurement is beyond its limit | the detections).

The last factor is 1 if the row has no limit. Under a curve, the components are quadrature nodes.

`Additions` holds what the random effects do to each point. Two of its fields act here:

    measurement = (true value + shift) * gain + error,      gain = exp(log_gain).

A *gap* is a missing value. An array has its *variables first* if those axes precede the four axes
(draw, component, scatter component, row). ``from_rows(a, k)`` puts a (draw, row, ...) array with k
axes of variables in that order.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_lrgs.inputs.table import indices_among
from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.likelihood.density import Densities
from pymc_lrgs.likelihood.gaussian import Conditioned, condition, from_rows
from pymc_lrgs.likelihood.marginal.limits import log_tail_chances, with_all_limits
from pymc_lrgs.likelihood.marginal.terms import (
    ScoredTerms,
    Terms,
    log_sum_terms,
    sum_terms,
    term_probabilities,
)
from pymc_lrgs.likelihood.marginal.truth import Truth, draw_truth
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.matrices import Array, outer

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec


class Measurements(NamedTuple):
    """The rows' measurements of their true values, in standard units with variables first."""

    values: Array  # zero in gaps, before any shift
    cov: Array
    log_factor: Array = None  # (draw, row): on the weights, from a part that changes the errors


class Marginal(ABC):
    """The likelihood of some rows under a model, before the parts' factors.

    The parameters ``measured`` and ``error_cov``, if present, replace those of the rows. Make one
    with `marginal_of`.
    """

    nodes_per_row = 1

    def __init__(self, spec: Spec, rows: Rows) -> None:
        self.rows = rows
        self.table = rows.table
        self.relation = spec.relation
        self.scaling = spec.scaling
        self.densities = Densities(spec)
        # The model's variables that the rows hold: all of them, or the responses alone.
        self.columns = slice(self.scaling.p - self.table.p, None)
        self.further_limits = self.table.further_limits[rows.first[:-1]]  # (n, variable)

    @property
    def size(self) -> int:
        """The number of rows or nodes at which one draw is evaluated, by which work is rationed."""
        return self.table.n * self.nodes_per_row

    @property
    def numbers_per_draw(self) -> int:
        """The size of one draw's largest arrays, which have a (d, d) covariance for each term."""
        return self.size * len(self.table.names) ** 2

    @abstractmethod
    def terms(self, parameters: Parameters, measured: Measurements, additions: Additions) -> Terms:
        """Give the normal terms of each row."""

    def additions(self, parameters: Parameters) -> Additions:
        """Give what is added to each row's point, as (draw, row, ...)."""
        return self.densities.additions(parameters, self.rows.point)

    def inverse_gain(self, additions: Additions) -> Array:
        """Give one over the (draw, row, variable) gains, which must exist."""
        return backend(additions.log_gain).exp(-additions.log_gain[..., self.columns])

    def _standard_values(
        self, values: Array, additions: Additions, parameters: Parameters
    ) -> Array:
        """Give (value / gain - centre - shift) / scale.

        A further limit is replaced by the measurement behind it, which lies its depth beyond. That
        is limit - depth for an upper limit, and limit + depth for a lower one. The depths are in
        standard units.
        """
        table = self.table
        if table.missing.any():
            values = backend(values).where(table.missing, 0.0, values)
        if additions.log_gain is not None:
            values = values * self.inverse_gain(additions)
        values = values - np.where(table.missing, 0.0, self.scaling.center[self.columns])
        if additions.shift is not None:
            values = values - additions.shift[..., self.columns]
        values = values / self.scaling.scale[self.columns]
        if self.further_limits.any():
            depths = parameters["limit_depth"][:, indices_among(self.further_limits)]
            values = values - self.rows.by_row(depths) * table.limits * table.further_limits
        return from_rows(values, 1)

    def _standard_cov(self, cov: Array, additions: Additions) -> Array:
        """Give the covariance of the errors of `_standard_values`."""
        if additions.log_gain is not None:
            cov = cov * outer(self.inverse_gain(additions))
        return from_rows(cov / outer(self.scaling.scale[self.columns]), 2)

    def measurements(self, parameters: Parameters, additions: Additions) -> Measurements:
        """Give the rows' values and errors, after the parts' parameters have acted on them."""
        errors = self.densities.row_errors(self.rows, parameters)
        return Measurements(
            values=self._standard_values(errors.values, additions, parameters),
            cov=self._standard_cov(errors.cov, additions),
            log_factor=errors.log_factor,
        )

    def with_row_weights(
        self, log_weight: Array, measured: Measurements, additions: Additions, scored: np.ndarray
    ) -> Array:
        """Add to the terms' log weights those of their rows, and the Jacobian to fit units.

        ``scored`` (row, variable) marks the measurements that have a density of their own.
        """
        # A detection's density has the Jacobian 1 / (scale * gain). A limit's chance has none.
        has_unit = scored & self.table.detected
        log_scale = has_unit @ np.log(self.scaling.scale[self.columns])
        log_weight = log_weight + (self.rows.log_weight - log_scale)
        if additions.log_gain is not None:
            log_gain = (additions.log_gain[..., self.columns] * has_unit).sum(axis=-1)
            log_weight = log_weight - log_gain[:, None, None]
        if measured.log_factor is not None:
            log_weight = log_weight + measured.log_factor[:, None, None]
        return log_weight

    def _score(self, parameters: Parameters) -> ScoredTerms:
        """Find the terms, and condition each on its row's detections."""
        table = self.table
        additions = self.additions(parameters)
        measured = self.measurements(parameters, additions)
        terms = self.terms(parameters, measured, additions)

        # A further limit counts as seen here, at its depth. ``terms.unscored`` marks measurements
        # that have no density of their own. ``side`` is +1 at the upper limit that is integrated
        # out, -1 at such a lower limit, and else 0.
        scored = ~(table.missing | terms.unscored)
        side = np.where(scored & ~table.further_limits, table.limits, 0)
        cov = terms.residual_cov(table.p, table.m)
        given = condition(terms.residual, cov, seen=(scored & (side == 0)).T, side=side.T)
        log_weight = self.with_row_weights(terms.log_weight, measured, additions, scored)
        return ScoredTerms(self.rows, terms, cov, log_weight, given)

    def log_terms(self, parameters: Parameters) -> Array:
        """Give the terms' logarithms, as (draw, component, scatter component, row)."""
        return self._score(parameters).log_terms

    def log_likelihood(self, parameters: Parameters) -> Array:
        """Give each point's log likelihood, as (draw, n)."""
        return log_sum_terms(self.rows, self.log_terms(parameters))

    def probabilities(self, parameters: Parameters) -> Array:
        """Give each term's posterior probability among those of its point."""
        return term_probabilities(self.rows, self.log_terms(parameters))

    def by_point(self, by_term: Array) -> Array:
        """Add up a (draw, component, scatter component, row) array over each point's terms."""
        return sum_terms(self.rows, by_term)

    def sums_for_error(self, parameters: Parameters) -> tuple[Array, Array] | None:
        """Give the two sums that estimate a quadrature's error, or None if there is none."""
        return None

    def over_all_limits(self, parameters: Parameters) -> Array:
        """Give `log_likelihood` with the depths beyond further limits integrated out."""
        at_the_limits = {"limit_depth": np.zeros((1, self.further_limits.sum()))}
        scored = self._score({**parameters, **at_the_limits})
        log_likelihood = with_all_limits(scored)
        return log_sum_terms(self.rows, scored.log_weight + log_likelihood)

    def tails(self, parameters: Parameters) -> np.ndarray:
        """Compare each point's limit with the measurement that its detections predict.

        The result is (3, draw, n): the log chances of passing and of failing the limit, and a
        typical variance of that measurement in standard units. To *pass* is to lie on the side
        that the limit states, which is below an upper limit.
        """
        scored = self._score(parameters)
        log_passing, log_failing, probability = log_tail_chances(scored)
        variance = self._typical_variance(probability, scored.given)
        return np.array([log_passing, log_failing, variance])

    def _typical_variance(self, probability: np.ndarray, given: Conditioned) -> np.ndarray:
        """Give the harmonic mean of the terms' variances, which a rare wide term cannot set."""
        return 1 / self.by_point(probability / given.variance)

    def draw_truth(self, rng: np.random.Generator, parameters: Parameters) -> Truth:
        """Draw each point's true values given its measurements, once for each draw."""
        n_draws = max(len(value) for value in parameters.values())
        return draw_truth(rng, self._score(parameters), self.scaling, n_draws)
