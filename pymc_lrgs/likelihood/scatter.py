"""The intrinsic scatter about the relation, as a mixture of normals.

The m true responses less the relation have the density

    sum over scatter components k of  w_k N(offset_k, Sigma_k).

The first has no offset, and its covariance Sigma is the model's ``scatter_cov``. In a shape, a
plain "component" is one of the population or, for a curve, a node of the quadrature.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, backend, diagonal
from pymc_lrgs.likelihood.correlations import correlation_matrix
from pymc_lrgs.likelihood.gaussian import draw_normal, variables_first
from pymc_lrgs.matrices import Array, outer


def scatter_of(cov: Array, m: int) -> Array:
    """Give the (..., m) standard deviations of (..., m, m) covariances."""
    return backend(cov).sqrt(diagonal(cov, m))


def scatter_cov_from(parameters: Parameters, m: int) -> Array:
    """Give Sigma, which a model holds either whole or as ``scatter`` and ``scatter_corr``.

    In the second case Sigma_rs = scatter_r scatter_s corr_rs, and ``scatter_corr`` lists the
    correlations above the diagonal.
    """
    if "scatter" not in parameters:
        return parameters["scatter_cov"]
    products = outer(parameters["scatter"])
    if m == 1:
        return products
    return products * correlation_matrix(parameters["scatter_corr"], m)


class ScatterComponents(NamedTuple):
    """The mixture. Leading axes broadcast to (draw, row, component, scatter component)."""

    log_weight: Array  # log w_k
    offset: Array  # (..., m)
    cov: Array  # (..., m, m)

    def standardised(self, y_scale: np.ndarray) -> "ScatterComponents":
        """Give it in standard units, with the axes in the order that densities use.

        That order is the responses' axes, and then (draw, component, scatter component, row).
        """
        return ScatterComponents(
            log_weight=variables_first(self.log_weight, 0),
            offset=variables_first(self.offset / y_scale, 1),
            cov=variables_first(self.cov / outer(y_scale), 2),
        )

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Draw true responses less the relation, as (draw, row, m) for this (draw, row) shape.

        The arrays must be in their original order, with a component axis of length 1.
        """
        count = self.cov.shape[3]  # of scatter components
        candidates = self.offset + draw_normal(rng, self.cov, (*shape, 1, count))

        if count == 1:
            return candidates[:, :, 0, 0]

        # Keep the draw of the first scatter component whose cumulative weight exceeds a uniform.
        uniform = rng.random((*shape, 1))
        cumulative = np.exp(self.log_weight).cumsum(axis=-1)
        drawn = candidates[:, :, 0, -1]
        for k in reversed(range(count - 1)):
            drawn = np.where(uniform < cumulative[..., k], candidates[:, :, 0, k], drawn)
        return drawn
