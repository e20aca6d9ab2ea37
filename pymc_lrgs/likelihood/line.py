"""The straight line."""

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.marginal.line import LineMarginal
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.matrices import Array


class LinearRelation(Relation):
    """The mean is ``intercept + slope @ x``. Either is zero if the model lacks it."""

    label = "MarginalNormal"
    closed_form = LineMarginal
    linear = True

    def mean(self, x: Array, parameters: Parameters) -> Array:
        slope = parameters.get("slope", 0 * self.scaling.slope_scale)
        intercept = parameters.get("intercept", 0 * self.scaling.y_scale)
        return intercept[..., None, :] + x @ slope.swapaxes(-1, -2)

    def coefficients(self, parameters: Parameters, origin: np.ndarray) -> dict[str, Array]:
        return {"intercept": self.mean(origin[None], parameters)[..., 0, :]}
