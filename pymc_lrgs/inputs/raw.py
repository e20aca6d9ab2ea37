"""Turn a table whose errors are not normal, or that is fitted in logarithms, into a table.

Each value gets a rough normal error in the units of the fit, for starting values, priors and plots.
The likelihood uses the raw measurements.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm, JointSums
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.inputs.table import RawMeasurements, Table
from pymc_lrgs.matrices import outer

_IMPOSSIBLE_SIGMAS = 20


def _check_logarithms(table: Table, j: int, form: ErrorForm) -> None:
    argument, values = f"{'x' if j < table.p else 'y'}: {table.names[j]!r}", table.values[:, j]
    refuse_rows(
        (values <= 0) & (table.limits[:, j] != 0),
        argument,
        "under log=, a limit is not positive",
        "Put the limit's own value there, not a placeholder or the measurement.",
    )
    refuse_rows(
        (values <= 0)
        & ((form.size == 0) | (form.sigmas_to(0 * values, values) > _IMPOSSIBLE_SIGMAS)),
        argument,
        "under log=, a value is not positive and its error leaves no doubt of that",
        "Give it its error, or use NaN if it is a placeholder.",
    )


def with_error_forms(
    table: Table,
    forms: Sequence[ErrorForm],
    log: np.ndarray,
    x_scatter: np.ndarray | None = None,
    x_scatter_is_parameter: bool = False,
    samples: JointSums | None = None,
) -> Table:
    """Convert a table that is in the table's units, and whose errors are the forms' sizes.

    The other arguments are as in `RawMeasurements`.
    """
    x_scatter = np.zeros(len(log)) if x_scatter is None else x_scatter
    normal = all(form.is_normal.all() for form in forms)
    if normal and not (log.any() or x_scatter.any() or samples):
        return table
    for j in np.flatnonzero(log).tolist():
        _check_logarithms(table, j, forms[j])
    detected = table.limits == 0
    values = table.values + detected * np.transpose([form.shift for form in forms])
    # A value below its error is placed at its error, where it has a logarithm.
    level = np.where(log, np.where(detected, np.maximum(values, table.error_sd), values), 1.0)
    factor = np.nan_to_num(np.where(log, 1 / (np.log(10) * level), 1.0))
    own = x_scatter, x_scatter_is_parameter, samples
    raw = RawMeasurements(table.values, table.cov, tuple(forms), log, *own)
    cov = table.cov * outer(factor) + np.diag(x_scatter**2) * ~table.missing[:, None]
    return replace(table, values=np.where(log, np.log10(level), values), cov=cov, raw=raw)
