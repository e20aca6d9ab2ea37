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
from pymc_lrgs.likelihood.density import Density, RowErrors
from pymc_lrgs.likelihood.gaussian import draw_normal, solve_seen
from pymc_lrgs.likelihood.rows import Censoring, Rows
from pymc_lrgs.matrices import Array, outer, scales_of
from pymc_lrgs.parts.errors.forms.scaled_normal import LOG_FACTORS
from pymc_lrgs.parts.errors.rows import censored_rows, measured_rows


def _interpolation_weights(scale: Array) -> Array:
    """Give the (draw, grid) weights that interpolate linearly in log ``scale`` (draw, 1).

    ``LOG_FACTORS`` is an even grid of log scales. Beyond it, the nearer end is used.
    """
    xp = backend(scale)
    spacing = LOG_FACTORS[1] - LOG_FACTORS[0]
    log_scale = xp.log(scale).clip(LOG_FACTORS[0], LOG_FACTORS[-1])
    return xp.maximum(1 - abs(log_scale - LOG_FACTORS) / spacing, 0.0)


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


def _draw_normal_errors(
    rng: np.random.Generator,
    table: Table,
    cov: np.ndarray,
    truth: np.ndarray,
    settled: Table | None,
) -> np.ndarray:
    """Draw (n, d) errors of covariance ``cov``, conditional on any ``settled`` measurements.

    ``settled`` has the measurements that the caller has already drawn, with the rest missing. They
    are truth + error + a further independent error, whose covariance is C - ``table.cov``, where C
    is ``settled.cov``. By Matheron's rule, unconditional draws of the two errors give the
    conditional draw

        error + cov C^-1 (settled - truth - error - further error).
    """
    errors = draw_normal(rng, cov, (table.n,))
    if settled is None:
        return errors
    seen = ~settled.missing
    further = draw_normal(rng, settled.cov - table.only(seen).cov, (table.n,))
    pull = solve_seen(settled.cov, settled.values - truth - errors - further, seen)
    return errors + (cov @ pull[..., None])[..., 0]


def _measure_by_forms(
    rng: np.random.Generator, table: Table, truth: np.ndarray, deviates: np.ndarray
) -> np.ndarray:
    """Turn (n, d) standard normal deviates into measurements, through each variable's form.

    A value that came as posterior draws has no form to simulate from. Its "measurement" is the
    median of its draws, and its error is taken to be independent of the true value. With t' drawn
    from its normalised likelihood, the new measurement is truth + (median - t'), in fit units.
    """
    raw = table.raw
    assert raw is not None
    true_values = table.in_table_units(truth)
    measured = np.column_stack(
        [form.simulate(true_values[:, j], deviates[:, j]) for j, form in enumerate(raw.forms)]
    )
    if not raw.samples:
        return measured
    # A median that has no logarithm is replaced by the centre of the normal approximation.
    has_median = ~raw.log | (raw.values > 0)
    medians = np.where(has_median, table.in_fit_units(raw.values), table.values)
    from_draws = table.in_table_units(truth + medians - raw.samples.draw(rng))
    return np.where(raw.samples.covered, from_draws, measured)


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
        self,
        rng: np.random.Generator,
        truth: np.ndarray,
        settled: Table | None,
        parameters: Parameters,
    ) -> np.ndarray:
        """Draw (n, d) measurements in table units, from true values in fit units.

        ``parameters`` holds one draw. ``settled`` has any measurements that are drawn already.
        Errors that are not normal come from correlated normal ones, which are standardised and
        passed through each variable's form: a Gaussian copula.
        """
        table = self.spec.table
        raw = table.raw
        cov = table.cov
        if raw and raw.x_scatter.any():
            # ``table.cov`` includes ``raw.x_scatter``, the (d,) fixed or guessed scatter. Take that
            # out, and add the scatter to the true values, since it acts before the errors do.
            cov = cov - np.diag(raw.x_scatter**2) * ~table.missing[:, None]
            x_scatter = np.zeros(len(table.names))
            x_scatter[: table.p] = parameters.get("x_scatter", raw.x_scatter[None, : table.p])[0]
            truth = truth + rng.normal(0, x_scatter, truth.shape)

        errors = _draw_normal_errors(rng, table, cov, truth, settled)
        errors = errors * parameters.get("error_scale", 1.0)
        if raw is None:
            return truth + errors
        # A form's deviate has the sign of truth - measurement, which is opposite to the error's.
        return _measure_by_forms(rng, table, truth, deviates=-errors / scales_of(cov))
