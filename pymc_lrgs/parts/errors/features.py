"""Name the features of a table's errors, so that unsupported combinations can be refused.

The names are keys into the table in ``refusals.py``. Each maps to where the table has that feature:
a bool for the whole table, a (d,) mask of variables, an (n, 1) mask of points, or an (n, d) mask of
measurements. A feature is present if any entry is True. A *gap* is a missing value.

``table.raw`` is None if all errors are normal in fit units. Otherwise it has each variable's form
of error, and in ``samples`` any likelihoods that came from posterior draws.
``samples.covered`` (n, d) marks the values that those draws describe.
"""

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.errors.counts import are_counts


def _not_normal(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Give two (d,) masks: variables with posterior draws, and those with any non-normal error.

    The second includes the first. It is judged in table units, so ``log=`` plays no part.
    """
    sampled = np.zeros(len(table.names), bool)
    if table.raw is None:
        return sampled, sampled
    if table.raw.samples:
        sampled = table.raw.samples.covered.any(axis=0)
    normal = np.array([form.is_normal.all() for form in table.raw.forms])
    return sampled, sampled | ~normal


def error_features(table: Table) -> dict[str, bool | np.ndarray]:
    """Map each feature's name to where this table has it."""
    sampled, not_normal = _not_normal(table)
    is_covariate = table.marking(range(table.p))  # (d,)
    # (d, d): whether the errors of two different variables i and j are correlated at any point.
    correlated = table.stated_cov.any(axis=0) & ~np.eye(len(table.names), dtype=bool)
    # (d, d): entry (i, j) is True if i or j is under log=, or if j's errors are not normal.
    # A normal error under log= counts, because it is not normal in dex. The mask is not symmetric,
    # since the feature below marks only variable i. If i's own errors are not normal, the feature
    # "errors that are not normal" marks i already. For example, let x have normal errors and y
    # two-sided ones, with a correlation and no log=. The correlation's feature marks x and not y.
    either_not_normal = table.log[:, None] | table.log | not_normal
    # ``log`` is (d,). ``detected``, ``missing`` and ``error_sd`` are (n, d). ``correlated_limits``
    # is (n,), and ``uncertain_covariates`` is a list of indices.
    return {
        "samples": sampled,
        "Counts": are_counts(table),
        "correlated errors": correlated.any(axis=1),
        "errors that are not normal": not_normal,
        "correlated errors that are not normal in the units of the fit": (
            correlated & either_not_normal
        ).any(axis=1),
        "a variable that is not under log=": ~table.log,
        "a gap or a limit": ~table.detected,
        "several uncertain covariates": len(table.uncertain_covariates) > 1,
        "an exact covariate or a category": ~table.missing & (table.error_sd == 0) & is_covariate,
        "a limit on a covariate whose error is correlated": table.correlated_limits[:, None],
    }
