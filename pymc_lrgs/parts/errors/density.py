"""The measurement errors in the likelihood, and in simulated measurements.

Two parameters may change a row's covariance M. With F = diag(error_scale),

    M  becomes  F M F + diag(x_scatter^2).

A caller that passes neither gets the errors as they were stated.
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
    """Give the (draw, factor) weights that interpolate linearly in log ``scale`` (draw, 1)."""
    xp = backend(scale)
    spacing = LOG_FACTORS[1] - LOG_FACTORS[0]
    log_scale = xp.log(scale).clip(LOG_FACTORS[0], LOG_FACTORS[-1])
    return xp.maximum(1 - abs(log_scale - LOG_FACTORS) / spacing, 0.0)


def _with_error_scale(rows: Rows, errors: RowErrors, scale: Array) -> RowErrors:
    """Multiply the errors by a (draw, d) ``scale``.

    Under ``log=`` that changes the likelihood's shape. The changes in each row's weight, centre
    and width are then interpolated among those that were fitted at ``LOG_FACTORS``.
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
    """Draw (n, d) errors of covariance ``cov``, given any measurements that are ``settled``.

    Those may have a further error, which is what their covariance C has beyond the table's. By
    Matheron's rule, a draw e from the prior becomes

        e + cov C^-1 (settled - truth - e - further error).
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
    """Turn (n, d) standard normal deviates into measurements, through each variable's form."""
    raw = table.raw
    assert raw is not None
    true_values = table.in_table_units(truth)
    measured = np.column_stack(
        [form.simulate(true_values[:, j], deviates[:, j]) for j, form in enumerate(raw.forms)]
    )
    if not raw.samples:
        return measured
    # What is observed is the draws' median. Only if that has no logarithm does the normal
    # approximation's centre, which is shifted from it, stand in.
    has_median = ~raw.log | (raw.values > 0)
    medians = np.where(has_median, table.in_fit_units(raw.values), table.values)
    from_draws = table.in_table_units(truth + medians - raw.samples.draw(rng))
    return np.where(raw.samples.covered, from_draws, measured)


class ErrorsDensity(Density):
    def rows(self, censoring: Censoring | None) -> Rows:
        if censoring is None:
            return measured_rows(self.spec)
        return censored_rows(self.spec, censoring)

    def row_errors(self, rows: Rows, errors: RowErrors, parameters: Parameters) -> RowErrors:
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
        table = self.spec.table
        raw = table.raw
        cov = table.cov
        if raw and raw.x_scatter.any():
            # The table's covariance includes this scatter, but it acts before the errors do.
            cov = cov - np.diag(raw.x_scatter**2) * ~table.missing[:, None]
            x_scatter = np.zeros(len(table.names))
            x_scatter[: table.p] = parameters.get("x_scatter", raw.x_scatter[None, : table.p])[0]
            truth = truth + rng.normal(0, x_scatter, truth.shape)

        errors = _draw_normal_errors(rng, table, cov, truth, settled)
        errors = errors * parameters.get("error_scale", 1.0)
        if raw is None:
            return truth + errors
        # A form's deviate is that of the true value from the measurement.
        return _measure_by_forms(rng, table, truth, deviates=-errors / scales_of(cov))
