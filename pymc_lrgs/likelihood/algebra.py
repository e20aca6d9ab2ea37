"""Small-matrix algebra from elementwise operations, which every backend compiles quickly.

Functions with an ``xp`` argument work with ``numpy`` and with ``pytensor.tensor``.
"""

from collections.abc import Mapping
from types import MappingProxyType, ModuleType
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..matrices import outer

# A NumPy array or a PyTensor variable.
Tensor = Any
Parents = Mapping[str, Tensor]
NO_PARENTS: Parents = MappingProxyType({})


def diagonal(a: Tensor, size: int) -> Tensor:
    return a[..., 0] if size == 1 else (a * np.eye(size)).sum(axis=-1)


def inverse_and_log_det(a: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Gauss-Jordan elimination on the last two axes, which are positive definite."""
    if size == 1:
        return 1 / a, pt.log(a[..., 0, 0])
    log_det = 0.0
    for k, unit in enumerate(np.eye(size)):
        pivot, rest = a[..., k, k], 1 - unit
        column, row = a[..., :, k] * rest - unit, a[..., k, :] * rest + unit
        a = a * outer(rest) - column[..., :, None] * row[..., None, :] / pivot[..., None, None]
        log_det = log_det + pt.log(pivot)
    return a, log_det


def log_normal_cdf(x: Tensor) -> Tensor:
    """Both branches stay finite, so the gradient does too."""
    scaled, decay = pt.erfcx(pt.abs(x) / np.sqrt(2)) / 2, -x * x / 2
    return pt.switch(x < 0, pt.log(scaled) + decay, pt.log1p(-scaled * pt.exp(decay)))


def log_sum_exp(a: Tensor) -> Tensor:
    """Over the first axis."""
    return a[0] if a.type.shape[0] == 1 else pt.logsumexp(a, axis=0)


def scatter_of(cov: Tensor, m: int, xp: ModuleType = pt) -> Tensor:
    return xp.sqrt(diagonal(cov, m))


def correlations_of(cov: Tensor, m: int, xp: ModuleType = pt) -> Tensor:
    i, j = np.triu_indices(m, 1)
    return (cov / outer(scatter_of(cov, m, xp)))[..., i, j]


def correlation_matrix(pairs: Tensor, m: int) -> Tensor:
    index = np.zeros((m, m), int)
    index[np.triu_indices(m, 1)] = np.arange(m * (m - 1) // 2)
    return pairs[..., index + index.T] * (1 - np.eye(m)) + np.eye(m)


def scatter_cov_from(parts: Parents, m: int) -> Tensor:
    """From ``scatter`` and ``scatter_corr`` if they are there, and otherwise ``scatter_cov``."""
    if "scatter" not in parts:
        return parts["scatter_cov"]
    variances = outer(parts["scatter"])
    return variances if m == 1 else variances * correlation_matrix(parts["scatter_corr"], m)
