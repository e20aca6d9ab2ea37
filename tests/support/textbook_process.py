"""Section 3.2 of Mantz (2016), formula by formula, for p = m = 1, unit errors and its priors.

It shares nothing with the package. With ``merging`` it has the fault that R lrgs has: a cluster's
location is read from its first member, even after that member has left for another cluster.
"""

import numba
import numpy as np


@numba.njit
def _relabel(x_true, labels, sites, estimates, variance, base, kappa, merging):
    n = len(x_true)
    count = labels.max() + 1
    sizes = np.zeros(2 * n)
    first = np.zeros(2 * n, np.int64)
    for i in range(n - 1, -1, -1):
        sizes[labels[i]] += 1
        first[labels[i]] = i
    weights = np.zeros(2 * n)
    wide = variance + base[1]
    for i in range(n):
        sizes[labels[i]] -= 1
        total = 0.0
        for k in range(count):
            if merging:
                sites[k] = x_true[first[k]]
            total += sizes[k] * np.exp(-((sites[k] - estimates[i]) ** 2) / variance / 2)
            weights[k] = total
        total += (
            kappa * np.exp(-((base[0] - estimates[i]) ** 2) / wide / 2) * (variance / wide) ** 0.5
        )
        k = int((weights[:count] < total * np.random.random()).sum())  # noqa: NPY002
        if k == count:
            mean = (estimates[i] * base[1] + base[0] * variance) / wide
            sites[k] = np.random.normal(mean, (variance * base[1] / wide) ** 0.5)  # noqa: NPY002
            first[k], count = i, count + 1
        sizes[k] += 1
        x_true[i] = sites[k]


@numba.njit
def _seed(seed):
    np.random.seed(seed)  # noqa: NPY002


def run(x, y, sweeps, merging=False):
    """Rows of intercept, slope, scatter and the number of clusters."""
    _seed(1)
    rng = np.random.default_rng(1)
    n = len(x)
    rows = []
    x_true = np.round(x)
    y_true = y
    a = 0
    b = 1
    scatter = 9
    mean = 0.0
    spread = 16.0
    kappa = 1.0
    labels = np.unique(x_true, return_inverse=True)[1]
    sites = np.resize(np.unique(x_true), 2 * n)
    for _ in range(sweeps):
        variance = 1 / (1 + b * b / scatter)
        estimates = variance * (x + b * (y_true - a) / scatter)
        _relabel(x_true, labels, sites, estimates, variance, (mean, spread), kappa, merging)
        labels = np.unique(x_true, return_inverse=True)[1]
        width = 1 / (1 / spread + np.bincount(labels) / variance)
        centre = width * (mean / spread + np.bincount(labels, estimates) / variance)
        count = len(width)
        sites[:count] = rng.normal(centre, np.sqrt(width))
        x_true = sites[labels]
        shrink = scatter / (1 + scatter)
        y_true = rng.normal(shrink * (y + (a + b * x_true) / scatter), np.sqrt(shrink))
        scatter = ((y_true - a - b * x_true) ** 2).sum() / rng.chisquare(n - 1)
        d = x_true - x_true.mean()
        b = rng.normal(d @ y_true / (d @ d), np.sqrt(scatter / (d @ d)))
        a = rng.normal(y_true.mean() - b * x_true.mean(), np.sqrt(scatter / n))
        shape = 0.467 + count - 1
        rate = 0.007 - np.log(rng.beta(kappa + 1, n))
        kappa = rng.gamma(shape + (rng.random() < shape / (shape + n * rate)), 1 / rate)
        spread = ((sites[:count] - mean) ** 2).sum() / rng.chisquare(count)
        mean = rng.normal(sites[:count].mean(), np.sqrt(spread / count))
        rows.append((a, b, np.sqrt(scatter), count))
    return np.array(rows[500:])
