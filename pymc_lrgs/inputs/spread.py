"""Estimate where one variable's values lie, and how widely, allowing for errors and limits."""

import numpy as np
from scipy import special

from pymc_lrgs.inputs.table import Table, evenly

_MOST_ROWS = 2000
# A few very precise values that happen to agree must not make the spread seem tiny.
_RESOLVING_ROWS = 5
_NEWTON_STEPS = 8


def _profile(
    spreads: np.ndarray, values: np.ndarray, errors: np.ndarray, side: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the likeliest mean, and its log likelihood, for each spread of the true values."""
    sigma, limit = np.hypot(spreads[:, None], errors), side != 0
    weight = count * ~limit / sigma**2
    mean = (weight * values).sum(axis=1) / weight.sum(axis=1)
    for _ in range(_NEWTON_STEPS * bool(limit.any())):
        margin = side[limit] * (values[limit] - mean[:, None]) / sigma[:, limit]
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-margin / np.sqrt(2))
        pull = (weight * (values - mean[:, None])).sum(axis=1)
        pull -= (hazard * (count * side / sigma)[:, limit]).sum(axis=1)
        bend = (hazard * (margin + hazard)).clip(0, 1) * (count / sigma**2)[:, limit]
        mean = mean + pull / (weight.sum(axis=1) + bend.sum(axis=1))
    z = (values - mean[:, None]) / sigma
    each = -(z**2) / 2 - np.log(sigma)
    each[:, limit] = special.log_ndtr((side * z)[:, limit])
    return mean, each @ count


def _thinned(values: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Thin the detections and each kind of limit, and count the rows that each stands for."""
    rows, counts = [], []
    for kind in np.unique(side):
        own = np.flatnonzero(side == kind)
        rows.append(own[np.argsort(values[own], kind="stable")][evenly(len(own), _MOST_ROWS)])
        counts.append(np.full(len(rows[-1]), len(own) / len(rows[-1])))
    return np.concatenate(rows), np.concatenate(counts)


def centre_and_spread(table: Table, j: int) -> tuple[float, float]:
    """Estimate variable j's centre and spread, by fitting a normal to its true values.

    The spread includes a typical error, weighted like the values. With equal errors and no limits
    they are the mean, and the standard deviation or the error, whichever is larger.
    """
    present = ~table.missing[:, j]
    values, side = table.values[present, j], table.limits[present, j]
    errors, detected = np.sqrt(table.cov[present, j, j]), side == 0
    # Exact values that all agree would make the likelihood unbounded.
    varied = len(np.unique(values[detected & (errors == 0)])) > 1
    resolving = np.sort(errors[detected & (varied | (errors > 0))])[:_RESOLVING_ROWS]
    if not len(resolving) or (detected.all() and np.ptp(errors) == 0):
        return values.mean(), max(values.std(), errors.max())
    errors = np.maximum(errors, resolving[-1])
    rows, count = _thinned(values, side)
    origin, unit = np.median(values[detected]), max(np.ptp(values), resolving[-1])
    values, errors, side = (values[rows] - origin) / unit, errors[rows] / unit, side[rows]
    logs = np.linspace(-36, 4, 41)
    for _ in range(3):
        means, scores = _profile(np.exp(logs), values, errors, side, count)
        best = scores.argmax()
        mean, spread = means[best], np.exp(logs[best])
        logs = logs[best] + (logs[1] - logs[0]) * np.linspace(-1, 1, 13)
    precision = np.average(1 / (spread**2 + errors**2), weights=count)
    return origin + unit * mean, unit / np.sqrt(precision)


def error_shares(table: Table, scale: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Give the share of each covariate's variance, ``scale`` squared, that is error or gaps."""
    p = table.p
    each = np.where(
        table.detected[:, :p], (table.error_sd[:, :p] ** 2 + shared[:, :p]) / scale**2, 1.0
    )
    return np.minimum(each, 1.0).mean(axis=0)
