"""Split each row's normal errors into the covariates', and the responses' given those.

With e_x and e_y a row's errors, and K K' = Cov(e_x),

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
    """What the measured covariates of some rows say of the true ones, and of the errors of y."""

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
        # A limit's side over its error. An exact limit is left to the grid, which ends there.
        self.limit = np.where(has_error, table.limits[:, :p], 0) / scale

        responses = table.responses_alone()
        explained = self.loading @ self.loading.swapaxes(1, 2)
        self.responses = replace(responses, cov=responses.cov - explained)

    def at(self, row: np.ndarray, x: Array) -> tuple[Array, Array]:
        """Give the covariates' log likelihood, and G w, at true covariates (..., block, node, p).

        ``row`` is each block's. A limit's likelihood is Phi(side (limit - x) / error).
        """
        errors = self.values[row, None] - x
        w = (self.whitening[row, None] * errors[..., None, :]).sum(axis=-1)
        logp = self.constant[row, None] - (w * w).sum(axis=-1) / 2
        if self.limit.any():
            limit = self.limit[row, None]
            logp = logp + ((limit != 0) * log_normal_cdf(limit * errors)).sum(axis=-1)
        mean_y_error = (self.loading[row, None] * w[..., None, :]).sum(axis=-1)
        return logp, mean_y_error
