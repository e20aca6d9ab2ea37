"""The measurement errors in the likelihood, and in simulated measurements.

A point's error likelihood is a weighted sum of normal terms, its rows. Two parameters may change a
row's covariance M. With F = diag(error_scale),

    M  becomes  F M F + diag(x_scatter^2).

A caller that passes neither gets the errors as the user gave them. For a variable under ``log=``,
``error_scale`` also changes the rows' weights and centres (see `_with_error_scale`).

``table.raw`` is None if all errors are normal in fit units. Otherwise it has the measurements in
table units, each variable's form of error, and any likelihoods that came from posterior draws.
``table.values`` and ``table.cov`` are then only a normal approximation.
"""

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.likelihood.density import Density, RowErrors, Settled
from pymc_lrgs.likelihood.rows import Censoring, Rows
from pymc_lrgs.matrices import Array, outer
from pymc_lrgs.parts.errors.forms.scaled_normal import LOG_FACTORS
from pymc_lrgs.parts.errors.measure import measure
from pymc_lrgs.parts.errors.rows import censored_rows, measured_rows


def _interpolation_weights(scale: Array) -> Array:
    """Give the (draw, grid) weights that interpolate by a cubic in log ``scale`` (draw, 1).

    ``LOG_FACTORS`` is an even grid of log scales. A node that is t steps away has Keys's (1981)

        weight = a^2 (a - 1) / 2 + b^2 (1 - 2 b),      a = max(2 - t, 0),  b = max(1 - t, 0).
    """
    xp = backend(scale)
    spacing = LOG_FACTORS[1] - LOG_FACTORS[0]
    log_scale = xp.log(scale).clip(LOG_FACTORS[1], LOG_FACTORS[-2])
    steps = abs(log_scale - LOG_FACTORS) / spacing
    a = xp.maximum(2 - steps, 0.0)
    b = xp.maximum(1 - steps, 0.0)
    return a * a * (a - 1) / 2 + b * b * (1 - 2 * b)


def _with_error_scale(rows: Rows, errors: RowErrors, scale: Array) -> RowErrors:
    """Multiply the errors by a (draw, d) ``scale``.

    Under ``log=`` that changes the likelihood's shape. For each such variable j,
    ``rows.by_scale[j]`` is a pair:

    - ``changes``, of shape (3, len(LOG_FACTORS), term). At each log scale of the grid, it has the
      changes in the log weights, centres and log widths of the variable's normal terms.
    - ``term``, of shape (row,), which says which of those terms each row uses.

    The changes are interpolated to ``scale``. The first is added to the row's log weight, in
    ``log_factor``, and the second to its value. The exponential of the third replaces scale_j in
    the diagonal of F, which the code calls ``factor``.
    """
    d = len(rows.table.names)
    factor = scale[:, None, :d]
    if not rows.by_scale:
        return errors._replace(cov=errors.cov * outer(factor))

    log_factor = np.zeros((1, 1))
    shift = 0.0
    for j, (changes, term) in rows.by_scale.items():
        weights = _interpolation_weights(scale[:, j, None])
        log_weight, centre, log_width = ((weights @ change)[:, term] for change in changes)
        is_j = np.eye(d)[j]
        log_factor = log_factor + log_weight
        shift = shift + centre[..., None] * is_j
        factor = factor * (1 - is_j) + backend(scale).exp(log_width)[..., None] * is_j
    return RowErrors(errors.values + shift, errors.cov * outer(factor), log_factor)


def _with_x_scatter(table: Table, errors: RowErrors, x_scatter: Array) -> RowErrors:
    """Add a (draw, p) scatter to the errors of the covariates that are not missing."""
    d = len(table.names)
    variances = (x_scatter[..., None] ** 2 * np.eye(table.p, d)).sum(axis=1)  # (draw, d)
    added = variances[:, None, None] * np.eye(d) * ~table.missing[:, None]
    return errors._replace(cov=errors.cov + added)


class ErrorsDensity(Density):
    """What the errors contribute to the likelihood, and to a simulation."""

    def rows(self, censoring: Censoring | None) -> Rows:
        """Give the rows of the table's points, or with ``censoring`` those of censored points."""
        if censoring is None:
            return measured_rows(self.spec)
        return censored_rows(self.spec, censoring)

    def row_errors(self, rows: Rows, errors: RowErrors, parameters: Parameters) -> RowErrors:
        """Apply ``error_scale`` and ``x_scatter`` to ``errors``, the rows' normal terms."""
        scale = parameters.get("error_scale")
        if scale is not None:
            errors = _with_error_scale(rows, errors, scale)
        x_scatter = parameters.get("x_scatter")
        if x_scatter is not None:
            errors = _with_x_scatter(rows.table, errors, x_scatter)
        return errors

    def measure(
        self, rng: np.random.Generator, truth: np.ndarray, settled: Settled, parameters: Parameters
    ) -> np.ndarray:
        """Draw (draw, n, d) measurements in table units, from true values in fit units."""
        return measure(rng, self.spec.table, truth, settled, parameters)
