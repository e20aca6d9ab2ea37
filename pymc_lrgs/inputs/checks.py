"""Check that a well-formed spec can be fitted, and warn of what looks wrong in it."""

import logging

import numpy as np

from pymc_lrgs.inputs.messages import refuse_rows, row_name, warn
from pymc_lrgs.inputs.standardization import WORST_COLLINEARITY
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.spec import Spec

_log = logging.getLogger("pymc.lrgs")
_CLEAR_OF_ZERO = 2.5  # in sigma
PLACEHOLDERS = (-9.9, -9.99, -99, -99.9, -99.99, -999, -999.9, -1234, -9999, -99999)


def _dependent_columns(columns: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """Mark the columns that obey a linear relation, to rounding or to this tolerance."""
    spread = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), 0.0)
    if not spread.all():
        return spread == 0
    _, singular, vectors = np.linalg.svd((columns - columns.mean(0)) / spread, full_matrices=False)
    rounding = 1e-14 * (abs(columns).max(axis=0) / spread).max()
    return (abs(vectors[-1]) > 1e-3) & (singular[-1] < max(rounding, tolerance) * singular[0])


def _check_covariates(table: Table) -> None:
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
    # A few complete rows among many with gaps are collinear by necessity.
    if len(complete) <= max(table.p, table.n / 2):
        return
    if (tied := _dependent_columns(complete, 1 / WORST_COLLINEARITY)).any():
        names = np.array(table.covariates)[tied].tolist()
        raise ValueError(
            f"x: the covariates {names} are collinear, so their slopes cannot be told apart. "
            "Leave one out. If they are powers of one variable, subtract its mean first."
        )


def _check_scatter_exists(spec: Spec) -> None:
    exact = spec.exact.all(axis=0)
    if exact[spec.table.p :].any() and spec.table.n > exact.sum():
        tied = np.flatnonzero(exact)[_dependent_columns(spec.table.values[:, exact])]
        if len(tied) and tied[-1] >= spec.table.p:
            raise ValueError(
                f"y: {[spec.table.names[j] for j in tied]} obey an exact linear relation and have no "
                "errors, so there is no scatter to fit. Give y_err, or leave a response out."
            )


def _lie_on_a_line(spec: Spec, rows: np.ndarray, j: int) -> bool:
    """Say whether so many values of response j lie exactly on a line that its scatter is zero."""
    exact = spec.exact[rows, : spec.table.p].all(axis=0)
    x, y = spec.table.values[rows, : spec.table.p][:, exact], spec.table.values[rows, j]
    spread = np.ptp(x, axis=0)
    design = np.column_stack([np.ones(len(x)), (x - x[0]) / np.where(spread > 0, spread, 1.0)])
    solution, _, rank, _ = np.linalg.lstsq(design, y - y[0], rcond=1e-12)
    misfit = abs(y - y[0] - design @ solution).max()
    # Each noisy covariate's slope must vanish too, which takes one more row.
    return len(y) - rank > (~exact).sum() and misfit <= 1e-14 * abs(y).max()


def check_exact_repeats(spec: Spec, default_prior: bool) -> None:
    """Refuse exact responses that agree, since they give a scatter of zero infinite weight."""
    exact = spec.exact
    for j in range(spec.table.p, spec.table.p + spec.table.m):
        for rows in (exact[:, j], exact[:, j] & exact[:, : spec.table.p].all(axis=1)):
            if rows.sum() < 2 or not _lie_on_a_line(spec, rows, j):
                continue
            problem = (
                f"{spec.table.names[j]!r} has no error, and repeats or lies exactly on a line, which "
                "forces the scatter to zero,"
            )
            remedy = "Give those rows their errors, or use NaN if they are placeholders."
            # Another prior, or an exact limit that the line breaks, may rule zero out.
            if (
                default_prior
                and not ((spec.table.limits != 0) & (spec.table.error_sd == 0))[:, j].any()
            ):
                refuse_rows(rows, "y_err", problem, remedy)
            warn(f"y_err: {problem} in {row_name(rows.argmax())} and others. {remedy}")
            break


