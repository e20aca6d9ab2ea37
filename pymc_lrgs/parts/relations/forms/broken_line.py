"""Two lines in the first covariate, x_0, that meet at a break.

mean(x) = a line + (change of slope) * max(x_0 - break_point, 0)
"""

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.forms.polynomial import PolynomialRelation


class BrokenRelation(PolynomialRelation):
    """The change of slope, in standard units, is the last of the ``curve_coefficients``."""

    def term_names(self, covariates: tuple[str, ...]) -> list[str]:
        return [*super().term_names(covariates), "above the break"]

    def _change_of_slope(self, parameters: Parameters) -> Array:
        """Give it as (draw, m), in the units of the fit."""
        return parameters["curve_coefficients"][..., -1] * self.scaling.slope_scale[:, 0]

    def mean(self, x: Array, parameters: Parameters) -> Array:
        from_break = x[..., :1] - parameters["break_point"][..., None, :]
        hinge = backend(from_break).maximum(from_break, 0.0)
        return super().mean(x, parameters) + self._change_of_slope(parameters)[..., None, :] * hinge

    def bounds(self) -> dict[str, tuple[float, float]]:
        return {"break_point": self.breaks} if self.breaks else {}

    def coefficients(self, parameters: Parameters, origin: np.ndarray) -> dict[str, Array]:
        of_line = super().coefficients(parameters, origin)
        slope_above = of_line["slope"][..., 0] + self._change_of_slope(parameters)
        return of_line | {"slope_above": slope_above}
