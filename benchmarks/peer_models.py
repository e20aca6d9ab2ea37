"""The same posterior, written by hand in PyMC in standard units, with our default priors.

Matrices are NumPy arrays of PyTensor expressions, so all their algebra is unrolled into scalar
formulas that fuse into one loop over components and points.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .problems import Problem

# With the default prior the toy problem has about 20 clusters, and seldom over 40. The one-peaked
# problem has more, so this many favours the peer's speed.
_STICKS = 50


def _entries(shape, entry) -> np.ndarray:
    array = np.empty(shape, object)
    for index in np.ndindex(shape):
        array[index] = entry(*index)
    return array


def _tensor(array: np.ndarray):
    """With the matrix's axes last."""
    flat = pt.stack(pt.broadcast_arrays(*map(pt.as_tensor, array.ravel())), axis=-1)
    return flat.reshape((*flat.shape[:-1], *array.shape))


class _Covariance:
    """Free covariance matrices, by their Cholesky factors. The caller adds the prior."""

    def __init__(self, name: str, size: int, batch: tuple[int, ...] = (), start: float = -0.7):
        lower = list(zip(*np.tril_indices(size), strict=True))
        begin = np.array([np.full(batch, start * (i == j)) for i, j in lower])
        free = pm.Flat(name, shape=begin.shape, initval=begin)
        logs = [free[lower.index((i, i))] for i in range(size)]
        self.root = np.zeros((size, size), object)
        for i, j in lower:
            self.root[i, j] = pt.exp(logs[i]) if i == j else free[lower.index((i, j))]
        inverse = np.zeros((size, size), object)
        for i, j in lower:
            inverse[i, j] = ((i == j) * 1.0 - self.root[i, :i] @ inverse[:i, j]) / self.root[i, i]
        self.matrix, self.precision = self.root @ self.root.T, inverse.T @ inverse
        self.log_det, self.size = 2 * sum(logs), size
        self.log_jacobian = sum((size + 1 - i) * log for i, log in enumerate(logs))

    def half_t(self):
        rates = sum(pt.log(2 * entry + 0.25) for entry in self.precision.diagonal())
        return self.log_jacobian - (1 + self.size) * self.log_det - (1 + self.size / 2) * rates

    def inverse_wishart(self, scale: "_Covariance", floor: float = 0.0):
        p = self.size
        trace = ((scale.matrix + floor * np.eye(p)) * self.precision).sum()
        return self.log_jacobian + (p * scale.log_det - (2 * p + 1) * self.log_det - trace) / 2


def _log_cdf(x):
    return pm.logcdf(pm.Normal.dist(), x)


def _sticks(x: np.ndarray):
    """Only for one covariate."""
    kappa = pm.Gamma("kappa", 0.467, 0.007, initval=5.0)
    decay = pm.Exponential("stick", 1, shape=_STICKS - 1) / kappa
    log_weight = pt.concatenate([pt.log1mexp(-decay), [0.0]]) - pt.concatenate(
        [[0.0], decay.cumsum()]
    )
    mean, spread = pm.Normal("base_mean", 0, 10), pm.HalfStudentT("base_sd", nu=2, sigma=2)
    sites = pm.Normal("site", mean, spread, shape=_STICKS, initval=x[:_STICKS, 0])
    return log_weight, _entries((1,), lambda j: sites), np.zeros((1, 1))


def _population(x: np.ndarray, count: int):
    """Log weights, means (p,) and covariances (p, p), whose entries run over components."""
    p = x.shape[1]
    if not count:
        return _sticks(x)
    top = pm.Normal("top", 0, 10, shape=p)
    if count == 1:
        cov = _Covariance("cov", p)
        pm.Potential("population", cov.half_t())
        return 0.0, _entries((p,), lambda j: top[j]), cov.matrix
    start = np.quantile(x, (np.arange(count) + 0.5) / count, axis=0).T
    free = pm.Flat("means", shape=(p, count), initval=start)
    means = _entries((p,), lambda j: free[j])
    scale, spread = _Covariance("scale", p), _Covariance("spread", p, start=0.0)
    covs = _Covariance("covs", p, (count,))
    offset = means - _entries((p,), lambda j: top[j])
    each = (
        covs.inverse_wishart(scale, 1e-4)
        - (offset @ spread.precision @ offset + spread.log_det) / 2
    )
    shared = scale.log_jacobian - scale.matrix.trace() / 2 + spread.inverse_wishart(scale)
    pm.Potential("population", each.sum() + shared)
    return pt.log(pm.Dirichlet("weight", np.ones(count))), means, covs.matrix


