"""The terms of a point's likelihood, each of which is a normal density.

They run over the point's rows, over components (of the population, or the nodes of a quadrature),
and over scatter components. In each of them

    residual = loading (x - x_mean) + (0, scatter) + errors,
    y = y_mean + slope (x - x_mean) + scatter,

where x and y are the true values, and x - x_mean, the scatter and the errors are independent
normals of mean zero. Their covariances are ``x_cov``, ``scatter_cov`` and ``error_cov``.

The *residual* is the d measurements less their mean in that term. The *loading* is the (d, p)
matrix by which the true covariates enter the residual. For a line with slopes B it is I stacked
above B. A caller may first subtract B times some measured covariates from the measured y, which
leaves the density as it is. The residual, the loading and ``error_cov`` then follow that change.

Arrays are in standard units. Their axes of variables come first, and their last four axes are
(draw, component, scatter component, row).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_lrgs.likelihood.algebra import backend, log_sum_exp
from pymc_lrgs.likelihood.gaussian import Conditioned, product
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.matrices import Array


def after_zeros(a: Array, zeros: int, size: int) -> Array:
    """Put zeros before the ``size`` entries of the first axis, as covariates precede responses."""
    if not zeros:
        return a
    index = np.arange(-zeros, size)
    is_entry = np.expand_dims(index >= 0, tuple(range(1, a.ndim)))
    return a[index.clip(0)] * is_entry


class Terms(NamedTuple):
    """The symbols of the equations above, for all terms at once."""

    log_weight: Array  # of the component and the scatter component
    residual: Array
    error_cov: Array
    x_mean: Array = None
    y_mean: Array = None
    scatter_cov: Array = None  # of the responses, which are the last variables
    x_cov: Array = None  # None if the term fixes the true covariates
    loading: Array = None
    slope: Array = None
    # Marks measurements that have no density of their own, such as x under a flat population.
    unscored: np.ndarray | bool = False

    def residual_cov(self, p: int, m: int) -> Array:
        """Give error_cov + diag(0, scatter_cov) + loading x_cov loading'.

        The residuals are those of p covariates and m responses.
        """
        cov = self.error_cov
        if self.scatter_cov is not None:
            with_zero_rows = after_zeros(self.scatter_cov, p, m)
            cov = cov + after_zeros(with_zero_rows.swapaxes(0, 1), p, m)
        if self.x_cov is not None:
            loaded = product(self.loading, self.x_cov, p)
            cov = cov + product(loaded, self.loading.swapaxes(0, 1), p)
        return cov


def sum_terms(rows: Rows, by_term: Array) -> Array:
    """Add up a (draw, component, scatter component, row) array over each point's terms."""
    return rows.sum_by_point(by_term.sum(axis=(1, 2)))


def log_sum_terms(rows: Rows, log_terms: Array) -> Array:
    """Do `sum_terms` in log space."""
    by_row = log_sum_exp(log_sum_exp(log_terms, 2), 1)
    return rows.sum_by_point(by_row, log=True)


def term_probabilities(rows: Rows, log_terms: Array) -> Array:
    """Divide each term by the sum of its point's terms."""
    log_sums = rows.by_row(log_sum_terms(rows, log_terms))
    return backend(log_terms).exp(log_terms - log_sums[:, None, None])


@dataclass(frozen=True, eq=False)
class ScoredTerms:
    """Terms that have been conditioned on their rows' detections."""

    rows: Rows
    terms: Terms
    cov: Array  # of the residuals
    log_weight: Array  # with the row's weight, and the Jacobian from standard units
    given: Conditioned  # its likelihood is p(detections) P(the limit holds | detections)

    @property
    def log_terms(self) -> Array:
        """The logarithm of each term's part in its point's likelihood."""
        return self.log_weight + self.given.log_likelihood
