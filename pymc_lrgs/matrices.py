"""Stacks of covariance matrices, judged in a way that does not depend on their units."""

from typing import Any, TypeAlias

import numpy as np

# A NumPy array or a PyTensor variable. The two have no common type.
Array: TypeAlias = Any

# An eigenvalue of a correlation matrix that is this near zero is taken for zero. It is a
# convention: far above the rounding of a double, and far below what a measured correlation gives.
_ZERO_EIGENVALUE = 1e-10


def outer(a: Array) -> Array:
    """Give a_i a_j, as (..., k, k), from an array, mask or tensor ``a`` of shape (..., k)."""
    return a[..., :, None] * a[..., None, :]


def scales_of(cov: np.ndarray) -> np.ndarray:
    """Give the standard deviations, with 1 in place of any that is not positive."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def standardised(cov: np.ndarray) -> np.ndarray:
    """Give the correlation matrices. A variable with no variance keeps its row of zeros."""
    scales = scales_of(cov)
    return cov / scales[..., :, None] / scales[..., None, :]


def least_eigenvalue(cov: np.ndarray) -> np.ndarray:
    """Give the smallest eigenvalue of each correlation matrix."""
    return np.linalg.eigvalsh(standardised(cov))[..., 0]


def fully_correlated(cov: np.ndarray, tolerance: float = _ZERO_EIGENVALUE) -> np.ndarray:
    """Say whether the variables that have a variance are tied by an exact linear relation.

    That is so if the least eigenvalue of their correlation matrix is below ``tolerance``.
    """
    constant = np.diagonal(cov, axis1=-2, axis2=-1) == 0
    # A variance of 1 makes each constant variable independent of the rest, and so harmless.
    filling = np.where(constant[..., None], np.eye(cov.shape[-1]), 0.0)
    return least_eigenvalue(cov + filling) < tolerance


def is_covariance(cov: np.ndarray, singular_too: bool = False) -> bool:
    """Say whether all are symmetric and positive definite, or semi-definite if ``singular_too``."""
    least = least_eigenvalue(cov).min()
    if singular_too:
        positive = least > -_ZERO_EIGENVALUE
    else:
        variances = np.diagonal(cov, axis1=-2, axis2=-1)
        positive = (variances > 0).all() and least > 0
    correlations = standardised(cov)
    return bool(positive and np.allclose(correlations, correlations.swapaxes(-1, -2)))
