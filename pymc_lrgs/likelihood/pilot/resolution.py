"""Choose how finely a curve's likelihood is integrated over its uncertain covariate."""

import numpy as np
from scipy import special

from ...data.dataset import Dataset, evenly
from ...data.standardization import Standardization
from ..marginal.nodes import NO_GRID, Resolution

_REACH = 3.0  # how far the grid goes beyond the data, in units of the covariate's spread


def choose_resolution(
    dataset: Dataset, scaling: Standardization, trend: bool, refine: float
) -> Resolution:
    """From a cubic through the measurements, erring towards steep and thin."""
    if not (uncertain := dataset.uncertain_covariates):
        return NO_GRID
    j, p = uncertain[0], dataset.p
    z, errors = (dataset.values - scaling.center) / scaling.scale, dataset.errors / scaling.scale
    known = z[~dataset.missing[:, j] & (errors[:, j] <= np.maximum(2, np.median(errors[:, j]))), j]
    places = np.linspace(known.min() - _REACH, known.max() + _REACH, 41)
    reliability = max(1 - np.median(errors[:, j]) ** 2, 0.4)
    gradients, scatter = [], []
    for r in range(p, p + dataset.m):
        rows = np.flatnonzero(dataset.detected[:, [j, r]].all(axis=1) & (errors[:, j] <= 2))
        rows = rows[evenly(len(rows), 5000)]
        gradient, least = np.ones(len(places)), 0.0
        if len(rows) > p + 5:
            x = z[rows, j]
            design = np.column_stack([x[:, None] ** np.arange(4), np.delete(z[rows, :p], j, 1)])
            found = np.linalg.lstsq(design, z[rows, r])[0]
            slope = np.polynomial.Polynomial(found[:4]).deriv() / reliability**1.5
            typical = np.sqrt(np.mean(slope(x) ** 2))
            gradient = np.maximum(abs(slope(places.clip(x.min(), x.max()))), 1.5 * typical)
            noise = np.median(errors[rows, r] ** 2 + (typical * errors[rows, j]) ** 2)
            residual = np.median(abs(z[rows, r] - design @ found)) / special.ndtri(0.75)
            least = np.sqrt(max(residual**2 - 1.5 * noise, 0.0)) / (5 if trend else 2)
        gradients.append(gradient * scaling.scale[r] / scaling.scale[j])
        scatter.append(float(least * scaling.scale[r]))
    low, high = scaling.center[j] + scaling.scale[j] * places[[0, -1]]
    return Resolution(
        j, (low, high), scaling.scale[j], np.transpose(gradients).tolist(), scatter, refine
    )
