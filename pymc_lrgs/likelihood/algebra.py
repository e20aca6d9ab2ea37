"""Algebra on small matrices and sums over slices, for NumPy and PyTensor alike.

It is built from elementwise operations, so that a graph can be interpreted and need not be
compiled. Entries are picked out by multiplying with constant masks, here and in the callers.
A ``size`` is passed where the shape of a symbolic array may not be known.

A *run* is a slice of consecutive entries. An increasing array ``first`` divides an axis into runs:
run r is first[r] : first[r + 1]. For example, first = [0, 2, 5] gives the runs 0:2 and 2:5.
``first`` must begin at 0 and end at the axis's length, and no run may be empty.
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
NEVER = -1e30  # the logarithm of a weight of zero; infinity would spoil gradients


def backend(*arrays: Array) -> ModuleType:
    """Give ``pytensor.tensor`` if any of these is symbolic, and otherwise ``numpy``."""
    return pt if any(isinstance(array, Variable) for array in arrays) else np


def reshaped(a: Array, *shape: int) -> Array:
    """Reshape all but the leading axis of draws. In a graph that is known to have length 1."""
    n_draws = 1 if backend(a) is pt else len(a)
    return a.reshape((n_draws, *shape))


def one_draw(parameters: Parameters) -> Parameters:
    """Give each parameter a leading axis of draws, of length 1."""
    return {name: backend(value).expand_dims(value, 0) for name, value in parameters.items()}


def diagonal(a: Array, size: int) -> Array:
    """Give the diagonals of (..., size, size) matrices."""
    return a[..., 0] if size == 1 else (a * np.eye(size)).sum(axis=-1)


def inverse_and_log_det(a: Array, size: int) -> tuple[Array, Array]:
    """Invert positive definite matrices on the last two axes, by Gauss-Jordan elimination.

    Step k, with the pivot h = a_kk, makes for i and j other than k

        a_ij <- a_ij - a_ik a_kj / h,   a_ik <- -a_ik / h,   a_kj <- a_kj / h,   a_kk <- 1 / h.

    The determinant is the product of the pivots. Its logarithm is always a PyTensor variable, so
    this function is only for graphs.
    """
    if size == 1:
        return 1 / a, pt.log(a[..., 0, 0])
    log_det = 0.0
    for k, unit in enumerate(np.eye(size)):
        pivot = a[..., k, k]
        others = 1 - unit
        # With -1 and +1 in entry k of these, one outer product makes all four changes.
        column = a[..., :, k] * others - unit
        row = a[..., k, :] * others + unit
        a = a * outer(others) - column[..., :, None] * row[..., None, :] / pivot[..., None, None]
        log_det = log_det + pt.log(pivot)
    return a, log_det


def times_cholesky(cov: Array, z: Array, size: int) -> Array:
    """Give L z, where L L' = cov and L is lower triangular. The two broadcast together.

    Column j of L is c / sqrt(c_j), where c = cov_j - sum over k < j of L_k L_jk.
    """
    columns: list[Array] = []
    for j in range(size):
        column = cov[..., j] - sum(earlier * earlier[..., j, None] for earlier in columns)
        columns.append(column / column[..., j, None] ** 0.5)
    return sum(column * z[..., j, None] for j, column in enumerate(columns))


def log_normal_cdf(x: Array) -> Array:
    """Give log Phi(x), from Phi(-|x|) = erfcx(|x| / sqrt(2)) exp(-x^2 / 2) / 2."""
    if backend(x) is np:
        return special.log_ndtr(x)
    scaled_tail = pt.erfcx(pt.abs(x) / np.sqrt(2)) / 2
    exponent = -x * x / 2
    # Both branches stay finite, so the gradient does too.
    if_negative = pt.log(scaled_tail) + exponent
    if_positive = pt.log1p(-scaled_tail * pt.exp(exponent))
    return pt.switch(x < 0, if_negative, if_positive)


def log_sum_exp(a: Array, axis: int) -> Array:
    """Give log(sum(exp(a))) over one axis, without overflow."""
    shape = a.type.shape if isinstance(a, Variable) else a.shape
    if shape[axis] == 1:
        return a.squeeze(axis)
    if backend(a) is pt:
        return pt.logsumexp(a, axis)
    # SciPy's is several times slower on these arrays.
    peak = a.max(axis, keepdims=True)
    return np.log(np.exp(a - peak).sum(axis)) + peak.squeeze(axis)


def padded(first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the runs' indices as the columns of a (longest run's length, run) array, and a mask.

    A short run is padded by repeating its last index, and the mask is False at that padding.
    """
    starts = first[:-1]
    ends = first[1:]
    index = starts + np.arange((ends - starts).max())[:, None]
    return np.minimum(index, ends - 1), index < ends


def sum_runs(a: Array, first: np.ndarray, log: bool = False) -> Array:
    """Sum each run of the last axis. With ``log``, give log(sum(exp(a))) of each run instead."""
    n_runs = len(first) - 1
    if first[-1] == n_runs:  # every run has one entry
        return a
    if backend(a) is np:
        add = np.logaddexp if log else np.add
        return add.reduceat(a, first[:-1], axis=-1)
    index, in_run = padded(first)
    if log:
        return pt.logsumexp(a[..., index] + np.where(in_run, 0.0, NEVER), axis=-2)
    return (a[..., index] * in_run).sum(axis=-2)
