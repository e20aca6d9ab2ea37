"""Split each row's normal errors into the covariates', and the responses' given those.

With e_x and e_y a row's errors (measured minus true), and K K' = Cov(e_x),

    w = K^-1 e_x  is standard normal,
    e_y given e_x  is normal, with mean G w and covariance Cov(e_y) - G G',  where G = Cov(e_y, w).

So at a given true x, the row's likelihood is that of its covariates times a normal one of y.
"""

from dataclasses import replace

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.algebra import log_normal_cdf
from pymc_lrgs.matrices import Array, outer, standardised


class CovariateErrors:
    """K^-1 and G for each row of a table, whose p covariates come before its responses.

    ``responses`` is the table of the responses alone, with the covariance Cov(e_y) - G G'.
    """

    def __init__(self, table: Table) -> None:
        p = table.p
        error_sd = table.error_sd[:, :p]
        has_error = error_sd > 0
        scale = np.where(has_error, error_sd, 1.0)
        # Only detections with an error have a density. The others get rows of the identity here.
        scored = table.detected[:, :p] & has_error
        corr = np.where(outer(scored), standardised(table.cov[:, :p, :p]), np.eye(p))
        corr_factor = np.linalg.cholesky(corr)
        normalisers = np.diagonal(corr_factor, axis1=1, axis2=2) * scale * np.sqrt(2 * np.pi)

        self.values = np.nan_to_num(table.values[:, :p])
        self.whitening = np.linalg.inv(corr_factor) * outer(scored) / scale[:, None]  # K^-1
        # The logarithm of the density's normalising constant, 1 / det(sqrt(2 pi) K).
        self.constant = -np.where(scored, np.log(normalisers), 0.0).sum(axis=1)
        self.loading = table.cov[:, p:, :p] @ self.whitening.swapaxes(1, 2)  # G
        # side / error, where the side is +1 for an upper limit, -1 for a lower one, and else 0.
        # A limit with no error gets 0, since the quadrature's grid simply ends there.
        self.limit = np.where(has_error, table.limits[:, :p], 0) / scale

        responses = table.responses_alone()
        explained = self.loading @ self.loading.swapaxes(1, 2)
        self.responses = replace(responses, cov=responses.cov - explained)

    def at(self, row: np.ndarray, x: Array) -> tuple[Array, Array]:
        """Give the covariates' log likelihood, and G w, at true covariates (..., block, node, p).

        Each block of quadrature nodes belongs to one row, whose index is in ``row`` (block,).
        The detections contribute N(e_x | 0, K K'), and a limit Phi(side (limit - x) / error).
        """
        errors = self.values[row, None] - x
        w = (self.whitening[row, None] * errors[..., None, :]).sum(axis=-1)
        logp = self.constant[row, None] - (w * w).sum(axis=-1) / 2
        if self.limit.any():
            limit = self.limit[row, None]
            logp = logp + ((limit != 0) * log_normal_cdf(limit * errors)).sum(axis=-1)
        mean_y_error = (self.loading[row, None] * w[..., None, :]).sum(axis=-1)
        return logp, mean_y_error
