"""Refuse exact linear relations in a table, which leave a slope unknown or the scatter zero.

``exact`` (n, d) marks the measurements that equal their true values. It can mark fewer than
``table.exact``, since a model may add errors that the table does not list.
"""

import numpy as np

from pymc_lrgs.inputs.messages import refuse_rows, row_name, warn
from pymc_lrgs.inputs.standardization import WORST_COLLINEARITY
from pymc_lrgs.inputs.table import Table

_ROUNDING = 1e-14  # a relative error of some 50 roundings in double precision
_RANK_TOLERANCE = 1e-12  # a singular value this far below the largest is rounding, with a margin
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
    rounding = _ROUNDING * (abs(columns).max(axis=0) / spread).max()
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
    """Refuse a response that has no errors and is a linear function of other such variables."""
    exact_variables = exact.all(axis=0)
    if not exact_variables[table.p :].any() or table.n <= exact_variables.sum():
        return
    dependent = _dependent_columns(table.values[:, exact_variables])
    variables = np.flatnonzero(exact_variables)[dependent]
    if (variables >= table.p).any():
        raise ValueError(
            f"y: {[table.names[j] for j in variables]} obey an exact linear relation and have no "
            "errors, so there is no scatter to fit. Give y_err, or leave a response out."
        )


def _lie_on_a_line(table: Table, exact: np.ndarray, points: np.ndarray, j: int) -> bool:
    """Say whether response j lies exactly on a line at more of the marked points than it must.

    A line is fitted by least squares, in the covariates that are exact at all of the points. Then:

    1. Its residuals must be zero, to rounding.
    2. The points must outnumber rank + q, where rank counts the line's independent coefficients,
       and q counts the other, noisy, covariates.

    The reason for 2 is as follows. At a small scatter s, N such points have a likelihood of order
    s^-N. That needs the line's coefficients to be within about s of the fitted ones. It also needs
    the q other slopes to be within about s of 0, or the covariates' errors would add variance. So
    the integral over all coefficients goes as s^(rank + q - N), which is unbounded if N > rank + q.
    """
    if points.sum() < 2:
        return False
    exact_covariates = exact[points, : table.p].all(axis=0)
    x = table.values[points, : table.p][:, exact_covariates]
    y = table.values[points, j]
    spread = np.ptp(x, axis=0)
    design = np.column_stack([np.ones(len(x)), (x - x[0]) / np.where(spread > 0, spread, 1.0)])
    solution, _, rank, _ = np.linalg.lstsq(design, y - y[0], rcond=_RANK_TOLERANCE)
    misfit = abs(y - y[0] - design @ solution).max()
    overdetermined = len(y) - rank > (~exact_covariates).sum()
    return overdetermined and misfit <= _ROUNDING * abs(y).max()


def check_exact_responses(table: Table, exact: np.ndarray, default_prior: bool) -> None:
    """Refuse exact responses that lie on a line, or repeat, since they force the scatter to zero.

    Equal responses lie on a line of slope 0, so one test finds both cases.

    The likelihood of such points grows without bound as the scatter goes to 0. Two sets of points
    are tried for each response: those at which it is exact, and those at which the covariates are
    too.

    This only warns if zero may be ruled out otherwise: by a prior on the scatter that is not the
    ``default_prior``, or by an exact limit on that response, which the line may violate.
    """
    has_exact_covariates = exact[:, : table.p].all(axis=1)
    has_exact_limit = ((table.limits != 0) & (table.error_sd == 0)).any(axis=0)
    for j in range(table.p, table.p + table.m):
        for points in (exact[:, j], exact[:, j] & has_exact_covariates):
            if not _lie_on_a_line(table, exact, points, j):
                continue
            problem = (
                f"{table.names[j]!r} has no error, and repeats or lies exactly on a line, which "
                "forces the scatter to zero,"
            )
            remedy = "Give those rows their errors, or use NaN if they are placeholders."
            if default_prior and not has_exact_limit[j]:
                refuse_rows(points, "y_err", problem, remedy)
            warn(f"y_err: {problem} in {row_name(points.argmax())} and others. {remedy}")
            break
