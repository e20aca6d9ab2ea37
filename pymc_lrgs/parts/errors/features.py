"""What the errors bring to a model, in the words of the table of refusals."""

import numpy as np

from pymc_lrgs.inputs.table import Table


def _not_normal(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Mark the (d,) variables that come as samples, and all whose errors are not normal."""
    sampled = table.marking([])
    if table.raw is None:
        return sampled, sampled
    if table.raw.samples:
        sampled = table.raw.samples.covered.any(axis=0)
    normal = np.array([form.is_normal.all() for form in table.raw.forms])
    return sampled, sampled | ~normal


def error_features(table: Table) -> dict[str, bool | np.ndarray]:
    sampled, not_normal = _not_normal(table)
    is_covariate = table.marking(range(table.p))
    # Entry (i, j) says whether the errors of two different variables are correlated at any point.
    correlated = table.stated_cov.any(axis=0) & ~np.eye(len(table.names), dtype=bool)
    either_not_normal = table.log[:, None] | table.log | not_normal
    return {
        "samples": sampled,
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
