"""Choose how finely a curve's likelihood is integrated over its uncertain covariate."""

import numpy as np
from scipy import special

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.pilot import fit_terms, usable_rows
from pymc_lrgs.parts.effects.pilot import levelled
from pymc_lrgs.parts.relations.forms.nodes import NO_GRID, Resolution
from pymc_lrgs.spec import Spec

_REACH = 3.0  # how far the grid goes beyond the data, in units of the covariate's spread


def choose_resolution(
    spec: Spec, scaling: Standardization, trend: bool, refine: float
) -> Resolution:
    """Judge the curve's gradient and scatter from a cubic, erring towards steep and thin."""
    if not spec.table.uncertain_covariates:
        return NO_GRID
    spec = levelled(spec)
    j, p = spec.table.uncertain_covariates[0], spec.table.p
    z, errors = scaling.standard(spec.table.values), spec.table.error_sd / scaling.scale
    known = z[~spec.table.missing[:, j] & (errors[:, j] <= max(2, np.median(errors[:, j]))), j]
    places = np.linspace(known.min() - _REACH, known.max() + _REACH, 41)
    # Errors on x flatten a least-squares fit by about this factor.
    attenuation = max(1 - np.median(errors[:, j]) ** 2, 0.4) ** 1.5

    def terms(x: np.ndarray) -> list[np.ndarray]:
        u = np.nan_to_num(scaling.standard_x(x)).T
        return [u[j], u[j] ** 2, u[j] ** 3, *np.delete(u, j, axis=0)]

    gradients, scatter = np.ones((len(places), spec.table.m)), np.zeros(spec.table.m)
    for r, coefficients in enumerate(fit_terms(spec, scaling, terms).coefficients):
        rows = usable_rows(spec.table, scaling, r, p + 5) & ~spec.table.missing[:, j]
        if rows.sum() > p + 5:
            x, slope = z[rows, j], np.polynomial.Polynomial(coefficients[:4]).deriv() / attenuation
            typical = np.sqrt(np.mean(slope(x) ** 2))
            gradients[:, r] = np.maximum(abs(slope(places.clip(x.min(), x.max()))), 1.5 * typical)
            noise = np.median(errors[rows, p + r] ** 2 + (typical * errors[rows, j]) ** 2)
            fitted = coefficients[0] + coefficients[1:] @ terms(spec.table.values[rows, :p])
            residual = np.median(abs(z[rows, p + r] - fitted)) / special.ndtri(0.75)
            scatter[r] = np.sqrt(max(residual**2 - 1.5 * noise, 0.0)) / (5 if trend else 2)
    ends, spread = scaling.center[j] + scaling.scale[j] * places[[0, -1]], scaling.scale[j]
    gradients, scatter = gradients * scaling.slope_scale[:, j], scatter * scaling.y_scale
    return Resolution(j, (ends[0], ends[1]), spread, gradients.tolist(), scatter.tolist(), refine)
