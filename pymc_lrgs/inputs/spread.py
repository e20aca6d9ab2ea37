"""Estimate where one variable's values lie, and how widely, allowing for errors and limits.

The true values are taken to be N(mu, s^2), so a measurement v_i with error e_i has the standard
deviation sigma_i = sqrt(s^2 + e_i^2). With z_i = (v_i - mu) / sigma_i, its log likelihood is

    -z_i^2 / 2 - log sigma_i    for a detection,
    log Phi(side_i z_i)         for a limit; side is +1 for an upper one and -1 for a lower.

This is a censored normal (Tobit) model. Its maximum sets the standard units, so it need only be
rough, and the counts below are conventions that keep it quick.
"""

import numpy as np
from scipy import special

from pymc_lrgs.inputs.table import Table, evenly

_MOST_VALUES = 2000  # of the detections, and of the limits on each side
# Every error is raised to at least the 5th smallest error of a detection. Otherwise a few very
# precise values that happened to agree would make the spread seem tiny.
_ERROR_FLOOR_RANK = 5
_NEGLIGIBLE_ERROR = 1e-4  # of the values' spread, whose square it changes by 1e-8
_NEWTON_STEPS = 8  # the log likelihood is concave in mu, so few are needed
# The first grid of log(s / range of the values), in steps of 1. exp(-36) is the rounding of a
# double. Limits can make s exceed the range.
_LOG_SPREADS = np.linspace(-36, 4, 41)
_GRIDS = 3  # each is 6 times finer than the last, so s is found to about 3%
_FINER_GRID = np.linspace(-1, 1, 13)  # about the best s, in steps of the grid before


def _profile(
    spreads: np.ndarray, values: np.ndarray, errors: np.ndarray, side: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the likeliest mu for each s, and its log likelihood. Value i counts ``count[i]`` times.

    ``spreads`` holds the trial values of s, and the other arguments have an entry for each value.
    Newton's method starts from the weighted mean of the detections. With t = side z and the
    hazard h = phi(t) / Phi(t), a limit adds -side h / sigma to the gradient in mu, and
    h (t + h) / sigma^2 to minus the second derivative.
    """
    sigma = np.hypot(spreads[:, None], errors)  # (spread, value)
    is_limit = side != 0
    weight = np.where(is_limit, 0.0, count) / sigma**2
    mean = (weight * values).sum(axis=1) / weight.sum(axis=1)
    if is_limit.any():
        for _ in range(_NEWTON_STEPS):
            t = side[is_limit] * (values[is_limit] - mean[:, None]) / sigma[:, is_limit]
            hazard = np.sqrt(2 / np.pi) / special.erfcx(-t / np.sqrt(2))
            gradient = (weight * (values - mean[:, None])).sum(axis=1)
            gradient -= (hazard * (count * side / sigma)[:, is_limit]).sum(axis=1)
            # h (t + h) lies in (0, 1), but for rounding.
            limit_weight = (hazard * (t + hazard)).clip(0, 1) * (count / sigma**2)[:, is_limit]
            curvature = weight.sum(axis=1) + limit_weight.sum(axis=1)
            mean = mean + gradient / curvature
    z = (values - mean[:, None]) / sigma
    log_likelihoods = -(z**2) / 2 - np.log(sigma)
    log_likelihoods[:, is_limit] = special.log_ndtr((side * z)[:, is_limit])
    return mean, log_likelihoods @ count


def _maximum_likelihood(
    values: np.ndarray, errors: np.ndarray, side: np.ndarray, count: np.ndarray
) -> tuple[float, float]:
    """Find mu and s, by searching ever finer grids of log s."""
    log_spreads = _LOG_SPREADS
    for _ in range(_GRIDS):
        means, log_likelihoods = _profile(np.exp(log_spreads), values, errors, side, count)
        best = log_likelihoods.argmax()
        best_log_spread = log_spreads[best]
        step = log_spreads[1] - log_spreads[0]
        log_spreads = best_log_spread + step * _FINER_GRID
    return means[best], np.exp(best_log_spread)


def _thinned(values: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the indices of the values to keep, and how many values each kept one stands for.

    Detections, upper limits and lower limits are thinned separately, each evenly in order of value.
    """
    indices = []
    counts = []
    for one_side in np.unique(side):
        members = np.flatnonzero(side == one_side)
        in_order = members[np.argsort(values[members], kind="stable")]
        kept = in_order[evenly(len(members), _MOST_VALUES)]
        indices.append(kept)
        counts.append(np.full(len(kept), len(members) / len(kept)))
    return np.concatenate(indices), np.concatenate(counts)


def centre_and_spread(table: Table, j: int) -> tuple[float, float]:
    """Estimate variable j's centre mu, and its spread 1 / sqrt(mean of 1 / sigma_i^2).

    So the spread includes a typical error. With equal errors and no limits, the two are the mean,
    and the standard deviation or the error, whichever is larger.
    """
    present = ~table.missing[:, j]
    values = table.values[present, j]
    side = table.limits[present, j]
    errors = np.sqrt(table.cov[present, j, j])
    detected = side == 0

    # If the exact values all agree, an error of 0 would make the likelihood unbounded as s -> 0.
    # So then only the positive errors are ranked to find the floor.
    exact_values_differ = len(np.unique(values[detected & (errors == 0)])) > 1
    sets_floor = detected & (exact_values_differ | (errors > 0))
    smallest_errors = np.sort(errors[sets_floor])[:_ERROR_FLOOR_RANK]
    # With equal errors e and no limits, the maximum has s^2 + e^2 = max(variance of values, e^2).
    # With no errors to rank, there is nothing to fit, and that closed form is used as well.
    are_alike = np.ptp(errors) == 0 or errors.max() < _NEGLIGIBLE_ERROR * values.std()
    has_closed_form = detected.all() and are_alike
    if has_closed_form or not len(smallest_errors):
        return values.mean(), max(values.std(), errors.max())
    floor = smallest_errors[-1]
    errors = np.maximum(errors, floor)

    kept, count = _thinned(values, side)
    # The search is made on (value - origin) / unit, whose range is at most 1.
    origin = np.median(values[detected])
    unit = max(np.ptp(values), floor)
    values = (values[kept] - origin) / unit
    errors = errors[kept] / unit
    mean, spread = _maximum_likelihood(values, errors, side[kept], count)
    precision = np.average(1 / (spread**2 + errors**2), weights=count)
    return origin + unit * mean, unit / np.sqrt(precision)


def error_shares(table: Table, scale: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Give the (p,) fraction of each covariate's variance that is due to errors, gaps or limits.

    It is the mean over points of min(1, (e^2 + shared) / scale^2), where a missing value or a limit
    counts as 1. ``scale`` (p,) is each covariate's spread, and ``shared`` (n, d) is any variance
    that the model adds to the table's errors e.
    """
    p = table.p
    error_variance = table.error_sd[:, :p] ** 2 + shared[:, :p]
    shares = np.where(table.detected[:, :p], error_variance / scale**2, 1.0)
    return np.minimum(shares, 1.0).mean(axis=0)
