"""Simulate measurements of known true values, given what is already settled about them.

In fit units, a point's measurements lie at the *distance*

    u = error + scatter + further error,
    Cov(u) = F M F + diag(x_scatter^2) + diag(probit width^2),

from its true values. M is the errors' covariance, and F = diag(error_scale). The further error is
that of a limit with a probit width. A kept detection fixes its entry of u, and a limit bounds its
entry. Those entries are the *settled* ones.

1. Draw the three terms from their priors, which gives u*.
2. Draw each entry of u that is bounded, from its truncated normal given the other settled ones.
3. Correct the terms by Matheron's rule, with u standing for its settled entries:
   error = error* + Cov(error, u) Cov(u)^-1 (u - u*), and likewise for the scatter.

An error that is not normal is a normal one that has been passed through its variable's form: a
Gaussian copula. Its distance is then that of the normal error at the same quantile. That is exact
unless the same value also has a scatter or a further error. Their sum is then taken to be normal.

Under ``TwoSided(center="peak")``, an error's z-score has a mean mu. With the correlation matrix R,
the likelihood is exp(-z' R^-1 z / 2), so that it peaks at the measured values. As a density of z it
gains the Jacobian exp(mu' z), and is N(R mu, R). Each form adds its own mu to its deviate, so the
deviates must have the mean (R - I) mu.

Arrays of values are (draw, n, d).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.density import Settled
from pymc_lrgs.likelihood.gaussian import draw_normal, solve_seen
from pymc_lrgs.matrices import outer, scales_of, standardised
from pymc_lrgs.parts.errors.counts import are_counts
from pymc_lrgs.parts.errors.forms import SmoothSides

# Several limits of one point, if their errors are correlated, are drawn by Gibbs sampling. With a
# correlation r, the start is forgotten as r^(2 sweeps) or faster, which is 0.002 for r = 0.9.
_SWEEPS = 30
# A normal deviate beyond this has a tail probability that underflows.
_MOST_SIGMAS = 37.0
# A variance that conditioning has cut to this share of itself is rounding error.
_NO_VARIANCE = 1e-12


class _Bounds(NamedTuple):
    """What is settled about the distances u."""

    distance: np.ndarray  # (draw, n, d): the value of u at each detection or limit, and else 0
    detected: np.ndarray  # (n, d)
    side: np.ndarray  # (n, d): +1 if u is below ``distance``, -1 if it is above, and else 0
    width: np.ndarray  # (draw or 1, n, d): the probit widths, in fit units


def _own_cov(table: Table) -> np.ndarray:
    """Give M, which is ``table.cov`` less the fixed or guessed ``x_scatter`` that it includes."""
    if table.raw is None:
        return table.cov
    return table.cov - np.diag(table.raw.x_scatter**2) * ~table.missing[:, None]


def _mean_errors(table: Table, own_cov: np.ndarray) -> np.ndarray:
    """Give the errors' (n, d) means in fit units, -sd (R - I) mu. Without correlations it is 0."""
    mu = np.zeros(table.values.shape)
    for j, form in enumerate(table.raw.forms if table.raw else ()):
        if isinstance(form, SmoothSides):
            mu[:, j] = np.where(form.one_sided, 0.0, form.mean_z)
    if not mu.any():
        return mu
    off_diagonal = np.where(np.eye(len(table.names)), 0.0, standardised(own_cov))
    return -scales_of(own_cov) * (off_diagonal @ mu[..., None])[..., 0]


def _scatter_sd(table: Table, parameters: Parameters) -> np.ndarray | None:
    """Give ``x_scatter`` as (draw or 1, 1, d), or None if no covariate has any."""
    if table.raw is None or not table.raw.x_scatter.any():
        return None
    x_scatter = parameters.get("x_scatter", table.raw.x_scatter[None, : table.p])
    return np.pad(x_scatter, ((0, 0), (0, table.m)))[:, None]


