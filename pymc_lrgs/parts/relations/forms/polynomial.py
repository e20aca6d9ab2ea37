"""A polynomial in each covariate, with any products of two.

With u the covariates in standard units, and c the ``curve_coefficients`` of one response,

    mean(x) = y_center + y_scale (c_0 + sum of c_t u_j^k + sum of c_ij u_i u_j).

The first sum is over the pairs (j, k) of covariate and power in ``powers``, and the second over the
pairs (i, j) in ``products``. ``curve_coefficients`` has c_0 and then the others, in that order.
"""

from math import comb

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.description import POWER_NAMES
from pymc_lrgs.parts.relations.forms.curve import CurvedRelation
from pymc_lrgs.parts.relations.interactions import product_labels


class PolynomialRelation(CurvedRelation):
    """The relation of a ``Polynomial``."""

    def term_names(self, covariates: tuple[str, ...]) -> list[str]:
        """Label the coefficients c."""
        names = [covariates[j] if k == 1 else f"{covariates[j]}^{k}" for j, k in self.powers]
        return ["constant", *names, *product_labels(self.products, covariates)]

    def mean(self, x: Array, parameters: Parameters) -> Array:
        """Give the (draw, point, m) mean responses at (draw, point, p) covariates, in fit units."""
        c = parameters["curve_coefficients"][..., None, :, :]  # (draw, 1, m, 1 + basis function)
        standard_mean = c[..., 0]
        for t, basis_function in enumerate(self.basis_functions(x), start=1):
            standard_mean = standard_mean + c[..., t] * basis_function[..., None]
        return self.scaling.y_center + self.scaling.y_scale * standard_mean

    def coefficients(self, parameters: Parameters, origin: np.ndarray) -> dict[str, Array]:
        """Expand the polynomial in powers of x less ``origin``.

        With o the origin in standard units, the binomial theorem gives

            u^k = sum over orders r of  C(k, r) o^(k - r) (u - o)^r.

        So the coefficient of (x_j - origin_j)^r is y_scale / x_scale_j^r times the sum, over the
        basis functions of covariate j, of c_t C(k, r) o_j^(k - r). Only those with k >= r count.

        Order 1 is named "slope", order 2 "quadratic", and so on. Each is (draw, m, p). The
        "intercept" is the mean at the origin, which is given as (p,) in fit units.
        """
        scaling = self.scaling
        o = scaling.standard_x(origin)
        # Without c_0, so below t counts from 0. The shape is (draw, m, basis function, 1).
        c = parameters["curve_coefficients"][..., 1 : 1 + len(self.powers), None]
        degree = max(k for _, k in self.powers)

        coefficients = {"intercept": self.mean(origin[None], parameters)[..., 0, :]}
        for order, name in enumerate(POWER_NAMES[:degree], start=1):
            weights = np.zeros((len(self.powers), scaling.p))
            for t, (j, k) in enumerate(self.powers):
                if k >= order:
                    weights[t, j] = comb(k, order) * o[j] ** (k - order)
            unit = scaling.y_scale[:, None] / scaling.x_scale**order
            coefficients[name] = (c * weights).sum(axis=-2) * unit
        if self.products:
            coefficients |= self._with_products(parameters, coefficients["slope"], o)
        return coefficients

    def _with_products(
        self, parameters: Parameters, slope: Array, o: np.ndarray
    ) -> dict[str, Array]:
        """Give the (draw, m, product) "interaction", and the slope with the products' terms.

            u_i u_j = (u_i - o_i) (u_j - o_j) + o_j (u_i - o_i) + o_i (u_j - o_j) + o_i o_j.

        So c_ij adds c_ij o_j to the slope on u_i, and c_ij o_i to that on u_j.
        """
        scaling = self.scaling
        c = parameters["curve_coefficients"][..., 1 + len(self.powers) :]
        weights = np.zeros((len(self.products), scaling.p))
        for t, (i, j) in enumerate(self.products):
            weights[t, i] = o[j]
            weights[t, j] = o[i]
        product_scale = scaling.x_scale[np.array(self.products)].prod(axis=1)
        return {
            "slope": slope + (c[..., None] * weights).sum(axis=-2) * scaling.slope_scale,
            "interaction": c * (scaling.y_scale[:, None] / product_scale),
        }
