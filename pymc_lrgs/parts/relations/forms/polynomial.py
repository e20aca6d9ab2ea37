"""A polynomial in each covariate."""

from math import comb

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.description import POWER_NAMES
from pymc_lrgs.parts.relations.forms.curve import CurvedRelation


class PolynomialRelation(CurvedRelation):
    """In standard units, the mean is ``curve_coefficients`` times 1 and then the ``terms``."""

    def term_names(self, covariates: tuple[str, ...]) -> list[str]:
        return ["constant", *(covariates[j] + f"^{k}" * (k > 1) for j, k in self.powers)]

    def mean(self, x: Array, parameters: Parameters) -> Array:
        coefficients = parameters["curve_coefficients"][..., None, :, :]
        total = coefficients[..., 0]
        for t, term in enumerate(self.terms(x), start=1):
            total = total + coefficients[..., t] * term[..., None]
        return self.scaling.y_center + self.scaling.y_scale * total

    def coefficients(self, parameters: Parameters, origin: np.ndarray) -> dict[str, Array]:
        """Expand the polynomial in powers of x less ``origin``, by the binomial theorem."""
        scaling, at = self.scaling, self.scaling.standard_x(origin)
        own = parameters["curve_coefficients"][..., 1 : 1 + len(self.powers), None]
        found = {"intercept": self.mean(origin[None], parameters)[..., 0, :]}
        for order, name in enumerate(POWER_NAMES[: max(k for _, k in self.powers)], start=1):
            weights = np.zeros((len(self.powers), scaling.p))
            for t, (j, k) in enumerate(self.powers):
                weights[t, j] = comb(k, order) * at[j] ** max(k - order, 0)
            unit = scaling.y_scale[:, None] / scaling.x_scale**order
            found[name] = (own * weights).sum(axis=-2) * unit
        return found