def _matters(table: Table, settled: Settled) -> bool:
    """Say whether what is settled tells anything of the measurements that are to be drawn."""
    kept = settled.kept
    if settled.censoring is not None or table.limits[kept].any():
        return True
    if table.raw and table.raw.samples:
        return bool(kept.any())
    return bool(table.cov[kept[:, :, None] & ~kept[:, None, :]].any())


def _bounds(table: Table, truth: np.ndarray, settled: Settled) -> _Bounds:
    """Turn the settled measurements into distances from the true values."""
    raw = table.raw
    kept = settled.kept
    distance = table.values - truth
    if raw is not None:
        true_values = table.in_table_units(truth)
        error_sd = np.sqrt(np.diagonal(_own_cov(table), axis1=1, axis2=2).clip(0))
    if raw is not None and not settled.approximate:
        for j in np.flatnonzero(kept.any(axis=0) & (raw.x_scatter == 0)).tolist():
            # A form's deviate has the sign of truth - measurement, opposite to the distance's.
            stated = raw.forms[j].boundary(raw.values[:, j], table.limits[:, j])
            values = np.where(kept[:, j], stated, true_values[..., j])
            deviate = raw.forms[j].probit_above(true_values[..., j], values)
            distance[..., j] = -error_sd[:, j] * deviate.clip(-_MOST_SIGMAS, _MOST_SIGMAS)
    distance = np.where(kept, distance, 0.0)
    side = np.where(kept, table.limits, 0)
    detected = kept & (side == 0)

    if settled.censoring is None:
        return _Bounds(distance, detected, side, width=np.zeros((1, *kept.shape)))
    (limit,) = settled.censoring.limits
    j = limit.variable
    side[:, j] = limit.side
    if raw is None:
        distance[..., j] = limit.value - truth[..., j]
        width = np.zeros((1, *kept.shape))
        width[..., j] = limit.probit_width
        return _Bounds(distance, detected, side, width)

    # The probit width is in table units, so its ratio to the error is taken in those.
    stated_sd = raw.forms[j].moved_to(true_values[..., j]).rough_sd
    width = np.zeros(truth.shape)
    width[..., j] = error_sd[:, j] * limit.probit_width / np.where(stated_sd, stated_sd, 1.0)
    widened = raw.forms[j].moved_to(limit.value).widened(limit.probit_width)
    deviate = widened.probit_above(true_values[..., j], limit.value)
    whole_sd = np.hypot(error_sd[:, j], width[..., j])
    distance[..., j] = -whole_sd * deviate.clip(-_MOST_SIGMAS, _MOST_SIGMAS)
    return _Bounds(distance, detected, side, width)


def _draw_beyond_limits(rng: np.random.Generator, bounds: _Bounds, cov: np.ndarray) -> np.ndarray:
    """Step 2: give u with each bounded entry drawn. ``cov`` is Cov(u), as (draw or 1, n, d, d).

    Given the other settled entries, entry j is N(mean, sd^2). Let s = side (bound - mean) / sd. By
    inversion, a draw is mean + side sd Phi^-1(U Phi(s)) for a uniform U, and -log U is exponential.
    """
    limited = bounds.side != 0
    distance = bounds.distance.copy()
    seen = bounds.detected.copy()
    pairs_of_limits = outer(limited) & ~np.eye(limited.shape[1], dtype=bool)
    is_correlated = ((cov[0] != 0).sum(axis=2) > 1)[pairs_of_limits.any(axis=2)].any()
    for _ in range(_SWEEPS if is_correlated else 1):
        for j in np.flatnonzero(limited.any(axis=0)):
            points = np.flatnonzero(limited[:, j])
            seen[points, j] = False
            with_j = cov[:, points, j]
            coefficients = solve_seen(cov[:, points], with_j, seen[points])
            mean = (coefficients * distance[:, points]).sum(axis=-1)
            variance = with_j[..., j] - (coefficients * with_j).sum(axis=-1)
            varies = variance > _NO_VARIANCE * with_j[..., j]
            sd = np.sqrt(np.where(varies, variance, 1.0))

            side = bounds.side[points, j]
            sigmas = side * (bounds.distance[:, points, j] - mean) / sd
            log_quantile = special.log_ndtr(sigmas) - rng.exponential(size=mean.shape)
            beyond = mean + side * sd * special.ndtri_exp(log_quantile)
            distance[:, points, j] = np.where(varies, beyond, mean)
            seen[points, j] = True
    return distance


