"""Check that a well-formed table can be fitted, and warn of what looks wrong in it."""

import logging

import numpy as np

from pymc_lrgs.inputs.degeneracy import (
    check_covariates,
    check_scatter_exists,
)
from pymc_lrgs.inputs.messages import row_name, warn
from pymc_lrgs.inputs.placeholders import (
    argument_and_name,
    check_placeholder_limits,
    warn_of_placeholder_values,
)
from pymc_lrgs.inputs.table import Table

_log = logging.getLogger("pymc.lrgs")
# In sigma. A value that is this far above zero is measured as negative only 0.6% of the time.
_CLEAR_OF_ZERO = 2.5


def check_table(table: Table, exact: np.ndarray) -> None:
    """Run the checks. ``exact`` (n, d) marks the measurements that equal their true values."""
    _check_detections_exist(table)
    if table.p:
        check_covariates(table)
    check_scatter_exists(table, exact)
    warn_of_placeholder_values(table)
    check_placeholder_limits(table)
    _warn_of_weak_further_limits(table)
    _log_missing_values(table)


def _check_detections_exist(table: Table) -> None:
    undetected = ~table.detected.any(axis=0)
    if undetected.any():
        raise ValueError(
            f"{argument_and_name(table, int(undetected.argmax()))} has no detections: every value "
            "is missing or a limit, so the prior alone would set the answer. Leave it out."
        )


def _warn_of_weak_further_limits(table: Table) -> None:
    """Warn of a further limit under ``log=`` that is a lower limit c, with c < 2.5 sigma.

    A further limit is any limit after a point's first, and sigma is its error bar below. The model
    follows the unknown measurement behind it by a variable in dex, ``limit_depth``. That is only
    rough if the limit is so near zero that noise of one or two sigma reaches negative values.
    """
    for j in np.flatnonzero(table.log).tolist():
        error_below, _ = table.error_bars(j)
        near_zero = table.stated_values[:, j] < _CLEAR_OF_ZERO * error_below
        is_lower_limit = table.limits[:, j] < 0
        weak = near_zero & is_lower_limit & table.further_limits[:, j]
        if weak.any():
            warn(
                f"{table.names[j]!r}: under log=, a lower limit within {_CLEAR_OF_ZERO} sigma of "
                f"zero is followed only roughly if its row has another limit, as in "
                f"{row_name(weak.argmax())}. It says little, so make it missing (NaN)."
            )


def _log_missing_values(table: Table) -> None:
    counts = table.missing.sum(axis=0)
    if counts.any():
        listed = ", ".join(f"{counts[j]} in {table.names[j]}" for j in np.flatnonzero(counts))
        _log.info(f"{counts.sum()} missing values are integrated out ({listed}).")
