"""The least-squares fit that starting values, the outliers' scale and a curve's grid come from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...data.dataset import Dataset
from ...data.standardization import Standardization


class PilotFit(NamedTuple):
    """Both are by response, and in standard units."""

    coefficients: np.ndarray  # of 1 and then the terms
    variance: np.ndarray  # of the residuals


def powers_up_to(dataset: Dataset, degree: int) -> tuple[tuple[int, int], ...]:
    """List each term's covariate and power. A covariate with few values gets fewer powers."""
    counts = [len(np.unique(x[~np.isnan(x)])) for x in dataset.values[:, : dataset.p].T]
    return tuple((j, k) for k in range(1, degree + 1) for j in range(dataset.p) if k < counts[j])


def fit_terms(
    dataset: Dataset, scaling: Standardization, terms: Callable[[np.ndarray], list[np.ndarray]]
) -> PilotFit:
    p = dataset.p
    x = np.where(dataset.missing[:, :p], scaling.x_center, dataset.values[:, :p])
    design, found = np.column_stack([np.ones(dataset.n), *terms(x)]), []
    for y in scaling.standard(dataset.values)[:, p:].T:
        rows = ~np.isnan(y)
        coefficients = np.linalg.lstsq(design[rows], y[rows], rcond=1e-8)[0]
        found.append((coefficients, np.mean((y - design @ coefficients)[rows] ** 2)))
    return PilotFit(*map(np.array, zip(*found, strict=True)))
