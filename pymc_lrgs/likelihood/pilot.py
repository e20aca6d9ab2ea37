"""The least-squares fit that starting values, the outliers' scale and a curve's grid come from."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization, informative
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.effects.pilot import levelled
from pymc_lrgs.spec import Spec


class PilotFit(NamedTuple):
    """Both are by response, and in standard units."""

    coefficients: np.ndarray  # of 1 and then the terms
    variance: np.ndarray  # of the residuals


def powers_up_to(table: Table, degree: int) -> tuple[tuple[int, int], ...]:
    """List each term's covariate and power. A covariate with few values gets fewer powers."""
    counts = [len(np.unique(x[~np.isnan(x)])) for x in table.values[:, : table.p].T]
    return tuple((j, k) for k in range(1, degree + 1) for j in range(table.p) if k < counts[j])


def usable_rows(table: Table, scaling: Standardization, r: int, least: int) -> np.ndarray:
    """Choose the rows that are well measured in x and response r, unless those are few."""
    good = informative(table, scaling)[:, [*range(table.p), table.p + r]].all(axis=1)
    return good if good.sum() > max(least, table.n / 20) else ~table.missing[:, table.p + r]


def fit_terms(
    spec: Spec,
    scaling: Standardization,
    terms: Callable[[np.ndarray], Iterable[np.ndarray]],
    fixed: np.ndarray | None = None,
) -> PilotFit:
    """Regress each response on a constant and ``terms(x)``, with gaps in x filled by its centre.

    ``fixed`` (m, 1 + terms) holds the coefficients that are not to be fitted, and else NaN.
    """
    spec = levelled(spec)
    x = np.where(spec.table.missing, scaling.center, spec.table.values)[:, : spec.table.p]
    design = np.column_stack([np.ones(spec.table.n), *terms(x)])
    found = np.full((spec.table.m, design.shape[1]), np.nan) if fixed is None else fixed.copy()
    variance = np.zeros(spec.table.m)
    for r, (own, free) in enumerate(zip(found, np.isnan(found), strict=True)):
        rows = usable_rows(spec.table, scaling, r, design.shape[1] + 2)
        columns, y = design[rows], scaling.standard(spec.table.values[rows])[:, spec.table.p + r]
        rest = y - columns[:, ~free] @ own[~free]
        own[free] = np.linalg.lstsq(columns[:, free], rest, rcond=1e-8)[0]
        variance[r] = np.mean((y - columns @ own) ** 2)
    return PilotFit(found, variance)