def _warn_of_placeholders(table: Table) -> None:
    """Warn of a repeated extreme value, such as -99, that may stand for a missing one."""
    detected = table.detected
    for j, name in enumerate(table.names):
        column = table.stated_values[detected[:, j], j]
        for extreme in (column.min(), column.max()):
            rest = column[column != extreme]
            if len(column) - len(rest) < 2 or len(np.unique(rest)) < 3:
                continue
            far = abs(rest - extreme).min() > 6 * rest.std()
            if (far and not table.log[j]) or (extreme in PLACEHOLDERS and rest.min() >= 0):
                rows = np.flatnonzero(table.stated_values[:, j] == extreme)
                warn(
                    f"{'x' if j < table.p else 'y'}: {name!r} is {extreme:g} in {len(rows)} rows "
                    f"(first in {row_name(rows[0])}), far from its other values. If that is a "
                    "placeholder for a missing value, replace it with NaN."
                )


def _check_limit_values(table: Table) -> None:
    """Catch limits of 0 or -99, which catalogues hold when the limit is in another column."""
    for j in np.flatnonzero(table.limits.any(axis=0)):
        values, found = (
            table.stated_values[:, j],
            np.sort(table.stated_values[table.detected[:, j], j]),
        )
        filled = (table.limits[:, j] != 0) & np.isin(values, (0, *PLACEHOLDERS))
        if filled.sum() < 2 or (gaps := found - values[filled].max())[0] <= 0:
            continue
        argument = f"{'x' if j < table.p else 'y'}: {table.names[j]!r}"
        problem = f"a limit is {values[filled][0]:g}, which looks like a placeholder,"
        remedy = "Put each limit's own value there."
        # Below a real limit of one depth, the detections would reach down to it.
        rank = min(len(gaps), 10) - 1
        chance = (1 - gaps[0] / gaps[rank]) ** rank
        if chance < 1e-3:
            refuse_rows(filled, argument, problem, remedy)
        if chance < 0.05:
            warn(f"{argument}: {problem} in {row_name(filled.argmax())}. {remedy}")


def _warn_of_weak_further_limits(table: Table) -> None:
    """Warn of limits that noise can put below zero, where ``limit_depth`` cannot follow them."""
    for j in np.flatnonzero(table.log).tolist():
        near_zero = table.stated_values[:, j] < _CLEAR_OF_ZERO * table.error_bars(j)[0]
        if (weak := near_zero & table.further_limits[:, j] & (table.limits[:, j] < 0)).any():
            warn(
                f"{table.names[j]!r}: under log=, a lower limit within {_CLEAR_OF_ZERO} sigma of "
                f"zero is followed only roughly if its row has another limit, as in "
                f"{row_name(weak.argmax())}. It says little, so make it missing (NaN)."
            )


def check_spec(spec: Spec) -> None:
    for j in np.flatnonzero(~spec.table.detected.any(axis=0)):
        raise ValueError(
            f"{'x' if j < spec.table.p else 'y'}: {spec.table.names[j]!r} has no detections: every value "
            "is missing or a limit, so the prior alone would set the answer. Leave it out."
        )
    if spec.table.p:
        _check_covariates(spec.table)
    _check_scatter_exists(spec)
    _warn_of_placeholders(spec.table)
    _check_limit_values(spec.table)
    _warn_of_weak_further_limits(spec.table)
    counts = spec.table.missing.sum(axis=0)
    if counts.any():
        each = ", ".join(f"{counts[j]} in {spec.table.names[j]}" for j in np.flatnonzero(counts))
        _log.info(f"{counts.sum()} missing values are integrated out ({each}).")


def check_for_process(table: object) -> None:  # TEMPORARY
    pass
