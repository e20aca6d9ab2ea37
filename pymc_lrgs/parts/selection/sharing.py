"""Let many points share a few censored points, each of which costs a quadrature under a curve.

1. Points whose limits, errors and given covariates are identical share one.
2. If they differ only in the variance v of the error of the variable that was cut on, then
   log P(selected) is a smooth function of log v. It is interpolated from Chebyshev nodes.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from pymc_lrgs.likelihood.algebra import padded
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.matrices import Array

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec

# That function is analytic within pi of the real axis. So over a range R of log v, each further
# node divides the error by about 4 pi / R. These counts keep it below 1e-6.
_FEWEST_NODES = 6
_NODES_PER_E_FOLD = 2


class Sharing(NamedTuple):
    """How the n points get their values from those of the k censored points."""

    counts: np.ndarray  # (k,): each censored point's weight in the sum over all points
    shared: np.ndarray | None = None  # (n,): the index of the one that each shares, in case 1
    interpolation: np.ndarray | None = None  # (k, n), in case 2

    def by_point(self, values: Array) -> Array:
        """Turn (draw, k) values into (draw, n)."""
        if self.interpolation is not None:
            return values @ self.interpolation
        return values if self.shared is None else values[:, self.shared]


def _numbers_by_point(rows: Rows) -> np.ndarray:
    """Put all that describes a point's rows into one row of an (n, any number) array."""
    table = rows.table
    values = np.nan_to_num(table.values, nan=np.inf)  # NaN would not equal itself
    by_row = np.column_stack([values, table.cov.reshape(table.n, -1), rows.log_weight])
    # (row, point): the indices of each point's rows. A point with fewer rows repeats its last one.
    row_index, _ = padded(rows.first)
    return by_row[row_index.T].reshape(rows.n_points, -1)


def distinct_points(terms: list[Rows]) -> tuple[np.ndarray, Sharing]:
    """Find the points that have identical rows in every term, and keep the first of each such set.

    Give the indices of the kept points, and how all points share those.
    """
    by_point = np.hstack([_numbers_by_point(rows) for rows in terms])
    _, first, which_set = np.unique(by_point, axis=0, return_index=True, return_inverse=True)
    # first[which_set] is, for each point, the first point that is identical to it.
    kept, index = np.unique(first[which_set], return_inverse=True)
    return kept, Sharing(np.bincount(index), shared=index)


def interpolate_in_variance(spec: Spec) -> tuple[Spec, Sharing] | None:
    """Give a model whose points are the nodes of case 2, or None if that would not serve."""
    table = spec.table
    selection = spec.selection
    assert selection is not None
    j = selection.variables[0]
    variances = table.cov[:, j, j]
    cuts_differ = any(cut.varies or np.ptp(cut.width) > 0 for cut in selection.active)
    has_more = table.raw or selection.given or len(selection.variables) > 1
    if cuts_differ or has_more or not variances.all():
        return None

    log_variances = np.log(variances)
    low = log_variances.min()
    extent = np.ptp(log_variances)
    n_nodes = _FEWEST_NODES + int(_NODES_PER_E_FOLD * extent)
    if len(np.unique(variances)) <= n_nodes:
        return None
    nodes = low + extent * (1 + np.polynomial.chebyshev.chebpts1(n_nodes)) / 2
    interpolation = BarycentricInterpolator(nodes, np.eye(n_nodes))(log_variances).T

    copies = spec.of_points(np.zeros(n_nodes, int))
    cov = copies.table.cov.copy()
    cov[:, j, j] = np.exp(nodes)
    at_nodes = replace(copies, table=replace(copies.table, cov=cov))
    return at_nodes, Sharing(interpolation.sum(axis=1), interpolation=interpolation)
