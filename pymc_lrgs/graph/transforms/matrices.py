"""Transforms of correlation and covariance matrices of order k.

A matrix has three forms: its *value* in fit units; *standard*, which is value / ``scale`` entry by
entry; and the unconstrained coordinates u in which NUTS moves. ``constrain`` maps u to the value,
``from_standard`` maps standard to u, and ``log_jac_det`` gives log J = log |det(d value / d u)|.
Indices run from 0 to k - 1, and the code calls k ``size``.

u lists the entries u_ij of a lower triangle, row by row. Those below the diagonal set the
correlation matrix R, through one vector for each variable:

    v_i = (sinh u_i0, ..., sinh u_i(i-1), 1, 0, ..., 0),   R_ij = v_i . v_j / (|v_i| |v_j|).

So v_i / |v_i| is row i of the Cholesky factor of R.
"""

import numpy as np
import pytensor.tensor as pt

from pymc_lrgs.graph.transforms.base import Shape, Unconstraining
from pymc_lrgs.graph.transforms.bounded import Interval
from pymc_lrgs.likelihood.algebra import Parameters, backend, diagonal
from pymc_lrgs.likelihood.correlations import correlation_matrix
from pymc_lrgs.matrices import Array, outer


class Correlations(Unconstraining):
    """The value lists the entries of R above its diagonal, and is its own standard value.

    Let r_i = v_i / |v_i|. The Jacobian is a product over the rows i, of three steps:

        u_i to v_i:   prod_(j < i) cosh(u_ij)
        v_i to r_i:   |v_i|^-(i + 2),       for the i entries before the diagonal
        r to R:       r_ii^(k - 1 - i),     where r_ii = 1 / |v_i|

    So log J = sum_(j < i) log cosh(u_ij) - (k + 1) sum_i log |v_i|.
    """

    def __init__(self, size: int, batch: Shape = (), with_diagonal: bool = False) -> None:
        """``batch`` is the shape of a stack of matrices. ``with_diagonal`` adds the u_ii to u."""
        self.size = size
        self._below = np.tri(size, k=-1)  # ones below the diagonal
        self._entries = np.tril_indices(size, 0 if with_diagonal else -1)  # the i and j of u
        n_entries = len(self._entries[0])
        self._index = np.zeros((size, size), int)  # where u_ij is in u
        self._index[self._entries] = np.arange(n_entries)
        super().__init__((*batch, n_entries))

    def _vectors(self, u: Array) -> Array:
        """Give the matrices whose rows are the v_i."""
        return backend(u).sinh(u[..., self._index] * self._below) + np.eye(self.size)

    def _correlations(self, u: Array) -> Array:
        """Give R."""
        vectors = self._vectors(u)
        lengths = backend(u).sqrt((vectors * vectors).sum(axis=-1, keepdims=True))
        chol = vectors / lengths
        return (chol[..., :, None, :] * chol[..., None, :, :]).sum(axis=-1)

    def _u_below_diagonal(self, matrix: Array) -> Array:
        """Give u_ij = arcsinh(L_ij / L_ii) for j < i, and zero elsewhere. The matrix is L L'."""
        xp = backend(matrix)
        chol = xp.linalg.cholesky(matrix)
        vectors = chol / diagonal(chol, self.size)[..., None]
        return xp.arcsinh(vectors) * self._below

    def constrain(self, u: Array, parents: Parameters) -> Array:
        i, j = np.triu_indices(self.size, 1)
        return self._correlations(u)[..., i, j]

    def from_standard(self, standard: Array) -> Array:
        i, j = self._entries
        return self._u_below_diagonal(correlation_matrix(standard, self.size))[..., i, j]

    def log_jac_det(self, u: Array, *inputs: Array) -> Array:
        squares = self._vectors(u) ** 2
        log_cosh2 = (pt.log1p(squares) * self._below).sum()  # cosh^2 = 1 + sinh^2
        log_length2 = pt.log(squares.sum(axis=-1)).sum()
        return (log_cosh2 - (self.size + 1) * log_length2) / 2


class Covariance(Correlations):
    """A covariance matrix. Here u also has the u_ii: log standard deviations in standard units.

        value_ij = sd_i sd_j R_ij,   sd_i = sd_scale_i exp(u_ii)
        log J = sum_i [log 2 + (k + 1) log sd_i] + the log J of `Correlations`

    This is for a density in the entries on and below the diagonal. Entry (i, i) gives the factor 2
    sd_i^2, and each entry (i, j) below the diagonal gives sd_i sd_j. The range of R does not depend
    on the sd_i, so NUTS meets no funnel when they are small.
    """

    def __init__(self, sd_scale: np.ndarray, batch: Shape = ()) -> None:
        super().__init__(len(sd_scale), batch, with_diagonal=True)
        self.scale = outer(sd_scale)
        # log |det(d value / d standard)|, for the whole stack
        self.log_volume = np.prod(batch) * (self.size + 1) * np.log(sd_scale).sum()

    def constrain(self, u: Array, parents: Parameters) -> Array:
        if self.size == 1:
            return self.scale * backend(u).exp(2 * u[..., None])
        standard_sd = backend(u).exp(u[..., np.diag(self._index)])
        return self.scale * outer(standard_sd) * self._correlations(u)

    def from_standard(self, standard: Array) -> Array:
        log_sd = backend(standard).log(diagonal(standard, self.size)) / 2
        if self.size == 1:
            return log_sd
        triangle = self._u_below_diagonal(standard) + log_sd[..., None] * np.eye(self.size)
        i, j = self._entries
        return triangle[..., i, j]

    def log_jac_det(self, u: Array, *inputs: Array) -> Array:
        i, j = self._entries
        on_diagonal = np.where(i == j, 1.0, 0.0)
        from_sd = (((self.size + 1) * u + np.log(2)) * on_diagonal).sum() + self.log_volume
        if self.size == 1:
            return from_sd
        return from_sd + super().log_jac_det(u)


class CappedVariance(Interval):
    """A 1 by 1 covariance matrix that stays below ``cap`` in standard units.

        value = sd_scale^2 cap / (1 + exp(-u))
        log J = u - 2 log(1 + exp(u)) + log(sd_scale^2 cap)

    This is the logit transform, which `Interval` computes.
    """

    def __init__(self, sd_scale: np.ndarray, cap: float) -> None:
        super().__init__((1, 1), center=0.0, scale=sd_scale.item() ** 2, ends=(0, cap))
        # The priors on a covariance read these, as they do of `Covariance`.
        self.size = 1
        self.log_volume = np.log(self.scale)
