"""Split each row's normal errors into the covariates', and the responses' given those.

Let e_x and e_y be a row's errors (measured minus true). Here e_x holds only the covariates that are
detections with a nonzero error. With K K' = Cov(e_x),

    w = K^-1 e_x  is standard normal,
    e_y given e_x  is normal, with mean G w and covariance Cov(e_y) - G G',  where G = Cov(e_y, w).

A covariate may instead be a limit at the value c, with the error s. Its *side* is +1 for an upper
limit and -1 for a lower one. At a given true x, the row's likelihood is a normal one of y, times

    N(e_x | 0, K K') * product over the limits of Phi(side (c - x) / s).                (1)

The product requires that a limit's error be uncorrelated with all the row's other errors. That is
not checked here: `model` refuses a curve with "a limit on a covariate whose error is correlated".
Missing and exact covariates give no factor. Nor does a limit with s = 0, at which the caller must
end its range of x.
"""

from dataclasses import replace

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.algebra import log_normal_cdf
from pymc_lrgs.matrices import Array, outer, standardised


class CovariateErrors:
    """K^-1 and G for each row of a table, whose p covariates come before its responses.

    values           (row, p)      the measured covariates, with c for a limit and 0 if missing
    whitening        (row, p, p)   K^-1, with zeros for the covariates that are not in e_x
    constant         (row,)        -log det(sqrt(2 pi) K)
    loading          (row, m, p)   G
    side_over_error  (row, p)      side / s for a limit with s > 0, and otherwise 0
    responses                      a table of the responses, with the covariance Cov(e_y) - G G'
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
        self.constant = -np.where(scored, np.log(normalisers), 0.0).sum(axis=1)
        self.loading = table.cov[:, p:, :p] @ self.whitening.swapaxes(1, 2)  # G
        self.side_over_error = np.where(has_error, table.limits[:, :p], 0) / scale

        responses = table.responses_alone()
        explained = self.loading @ self.loading.swapaxes(1, 2)
        self.responses = replace(responses, cov=responses.cov - explained)

    def at(self, row: np.ndarray, x: Array) -> tuple[Array, Array]:
        """Give the logarithm of (1), and G w, at true covariates (..., block, node, p).

        Each block of quadrature nodes belongs to one row, whose index is in ``row`` (block,).
        """
        errors = self.values[row, None] - x
        w = (self.whitening[row, None] * errors[..., None, :]).sum(axis=-1)
        logp = self.constant[row, None] - (w * w).sum(axis=-1) / 2
        if self.side_over_error.any():
            side_over_s = self.side_over_error[row, None]
            logp = logp + ((side_over_s != 0) * log_normal_cdf(side_over_s * errors)).sum(axis=-1)
        mean_y_error = (self.loading[row, None] * w[..., None, :]).sum(axis=-1)
        return logp, mean_y_error
