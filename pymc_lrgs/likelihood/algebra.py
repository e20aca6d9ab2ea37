"""Algebra on small matrices and runs of rows, for NumPy arrays and PyTensor variables alike.

It is built from elementwise operations, which every backend of PyTensor compiles quickly.
"""

from collections.abc import Mapping
from types import ModuleType

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import special

from pymc_lrgs.matrices import Array, outer

Parameters = Mapping[str, Array]  # by the names of the model's variables
LOG_2_PI = np.log(2 * np.pi)
NEVER = -1e30  # a log weight; infinity would spoil gradients


def backend(*arrays: Array) -> ModuleType:
    """Give ``pytensor.tensor`` if any of these is symbolic, and otherwise ``numpy``."""
    return pt if any(isinstance(each, Variable) for each in arrays) else np


def reshaped(a: Array, *shape: int) -> Array:
    """Reshape all but the leading axis of draws, whose length a graph must go on knowing."""
    return a.reshape((1 if backend(a) is pt else len(a), *shape))


def one_draw(parameters: Parameters) -> Parameters:
    """Give each parameter a leading axis of draws, of length 1."""
    return {n: backend(a).expand_dims(a, 0) for n, a in parameters.items()}


def diagonal(a: Array, size: int) -> Array:
    return a[..., 0] if size == 1 else (a * np.eye(size)).sum(axis=-1)


def inverse_and_log_det(a: Array, size: int) -> tuple[Array, Array]:
    """Invert positive definite matrices on the last two axes, by Gauss-Jordan elimination."""
    if size == 1:
        return 1 / a, pt.log(a[..., 0, 0])
    log_det = 0.0
    for k, unit in enumerate(np.eye(size)):
        pivot, rest = a[..., k, k], 1 - unit
        column, row = a[..., :, k] * rest - unit, a[..., k, :] * rest + unit
        a = a * outer(rest) - column[..., :, None] * row[..., None, :] / pivot[..., None, None]
        log_det = log_det + pt.log(pivot)
    return a, log_det


def times_cholesky(cov: Array, z: Array, size: int) -> Array:
    """Multiply vectors by the lower Cholesky factors of covariances, which broadcast with them."""
    columns: list[Array] = []
    for j in range(size):
        column = cov[..., j] - sum(earlier * earlier[..., j, None] for earlier in columns)
        columns.append(column / column[..., j, None] ** 0.5)
    return sum(column * z[..., j, None] for j, column in enumerate(columns))


def log_normal_cdf(x: Array) -> Array:
    if backend(x) is np:
        return special.log_ndtr(x)
    # Both branches stay finite, so the gradient does too.
    scaled, decay = pt.erfcx(pt.abs(x) / np.sqrt(2)) / 2, -x * x / 2
    return pt.switch(x < 0, pt.log(scaled) + decay, pt.log1p(-scaled * pt.exp(decay)))


def log_sum_exp(a: Array, axis: int) -> Array:
    if (a.type.shape if isinstance(a, Variable) else a.shape)[axis] == 1:
        return a.squeeze(axis)
    if backend(a) is pt:
        return pt.logsumexp(a, axis)
    # SciPy's is several times slower on these arrays.
    peak = a.max(axis, keepdims=True)
    return np.log(np.exp(a - peak).sum(axis)) + peak.squeeze(axis)


def padded(first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Index runs that begin at ``first`` as (longest, run), and say which entries are real."""
    index = first[:-1] + np.arange(np.diff(first).max())[:, None]
    return np.minimum(index, first[1:] - 1), index < first[1:]


def sum_runs(a: Array, first: np.ndarray, log: bool = False) -> Array:
    """Add up the runs of the last axis that begin at ``first``. ``log`` adds in log space."""
    if first[-1] == len(first) - 1:
        return a
    if backend(a) is np:
        return (np.logaddexp if log else np.add).reduceat(a, first[:-1], axis=-1)
    index, real = padded(first)
    if log:
        return pt.logsumexp(a[..., index] + NEVER * ~real, axis=-2)
    return (a[..., index] * real).sum(axis=-2)
