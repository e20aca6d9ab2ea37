"""The pilot fit: ordinary least squares, from which starting values and a curve's grid come.

Each of the m responses is fitted by itself, in standard units and with the errors ignored:

    y = c_0 + c_1 f_1(x) + ... + c_k f_k(x) + residual,

where the f are basis functions of the p covariates.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization, informative
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.spec import Spec

# A singular value below this share of the largest counts as zero, so that collinear basis
# functions get modest coefficients. It is about the square root of the machine's precision.
RANK_TOLERANCE = 1e-8
# Badly measured points are left out only if over n / 20 points would remain: a convention.
_ONE_POINT_IN = 20


class PilotFit(NamedTuple):
    """The fitted c and the residuals' variance, for each response, in standard units."""

    coefficients: np.ndarray  # (m, 1 + k)
    variance: np.ndarray  # (m,): the mean square of the residuals


def powers_up_to(table: Table, degree: int) -> tuple[tuple[int, int], ...]:
    """List the (covariate, power) of a polynomial's basis functions, lowest powers first.

    A covariate with v distinct values can determine only the powers below v.
    """
    n_values = [len(np.unique(x[~np.isnan(x)])) for x in table.values[:, : table.p].T]
    return tuple(
        (j, power) for power in range(1, degree + 1) for j in range(table.p) if power < n_values[j]
    )


def fewest_usable(table: Table) -> float:
    """Give the number that the well-measured points must exceed, to be fitted by themselves."""
    return table.n / _ONE_POINT_IN


def usable_points(table: Table, scaling: Standardization, response: int, least: int) -> np.ndarray:
    """Mark the (n,) points that are well measured in the covariates and in this response.

    A value is well measured if it is a detection whose error is at most twice ``scaling.scale``.
    If there are no more such points than ``least``, or than `fewest_usable`, mark instead every
    point whose response is not missing.
    """
    column = table.p + response
    well_measured = informative(table, scaling)[:, [*range(table.p), column]].all(axis=1)
    if well_measured.sum() > max(least, fewest_usable(table)):
        return well_measured
    return ~table.missing[:, column]


def fit_pilot(
    spec: Spec,
    scaling: Standardization,
    basis: Callable[[np.ndarray], Iterable[np.ndarray]],
    fixed: np.ndarray | None = None,
) -> PilotFit:
    """Regress each response on a constant and ``basis(x)``. A missing x is set to its centre.

    ``basis`` takes (n, p) covariates, in fit units, to k arrays of shape (n,). ``fixed`` (m, 1 + k)
    has the values of any coefficients that are not to be fitted, and NaN for the others.
    """
    # Offsets that many points have in common would otherwise pass for scatter.
    table = spec.effects.without_offsets(spec).table
    x = np.where(table.missing, scaling.center, table.values)[:, : table.p]
    whole_design = np.column_stack([np.ones(table.n), *basis(x)])
    size = whole_design.shape[1]
    coefficients = np.full((table.m, size), np.nan) if fixed is None else fixed.copy()
    variance = np.zeros(table.m)
    for response in range(table.m):
        # A few more points than coefficients, so that the residuals have a variance.
        points = usable_points(table, scaling, response, least=size + 2)
        design = whole_design[points]
        y = scaling.standard(table.values[points])[:, table.p + response]
        free = np.isnan(coefficients[response])
        unexplained = y - design[:, ~free] @ coefficients[response, ~free]
        solution = np.linalg.lstsq(design[:, free], unexplained, rcond=RANK_TOLERANCE)[0]
        coefficients[response, free] = solution
        variance[response] = np.mean((y - design @ coefficients[response]) ** 2)
    return PilotFit(coefficients, variance)
