"""Choose how finely a curve's likelihood is integrated over its uncertain covariate, x.

A grid must resolve the width in x over which a response's likelihood changes. That is about
sqrt(scatter^2 + error^2) / gradient. The grid is laid before the curve is fitted, so the gradient
and the scatter are estimated from a least-squares cubic in x. In standard units, for each response,

    attenuation = max(1 - (median error of x)^2, _LEAST_RELIABILITY)^_ATTENUATION_POWER,
    slope(x)    = the cubic's derivative / attenuation,
    gradient(x) = max(|slope(x)|, _GRADIENT_MARGIN * b),    where b is the slope's root mean square,
    scatter     = sqrt(max(residual variance - _ERROR_MARGIN * v, 0)) / a scatter margin,

where v is the median of (error of y)^2 + (b * error of x)^2. The *spread* of x is its standard
unit, roughly its standard deviation.

To overestimate the gradient or underestimate the scatter costs only time, so every margin errs that
way. Their values are conventions: a fit's ``quadrature_error`` says whether they sufficed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.pilot import fit_pilot, usable_points
from pymc_lrgs.parts.effects.pilot import without_offsets

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec

_REACH = 3.0  # how far the even grid goes beyond the data, in units of the covariate's spread
_USELESS_ERROR = 2  # in spreads. An x whose error exceeds this and the median sets no grid end
_GRADIENT_POINTS = 41  # at which the gradient is tabulated
_SPARE_POINTS = 5  # the fit has p + 3 coefficients, and needs more than p + 5 points

_LEAST_RELIABILITY = 0.4  # bounds the correction for errors on x, which could else be infinite
_ATTENUATION_POWER = 1.5  # 1 would suit a line, but errors flatten a cubic's terms more
_GRADIENT_MARGIN = 1.5  # no gradient is taken to be less than this times the typical one
_ERROR_MARGIN = 1.5  # on the variance that errors account for
_SCATTER_MARGIN = 2  # divides the scatter
_SCATTER_MARGIN_WITH_TREND = 5  # since a scatter that changes is somewhere much less than typical


@dataclass(frozen=True)
class Resolution:
    """How finely to integrate, in the units of the fit."""

    covariate: int | None  # None if all are exact
    ends: tuple[float, float]  # of the part of the grids that is evenly spaced
    spread: float  # the covariate's
    # (x, response): the curve's rough gradients, at values of x evenly between the ends.
    gradients: list[list[float]]
    scatter: list[float]  # by response, the least that it is likely to be
    refine: float  # the user's factor on the number of nodes


NO_GRID = Resolution(
    covariate=None, ends=(0.0, 0.0), spread=1.0, gradients=[], scatter=[], refine=1
)


def choose_resolution(
    spec: Spec, scaling: Standardization, trend: bool, refine: float
) -> Resolution:
    """Judge the curve's gradient and scatter from a cubic in the uncertain covariate.

    A covariate is uncertain if it has an error, a limit or a missing value at some point. At most
    one may be. ``trend`` says whether the scatter changes with x. `without_offsets` first subtracts
    rough estimates of any random effects on the intercept, which would else pass for scatter.
    """
    if not spec.table.uncertain_covariates:
        return NO_GRID
    spec = without_offsets(spec)
    table = spec.table
    p = table.p
    j = table.uncertain_covariates[0]
    # Until the end, everything is in standard units.
    values = scaling.standard(table.values)
    errors = table.error_sd / scaling.scale
    has_x = ~table.missing[:, j]

    typical_error = np.median(errors[:, j])
    known_x = values[has_x & (errors[:, j] <= max(_USELESS_ERROR, typical_error)), j]
    x_grid = np.linspace(known_x.min() - _REACH, known_x.max() + _REACH, _GRADIENT_POINTS)
    # Errors on x flatten a least-squares line by the reliability ratio, 1 - error^2.
    # That form holds because the measured x has a variance of about 1.
    attenuation = max(1 - typical_error**2, _LEAST_RELIABILITY) ** _ATTENUATION_POWER

    def basis_functions(x: np.ndarray) -> list[np.ndarray]:
        u = np.nan_to_num(scaling.standard_x(x)).T
        products = [u[a] * u[b] for a, b in spec.relation.products]
        return [u[j], u[j] ** 2, u[j] ** 3, *np.delete(u, j, axis=0), *products]

    # A response with too few points keeps these defaults: a gradient of 1 and no scatter.
    gradients = np.ones((len(x_grid), table.m))
    scatter = np.zeros(table.m)
    least_points = p + _SPARE_POINTS
    for r, coefficients in enumerate(fit_pilot(spec, scaling, basis_functions).coefficients):
        used = usable_points(table, scaling, r, least_points) & has_x
        if used.sum() <= least_points:
            continue
        # The coefficients are those of 1, x, x^2 and x^3, then of the other covariates and
        # products.
        x = values[used, j]
        slope = np.polynomial.Polynomial(coefficients[:4]).deriv() / attenuation
        typical_slope = np.sqrt(np.mean(slope(x) ** 2))
        local_slope = abs(slope(x_grid.clip(x.min(), x.max())))  # a cubic cannot be extrapolated
        gradients[:, r] = np.maximum(local_slope, _GRADIENT_MARGIN * typical_slope)
        # A product of x and another covariate adds its coefficient times that one to the slope.
        for coefficient, pair in zip(coefficients[p + 3 :], spec.relation.products, strict=True):
            if j in pair:
                other = values[:, sum(pair) - j]
                gradients[:, r] += abs(coefficient) * np.nanmax(abs(other)) / attenuation

        # scatter^2 = the residuals' variance, from their median size, less that of the errors.
        # The median size of a normal residual is Phi^-1(0.75) standard deviations.
        fitted = coefficients[0] + coefficients[1:] @ basis_functions(table.values[used, :p])
        residual_sd = np.median(abs(values[used, p + r] - fitted)) / special.ndtri(0.75)
        from_errors = np.median(errors[used, p + r] ** 2 + (typical_slope * errors[used, j]) ** 2)
        variance = max(residual_sd**2 - _ERROR_MARGIN * from_errors, 0.0)
        scatter[r] = np.sqrt(variance) / (_SCATTER_MARGIN_WITH_TREND if trend else _SCATTER_MARGIN)

    low, high = scaling.center[j] + scaling.scale[j] * x_grid[[0, -1]]
    return Resolution(
        covariate=j,
        ends=(low, high),
        spread=scaling.scale[j],
        gradients=(gradients * scaling.slope_scale[:, j]).tolist(),
        scatter=(scatter * scaling.y_scale).tolist(),
        refine=refine,
    )