def _through_forms(
    rng: np.random.Generator,
    table: Table,
    truth: np.ndarray,
    deviates: np.ndarray,
    kept: np.ndarray,
) -> np.ndarray:
    """Turn standard normal deviates into measurements, through each variable's form.

    A value that came as posterior draws has no form to simulate from. Its "measurement" is the
    median of its draws, and its error is taken to be independent of the true value. With t' drawn
    from its normalised likelihood, the new measurement is truth + (median - t'), in fit units. So
    for a value that is ``kept``, t' is the true value.
    """
    raw = table.raw
    assert raw is not None
    true_values = table.in_table_units(truth)
    measured = np.empty(truth.shape)
    # A missing value has no error bar, and so no deviate. But a count's noise is known even so.
    needs_deviate = table.missing & are_counts(table)
    if needs_deviate.any():
        deviates = np.where(needs_deviate, rng.normal(size=truth.shape), deviates)
    for j, form in enumerate(raw.forms):
        measured[..., j] = form.simulate(true_values[..., j], deviates[..., j])
    if not raw.samples:
        return measured
    # A median that has no logarithm is replaced by the centre of the normal approximation.
    has_median = ~raw.log | (raw.values > 0)
    medians = np.where(has_median, table.in_fit_units(raw.values), table.values)
    from_draws = table.in_table_units(truth + medians - raw.samples.draw(rng, truth, kept))
    return np.where(raw.samples.covered, from_draws, measured)


def measure(
    rng: np.random.Generator,
    table: Table,
    truth: np.ndarray,
    settled: Settled,
    parameters: Parameters,
) -> np.ndarray:
    """Draw (draw, n, d) measurements in table units, from true values in fit units."""
    d = len(table.names)
    own_cov = _own_cov(table)
    is_conditional = _matters(table, settled)
    # Otherwise the errors of a variable that keeps all its measurements would go unused.
    needed = np.flatnonzero(~settled.kept.all(axis=0) | is_conditional)
    errors = np.zeros_like(truth)
    errors[..., needed] = draw_normal(rng, own_cov[:, needed[:, None], needed], truth.shape[:2])
    error_cov = own_cov[None]
    if "error_scale" in parameters:
        scale = parameters["error_scale"][:, None, :d]
        errors = errors * scale
        error_cov = error_cov * outer(scale)
    scatter_sd = _scatter_sd(table, parameters)
    scatter = 0.0 if scatter_sd is None else rng.normal(0, scatter_sd, truth.shape)

    mean_errors = _mean_errors(table, own_cov)  # until the end, ``errors`` are about this mean
    if is_conditional:
        bounds = _bounds(table, truth, settled)
        is_settled = bounds.detected | (bounds.side != 0)
        bounds = bounds._replace(distance=bounds.distance - np.where(is_settled, mean_errors, 0.0))
        further = rng.normal(0, bounds.width, truth.shape) if bounds.width.any() else 0.0
        scatter_variance = 0.0 if scatter_sd is None else scatter_sd**2
        cov = error_cov + (scatter_variance + bounds.width**2)[..., None] * np.eye(d)
        unexplained = _draw_beyond_limits(rng, bounds, cov) - errors - scatter - further
        pull = solve_seen(cov, unexplained, is_settled)
        errors = errors + sum(error_cov[..., j] * pull[..., j, None] for j in range(d))
        scatter = scatter + scatter_variance * pull

    if table.raw is None:
        return truth + errors
    deviates = -(errors + mean_errors) / scales_of(own_cov)
    # The scatter acts before the errors do.
    return _through_forms(rng, table, truth + scatter, deviates, settled.kept)