def _parameters(problem: Problem):
    """Adds the variables to the model. Returns them, after the standardised data and errors."""
    z, (p, m) = np.hstack([problem.x, problem.y]), (problem.x.shape[1], problem.y.shape[1])
    centre = z.mean(axis=0)
    scale = np.maximum(z.std(axis=0), np.median(np.sqrt(problem.cov.diagonal(0, 1, 2)), axis=0))
    z, errors = (z - centre) / scale, problem.cov / np.outer(scale, scale)
    level, tilt = pm.Normal("level", 0, 10, shape=m), pm.Normal("tilt", 0, 10, shape=(m, p))
    scatter = _Covariance("scatter_root", m)
    pm.Potential("scatter_prior", scatter.half_t())
    slope = pm.Deterministic("slope", tilt * scale[p:, None] / scale[:p])
    pm.Deterministic("intercept", centre[p:] + scale[p:] * level - (slope * centre[:p]).sum(axis=1))
    pm.Deterministic("scatter_cov", _tensor(scatter.matrix) * np.outer(scale[p:], scale[p:]))
    return z, errors, level, tilt, scatter, *_population(z[:, :p], problem.components)


def marginalised(problem: Problem) -> pm.Model:
    """With the true values and labels integrated out, as an expert would write it."""
    p, m = problem.x.shape[1], problem.y.shape[1]
    with pm.Model() as model:
        z, errors, level, tilt, scatter, log_weight, means, covs = _parameters(problem)
        lift = np.vstack([np.eye(p), _entries((m, p), lambda r, j: tilt[r, j])])
        mean, cov = lift @ means, lift @ covs @ lift.T
        mean[p:] += _entries((m,), lambda r: level[r])
        cov[p:, p:] += scatter.matrix
        # Axes are (point, component).
        residual = [z[:, [j]] - mean[j] for j in range(p + m)]
        cov = _entries(cov.shape, lambda i, j: cov[i, j] + errors[:, [i], j])
        selected = 0.0
        if problem.threshold is not None:
            y = problem.y[:, 0]
            limit = z[0, 1] + (problem.threshold - y[0]) * z[:, 1].std() / y.std()
            chance = _log_cdf((mean[1] - limit) / pt.sqrt(cov[1, 1]))
            selected = pt.logsumexp(log_weight + chance, axis=1).sum()
        form, determinant = 0.0, 1.0
        for j in range(p + m):
            square, variance = residual[j] ** 2 / cov[j, j], cov[j, j]
            if j == p and problem.upper_limit is not None:
                limited = problem.upper_limit[:, None]
                below = _log_cdf(residual[j] / pt.sqrt(variance))
                square = pt.switch(limited, -2 * below, square)
                variance = pt.switch(limited, 1, variance)
            form, determinant = form + square, determinant * variance
            for i in range(j + 1, p + m):
                gain = cov[i, j] / cov[j, j]
                residual[i] = residual[i] - gain * residual[j]
                for k in range(j + 1, i + 1):
                    cov[i, k] = cov[i, k] - gain * cov[k, j]
        logp = log_weight - (form + pt.log(determinant)) / 2
        pm.Potential(
            "data",
            (logp if problem.components == 1 else pt.logsumexp(logp, axis=1)).sum() - selected,
        )
    return model


def explicit(problem: Problem) -> pm.Model:
    """With a variable for every true value, as a user would write it first."""
    n, p, count = *problem.x.shape, problem.components
    with pm.Model() as model:
        z, errors, level, tilt, scatter, log_weight, means, covs = _parameters(problem)
        x = pm.Flat("x", shape=(n, p), initval=z[:, :p])
        spread = pm.MvNormal.dist(_tensor(means), _tensor(covs))
        if p == 1:
            spread = pm.Normal.dist(means[0], pt.sqrt(covs[0, 0]))
        each = pm.logp(spread, x if p == 1 else x[:, None])
        pm.Potential(
            "prior", (each if count == 1 else pt.logsumexp(log_weight + each, axis=1)).sum()
        )
        line = level + (x[:, None] * tilt).sum(axis=-1)
        if len(scatter.root) == 1:
            y = pm.Normal("y", line, scatter.root[0, 0], initval=z[:, p:])
        else:
            y = pm.MvNormal("y", line, chol=_tensor(scatter.root), initval=z[:, p:])
        error = pt.concatenate([x, y], axis=1) - z
        pm.Potential("data", -(error[:, None] * np.linalg.inv(errors) * error[..., None]).sum() / 2)
    return model
