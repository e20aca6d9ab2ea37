"""Make the `Table` for measurements that are not normal in the units of the fit.

Each value gets a rough normal error in fit units, for starting values, default priors and plots.
The measurements as the user gave them are kept in ``table.raw``, and the likelihood uses those.

A *form* (`ErrorForm`) is one variable's distribution of errors. Its ``rough_sd`` is the mean of the
two sides of each error bar. For a value y with a rough sd s, the rough normal is found in three
steps:

1. A detection is moved by its form's ``rough_shift``, towards the longer side of its error bar.
   Then y and s are put on the scale of the true values, if they are on another.
2. Under ``log=``, the delta method turns y ± s into log10 a ± s / (a ln 10). For a positive limit,
   a = y. Otherwise a = max(y, s), which is positive even if y is not. A covariance is multiplied by
   1 / (a ln 10) for each of its two variables that is under ``log=``.
3. The square of any ``x_scatter`` is added to the variance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm, JointSums
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.inputs.table import RawMeasurements, Table
from pymc_lrgs.matrices import outer

# Noise never takes a positive value this far below zero, even if its error is much understated.
_IMPOSSIBLE_SIGMAS = 20


def _check_logarithms(table: Table, j: int, form: ErrorForm) -> None:
    """Refuse measurements of variable j that no positive true value could have given.

    Those are values ≤ 0 that are limits, are exact, or lie over ``_IMPOSSIBLE_SIGMAS`` below zero.
    """
    role = "x" if j < table.p else "y"
    argument = f"{role}: {table.names[j]!r}"
    values = table.values[:, j]
    refuse_rows(
        (values <= 0) & (table.limits[:, j] != 0),
        argument,
        "under log=, a limit is not positive",
        "Put the limit's own value there, not a placeholder or the measurement.",
    )
    # z_score(t, y) generalises (t - y) / s for a true value t. Here t = 0.
    sigmas_below_zero = form.z_score(np.zeros_like(values), values)
    beyond_doubt = (form.rough_sd == 0) | (sigmas_below_zero > _IMPOSSIBLE_SIGMAS)
    refuse_rows(
        (values <= 0) & beyond_doubt,
        argument,
        "under log=, a value is not positive and its error leaves no doubt of that",
        "Give it its error, or use NaN if it is a placeholder. If it is a count, pass Counts() "
        "as the errors.",
    )


def _estimates(forms: Sequence[ErrorForm], measured: np.ndarray) -> np.ndarray:
    return np.stack([form.estimate(measured[..., j]) for j, form in enumerate(forms)], axis=-1)


def estimates(table: Table, measured: np.ndarray | None = None) -> np.ndarray:
    """Put (n, d) measurements, by default the table's, on the scale of the true values.

    The result is in table units. It differs only for a count, which becomes a net rate.
    """
    measured = table.stated_values if measured is None else measured
    return measured if table.raw is None else _estimates(table.raw.forms, measured)


def with_error_forms(
    table: Table,
    forms: Sequence[ErrorForm],
    log: np.ndarray,
    x_scatter: np.ndarray | None = None,
    x_scatter_is_parameter: bool = False,
    samples: JointSums | None = None,
) -> Table:
    """Convert a table that is in table units, and whose errors are the forms' ``rough_sd``.

    ``forms`` has each variable's form of error, and ``log`` (d,) marks the variables under
    ``log=``. ``x_scatter`` (d,) is a further standard deviation of each covariate, in fit units. If
    ``x_scatter_is_parameter``, it is only a guess at one that will be fitted. ``samples`` has the
    likelihoods of any values that came as posterior draws.

    A table that needs none of this is returned as it is, with no ``raw``.
    """
    if x_scatter is None:
        x_scatter = np.zeros(len(log))
    all_normal = all(form.is_normal.all() for form in forms)
    if all_normal and not log.any() and not x_scatter.any() and samples is None:
        return table
    for j in np.flatnonzero(log).tolist():
        _check_logarithms(table, j, forms[j])
    raw = RawMeasurements(
        values=table.values,
        cov=table.cov,
        forms=tuple(forms),
        log=log,
        x_scatter=x_scatter,
        x_scatter_is_parameter=x_scatter_is_parameter,
        samples=samples,
    )

    is_limit = table.limits != 0
    shifts = np.transpose([form.rough_shift for form in forms])
    values = _estimates(forms, table.values + np.where(is_limit, 0.0, shifts))
    gain = np.transpose([form.gain for form in forms])

    # This is a. It is set to 1 for variables that are not under log=, where it is not used.
    positive = np.where(is_limit & (values > 0), values, np.maximum(values, table.error_sd / gain))
    positive = np.where(log, positive, 1.0)
    values = np.where(log, np.log10(positive), values)
    derivative = np.nan_to_num(np.where(log, 1 / (np.log(10) * positive), 1.0))

    x_scatter_cov = np.where(table.missing[:, None], 0.0, np.diag(x_scatter**2))
    cov = table.cov * outer(derivative / gain) + x_scatter_cov
    return replace(table, values=values, cov=cov, raw=raw)
