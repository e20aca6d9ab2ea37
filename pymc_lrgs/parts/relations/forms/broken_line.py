"""Two lines in the first covariate that meet at a break."""

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.forms.polynomial import PolynomialRelation


class BrokenRelation(PolynomialRelation):
    """A line plus a hinge, max(x - break, 0), whose coefficient is the last of all."""

    def term_names(self, covariates: tuple[str, ...]) -> list[str]:
        return [*super().term_names(covariates), "above the break"]

    def _change_of_slope(self, parameters: Parameters) -> Array:
        return parameters["curve_coefficients"][..., -1] * self.scaling.slope_scale[:, 0]

    def mean(self, x: Array, parameters: Parameters) -> Array:
        above = x[..., :1] - parameters["break_point"][..., None, :]
        hinge = self._change_of_slope(parameters)[..., None, :] * backend(above).maximum(above, 0.0)
        return super().mean(x, parameters) + hinge

    def bounds(self) -> dict[str, tuple[float, float]]:
        return {"break_point": self.breaks} if self.breaks else {}

    def coefficients(self, parameters: Parameters, origin: np.ndarray) -> dict[str, Array]:
        found = super().coefficients(parameters, origin)
        return found | {"slope_above": found["slope"][..., 0] + self._change_of_slope(parameters)}
