"""Refuse exact linear relations in a table, which leave a slope unknown or the scatter zero.

``exact`` (n, d) marks the measurements that equal their true values. It can mark fewer than
``table.exact``, since a model may add errors that the table does not list.
"""

import numpy as np

from pymc_lrgs.inputs.standardization import WORST_COLLINEARITY
from pymc_lrgs.inputs.table import Table

ROUNDING = 1e-14  # a relative error of some 50 roundings in double precision
# A message names only the columns whose weight in a linear relation exceeds this. The weights
# form a unit vector. The value is a convention.
_LEAST_WEIGHT = 1e-3


def _dependent_columns(columns: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """Mark the columns that obey a linear relation, to rounding or to this tolerance.

    There is one if the standardised columns' least singular value is negligible beside their
    greatest. Its singular vector then holds the relation's weights.
    """
    spread = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), 0.0)
    if not spread.all():
        return spread == 0
    standardised = (columns - columns.mean(axis=0)) / spread
    _, singular_values, vectors = np.linalg.svd(standardised, full_matrices=False)
    # Taking off a mean that is large beside the spread magnifies rounding.
    rounding = ROUNDING * (abs(columns).max(axis=0) / spread).max()
    is_singular = singular_values[-1] < max(rounding, tolerance) * singular_values[0]
    return is_singular & (abs(vectors[-1]) > _LEAST_WEIGHT)


def check_covariates(table: Table) -> None:
    """Refuse covariates that are constant, too many or collinear."""
    x = table.values[:, : table.p]
    for name, column in zip(table.covariates, x.T, strict=True):
        if np.nanmin(column) == np.nanmax(column):
            raise ValueError(
                f"x: {name!r} is constant, so its slope cannot be told from the intercept. Leave "
                "it out: the model has its own intercept, and x=None fits a mean alone."
            )
    if table.n <= table.p:
        raise ValueError(f"x: {table.n} points are too few for {table.p} covariates.")
    complete = x[~np.isnan(x).any(axis=1)]
    # Test only if the points with no missing covariate are more than p, since p or fewer are
    # always collinear, and are most of the table, since the other points may break the relation.
    if len(complete) <= max(table.p, table.n / 2):
        return
    # WORST_COLLINEARITY is the largest condition number that the sampler can work with.
    dependent = _dependent_columns(complete, 1 / WORST_COLLINEARITY)
    if dependent.any():
        names = np.array(table.covariates)[dependent].tolist()
        raise ValueError(
            f"x: the covariates {names} are collinear, so their slopes cannot be told apart. "
            "Leave one out. If they are powers of one variable, subtract its mean first."
        )


def check_scatter_exists(table: Table, exact: np.ndarray) -> None:
    """Refuse responses that have no errors, and obey a linear relation among such variables.

    Their scatter would be fully correlated. Whether one response alone leaves a scatter depends on
    the relation, which checks that.
    """
    exact_variables = exact.all(axis=0)
    if not exact_variables[table.p :].any() or table.n <= exact_variables.sum():
        return
    dependent = _dependent_columns(table.values[:, exact_variables])
    variables = np.flatnonzero(exact_variables)[dependent]
    if (variables >= table.p).sum() > 1:
        raise ValueError(
            f"y: {[table.names[j] for j in variables]} obey an exact linear relation and have no "
            "errors, so there is no scatter to fit. Give y_err, or leave a response out."
        )
