"""The shape of a scatter that is a mixture of K normals (Mantz 2016, section 5).

The scatter about the relation has the density sum over k of w_k N(offset_k, C_k). As a whole it has
the mean 0 and the covariance Sigma, which is ``scatter_cov``, with the prior that a normal scatter
would have. Its *shape* is all the rest: the mixture, but for its location and scale. So the shape
has no units, and its prior is the same however small the scatter is.

``scatter_shape`` is an unconstrained vector. For each of the components k = 1, ..., K - 1 it holds

    a_k    1 entry               log(w_k / w_0)
    b_k    m entries             asinh(d_k), where d_k is a contrast between the components' means
    F_k    m (m + 1) / 2 entries a lower triangular matrix, by rows, with its diagonal as logarithms

With a_0 = 0 and F_0 = I, the mixture follows in four steps. chol is the lower Cholesky factor.

1. w = softmax(a), and T_k = F_k F_k'.
2. mu_k = chol(mean of the T_k) sum over j of H_kj d_j, less its weighted mean. H is `contrasts`.
3. M = sum over k of w_k (T_k + mu_k mu_k') is the covariance of that mixture.
4. A = chol(Sigma) chol(M)^-1 rescales it: offset_k = A mu_k, and C_k = A T_k A'.

The functions here take NumPy arrays or PyTensor variables, with any leading axes.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_lrgs.likelihood.algebra import backend, log_sum_exp, times_cholesky
from pymc_lrgs.matrices import Array, outer
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.scatter.priors import MIXTURE_GAP_SCALE


class Mixture(NamedTuple):
    """K normals in m responses."""

    weight: Array  # (..., K)
    offset: Array  # (..., K, m)
    cov: Array  # (..., K, m, m)


class Shape(NamedTuple):
    """``scatter_shape``, taken apart."""

    log_weight: Array  # (..., K)
    contrast: Array  # (..., K - 1, m): d
    factor: Array  # (..., K, m, m): F
    log_diagonal: Array  # (..., K, m): the logarithms of F's diagonal


def entries_per_component(m: int) -> int:
    return 1 + m + m * (m + 1) // 2


def contrasts(count: int) -> np.ndarray:
    """Give H (K, K - 1): Helmert's contrasts, scaled so that mu_1 - mu_0 = MIXTURE_GAP_SCALE d_1.

    The columns are orthogonal and equally long. So if the d_j have a spherical distribution, every
    difference of two means has the same distribution.
    """
    return -linalg.helmert(count).T * MIXTURE_GAP_SCALE / np.sqrt(2)


def unpack(vector: Array, count: int, m: int) -> Shape:
    """Take ``scatter_shape`` apart. Component 0 has no entries, so a mask sets its own to zero."""
    xp = backend(vector)
    first = entries_per_component(m) * np.r_[0, np.arange(count - 1)]  # each component's a_k
    has_entries = np.r_[0.0, np.ones(count - 1)]

    log_odds = vector[..., first] * has_entries
    contrast = xp.sinh(vector[..., first[1:, None] + 1 + np.arange(m)])

    in_triangle = np.zeros((m, m), int)
    in_triangle[np.tril_indices(m)] = np.arange(m * (m + 1) // 2)
    index = first[:, None, None] + 1 + m + in_triangle
    log_diagonal = vector[..., np.diagonal(index, axis1=1, axis2=2)] * has_entries[:, None]
    below_diagonal = vector[..., index] * (has_entries[:, None, None] * np.tri(m, k=-1))
    return Shape(
        log_weight=log_odds - log_sum_exp(log_odds, axis=-1)[..., None],
        contrast=contrast,
        factor=below_diagonal + xp.exp(log_diagonal)[..., None] * np.eye(m),
        log_diagonal=log_diagonal,
    )


def squared(factor: Array) -> Array:
    """Give F F'."""
    return (factor[..., :, None, :] * factor[..., None, :, :]).sum(axis=-1)


def _solve_cholesky(cov: Array, z: Array, size: int) -> Array:
    """Give chol(cov)^-1 z, by forward substitution. The two broadcast together."""
    solution = 0.0
    for j, unit in enumerate(np.eye(size)):
        column = cov[..., j] / cov[..., j, j, None] ** 0.5  # of the factor
        entry = z[..., j, None] / column[..., j, None]
        solution = solution + entry * unit
        z = z - column * entry
        cov = cov - outer(column)
    return solution


def mixture_of(vector: Array, scatter_cov: Array, count: int, m: int) -> Mixture:
    """Take steps 1 to 4, from ``scatter_shape`` and Sigma (..., m, m)."""
    shape = unpack(vector, count, m)
    weight = backend(vector).exp(shape.log_weight)
    covs = squared(shape.factor)

    apart = (contrasts(count)[..., None] * shape.contrast[..., None, :, :]).sum(axis=-2)
    mean_cov = covs.sum(axis=-3, keepdims=True) / count
    means = times_cholesky(mean_cov, apart, m)
    means = means - (weight[..., None] * means).sum(axis=-2, keepdims=True)

    whole = (weight[..., None, None] * (covs + outer(means))).sum(axis=-3)

    def rescaled(vectors: Array) -> Array:
        """Multiply (..., K, m) vectors by A."""
        standard = _solve_cholesky(whole[..., None, :, :], vectors, m)
        return times_cholesky(scatter_cov[..., None, :, :], standard, m)

    # A T A' is the sum of the outer products of the columns of A F.
    cov = sum(outer(rescaled(shape.factor[..., j])) for j in range(m))
    return Mixture(weight, rescaled(means), cov)


def pack(mixture: Mixture) -> np.ndarray:
    """Give the ``scatter_shape`` of one mixture, of any location and scale, in NumPy."""
    count, m = mixture.offset.shape
    to_first = np.linalg.inv(np.linalg.cholesky(mixture.cov[0]))  # makes T_0 the identity
    covs = to_first @ mixture.cov @ to_first.T
    means = mixture.offset @ to_first.T
    apart = _solve_cholesky(covs.mean(axis=0), means, m)
    contrast = np.linalg.pinv(contrasts(count)) @ apart

    factor = np.linalg.cholesky(covs[1:])
    diagonal = np.arange(m)
    factor[:, diagonal, diagonal] = np.log(factor[:, diagonal, diagonal])
    log_odds = np.log(mixture.weight[1:] / mixture.weight[0])
    triangles = factor[:, *np.tril_indices(m)]
    return np.column_stack([log_odds, np.arcsinh(contrast), triangles]).ravel()


def reported(mixture: Mixture) -> Values:
    """Name the variables that users read, in order of the first response's offset.

    The posterior is the same for every numbering of the components, and a chain may pass from one
    to another. Sorting gives component k one meaning in every draw (Richardson and Green 1997).
    """
    xp = backend(*mixture)
    order = xp.argsort(mixture.offset[..., 0], axis=-1)
    return {
        "scatter_weight": xp.take_along_axis(mixture.weight, order, axis=-1),
        "scatter_offset": xp.take_along_axis(mixture.offset, order[..., None], axis=-2),
        "scatter_component_cov": xp.take_along_axis(mixture.cov, order[..., None, None], axis=-3),
    }
