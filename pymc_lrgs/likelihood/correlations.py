"""Correlation matrices of order m, and the list of their m (m - 1) / 2 entries above the diagonal.

Both functions take NumPy arrays or PyTensor variables, with any leading axes.
"""

import numpy as np

from pymc_lrgs.likelihood.algebra import backend, diagonal
from pymc_lrgs.matrices import Array, outer


def correlations_of(cov: Array, m: int) -> Array:
    """List C_ij / sqrt(C_ii C_jj) for i < j, row by row."""
    sd = backend(cov).sqrt(diagonal(cov, m))
    i, j = np.triu_indices(m, 1)
    return (cov / outer(sd))[..., i, j]


def correlation_matrix(pairs: Array, m: int) -> Array:
    """Build the correlation matrix from such a list."""
    index = np.zeros((m, m), int)
    index[np.triu_indices(m, 1)] = np.arange(m * (m - 1) // 2)
    return pairs[..., index + index.T] * (1 - np.eye(m)) + np.eye(m)
