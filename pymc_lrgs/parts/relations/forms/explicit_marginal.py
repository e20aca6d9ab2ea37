"""The likelihood of the measurements when all the true values are parameters."""

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.likelihood.gaussian import variables_first
from pymc_lrgs.likelihood.marginal.base import Marginal, Terms


class GivenTruth(Marginal):
    """Nothing is integrated out. An exact measurement fixes its true value, and scores zero."""

    def terms(self, parameters: Parameters) -> Terms:
        x, y = parameters["x_true"], parameters["y_true"]
        truth = backend(x, y).concatenate([x, y if y.ndim == 3 else y[..., None]], axis=2)
        truth = variables_first(self.by_row(self.scaling.standard(truth))[:, :, None, None], 1)
        residual, errors = self.values(parameters) - truth, self.error_cov(parameters)
        return Terms(np.zeros((1,) * 4), residual, errors, unscored=self.rows.error_sd == 0)
