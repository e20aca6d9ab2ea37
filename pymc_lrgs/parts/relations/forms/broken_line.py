"""Two lines in the first covariate, x_0, that meet at a break. For each response,

    mean(x) = line(x) + (change of slope) * max(x_0 - break_point, 0).

The line is the base class's polynomial, of degree 1. Its coefficients, in standard units, come
first in ``curve_coefficients``, which is (draw, m, 1 + p + 1): a constant, p slopes, and the change
of slope. The base class ignores that last entry. ``break_point`` is in fit units.
"""

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.forms.polynomial import PolynomialRelation


class BrokenRelation(PolynomialRelation):
    """The change of slope, in standard units, is the last of the ``curve_coefficients``."""

    def term_names(self, covariates: tuple[str, ...]) -> list[str]:
        """Label the ``curve_coefficients``: the line's, and then the change of slope."""
        return [*super().term_names(covariates), "above the break"]

    def _change_of_slope(self, parameters: Parameters) -> Array:
        """Give the slope above the break minus that below, as (draw, m), in fit units."""
        return parameters["curve_coefficients"][..., -1] * self.scaling.slope_scale[:, 0]

    def mean(self, x: Array, parameters: Parameters) -> Array:
        """Give the (draw, k, m) mean responses at (draw, k, p) covariates, in fit units."""
        from_break = x[..., :1] - parameters["break_point"][..., None, :]
        hinge = backend(from_break).maximum(from_break, 0.0)
        return super().mean(x, parameters) + self._change_of_slope(parameters)[..., None, :] * hinge

    def bounds(self) -> dict[str, tuple[float, float]]:
        """Give the ends of the break point's uniform prior, once they have been chosen."""
        return {"break_point": self.breaks} if self.breaks else {}

    def coefficients(self, parameters: Parameters, origin: np.ndarray) -> dict[str, Array]:
        """Give ``intercept``, the mean at x = ``origin``, and the slopes below and above.

        The base class gets the intercept from this class's `mean`, so it includes the hinge.
        ``slope`` (draw, m, p) holds below the break. ``slope_above`` (draw, m) is for x_0 alone.
        """
        of_line = super().coefficients(parameters, origin)
        slope_above = of_line["slope"][..., 0] + self._change_of_slope(parameters)
        return of_line | {"slope_above": slope_above}
