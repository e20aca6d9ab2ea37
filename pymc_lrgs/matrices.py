"""Stacks of covariance matrices, judged in a way that does not depend on their units."""

from typing import Any, TypeAlias

import numpy as np

# A NumPy array or a PyTensor variable. The two have no common type.
Array: TypeAlias = Any


def outer(a: Array) -> Array:
    """Take the outer product with itself along the last axis, of an array, mask or tensor."""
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


def fully_correlated(cov: np.ndarray, tolerance: float = 1e-10) -> np.ndarray:
    """Say whether the variables that have a variance are tied by an exact linear relation."""
    constant = np.diagonal(cov, axis1=-2, axis2=-1) == 0
    return least_eigenvalue(cov + constant[..., None] * np.eye(cov.shape[-1])) < tolerance


def is_covariance(cov: np.ndarray, singular_too: bool = False) -> bool:
    """Say whether all are symmetric and positive definite, or semi-definite if ``singular_too``."""
    unit, least = standardised(cov), least_eigenvalue(cov).min()
    varied = (np.diagonal(cov, axis1=-2, axis2=-1) > 0).all()
    positive = least > -1e-10 if singular_too else varied and least > 0
    return bool(positive and np.allclose(unit, unit.swapaxes(-1, -2)))
