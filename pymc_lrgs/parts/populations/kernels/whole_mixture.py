"""A mixture's weights, means and covariances as one unconstrained vector, for an optimiser.

Each component has the logarithm of its weight, up to a common constant, and its mean. It then has
the lower triangle of its covariance's Cholesky factor L, with the diagonal as logarithms.
"""

import numpy as np
from scipy import special

from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.updates import Optimisable
from pymc_lrgs.parts.populations.kernels.component_moves import ComponentMove

_LARGEST_LOG_WIDTH = 10.0  # in standard units. It keeps a wild step of the optimiser invertible


class WholeMixture(Optimisable):
    def __init__(self, move: ComponentMove, log_prior: Action) -> None:
        """``log_prior`` gives that of the component which ``move`` names, as in its own moves."""
        self._move = move
        self._log_prior = log_prior

    def read(self) -> np.ndarray:
        components = self._move.components
        rows, columns = np.tril_indices(components.p)
        factors = np.linalg.cholesky(components.covs)[:, rows, columns]
        factors[:, rows == columns] = np.log(factors[:, rows == columns])
        return np.column_stack([np.log(components.weights), components.means, factors]).ravel()

    def write(self, vector: np.ndarray) -> float:
        """The prior includes the Jacobians, prod_k w_k and prod_i L_ii^(p - i + 1) for i from 0."""
        move = self._move
        components = move.components
        p = components.p
        by_component = vector.reshape(components.count, -1)
        log_weights = special.log_softmax(by_component[:, 0])
        components.weights[:] = np.exp(log_weights)
        components.means[:] = by_component[:, 1 : 1 + p]
        log_prior = move.weight_prior @ log_weights

        for k, entries in enumerate(by_component[:, 1 + p :]):
            chol = np.zeros((p, p))
            chol[np.tril_indices(p)] = entries
            log_diagonal = np.diag(chol).clip(-_LARGEST_LOG_WIDTH, _LARGEST_LOG_WIDTH)
            np.fill_diagonal(chol, np.exp(log_diagonal))
            inverse = np.linalg.inv(chol)
            components.covs[k] = chol @ chol.T
            move.k = k
            move.precision[...] = inverse.T @ inverse
            move.log_det = 2 * log_diagonal.sum()
            log_prior += self._log_prior() + (p + 1 - np.arange(p)) @ log_diagonal
        return float(log_prior)
