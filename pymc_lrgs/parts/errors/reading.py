"""Read ``x_err`` and ``y_err`` as forms of error."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from pymc_lrgs.inputs.covariances import broadcast, read_errors
from pymc_lrgs.inputs.error_form import ErrorForm
from pymc_lrgs.inputs.labels import entries_by_column
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.inputs.reader import Numbers, Reader
from pymc_lrgs.inputs.units import is_share
from pymc_lrgs.parts.errors.description import Proportional
from pymc_lrgs.parts.errors.forms import FORMS, NormalError, ProportionalError


def read_forms(
    reader: Reader, value: Any, argument: str, columns: Numbers, status: np.ndarray
) -> list[ErrorForm]:
    """Read ``x_err`` or ``y_err`` as one form of error for each of these columns.

    ``status`` (n, k) is 1 for a detection, 0 for a limit and NaN for a gap.
    """
    entries, k = entries_by_column(value, columns, argument), status.shape[1]
    if isinstance(value, list | tuple) and any(
        _form_for(each) is not NormalError for each in value
    ):
        if len(value) != k:
            raise ValueError(f"{argument}: has {len(value)} entries for {k} columns.")
        entries = list(value)
    if entries is not None:
        return [
            read_forms(reader, each, argument, columns.column(j), status[:, [j]])[0]
            for j, each in enumerate(entries)
        ]

    def read(part: Any, label: str) -> np.ndarray:
        name = f"{argument}: {label}" if label else argument
        return read_errors(reader, part, name, columns, status)

    kind = _form_for(value)
    forms = list(kind.read(value, read, columns.array))
    if kind is NormalError and value is not None:
        # An error in percent is a share of the true value.
        units = broadcast(reader.read(value, argument), len(status), k, argument).units
        for j in np.flatnonzero(list(map(is_share, units, columns.units))).tolist():
            forms[j] = ProportionalError.read(Proportional(value), read, columns.array)[j]
    for form, values in zip(forms, columns.array.T, strict=True):
        form.check(argument, values)
    if isinstance(value, Proportional) and value.power and len(status) > 1:
        _refuse_bare_number(value.err, argument, k)
    return forms


def _refuse_bare_number(err: Any, argument: str, k: int) -> None:
    """Refuse one number as the ``Proportional`` error of a whole column, since it looks a share."""
    entries = list(err.values()) if isinstance(err, Mapping) else err
    if not (isinstance(entries, list | tuple) and len(entries) == k):
        entries = [entries]
    for each in entries:
        if isinstance(each, Real) and each:
            raise ValueError(
                f"{argument}: Proportional takes each row's own error, so {float(each):g} would be "
                f"the same error in every row, and not a share. For a share, pass "
                f"Proportional({float(each):g} * abs(values)). For a fixed error, pass the number "
                "without Proportional."
            )


def _form_for(value: Any) -> type[ErrorForm]:
    return next(form for form in FORMS if form.describes(value))


def read_covariate_forms(
    reader: Reader, x_err: Any, xs: Numbers, status: np.ndarray
) -> list[ErrorForm]:
    """Read ``x_err``. One error for all columns applies only to those that are not categories."""
    forms = read_forms(reader, x_err, "x_err", xs, status)
    for j in xs.levels:
        if len(xs.levels) == len(forms) or np.ptp([form.plus for form in forms], axis=0).any():
            refuse_rows(forms[j].plus != 0, "x_err", "a category has an error", "Make it 0.")
    none = NormalError(np.zeros(len(status)), np.zeros(len(status)))
    return [none if j in xs.levels else form for j, form in enumerate(forms)]


def refuse_conflicts(**given: Any) -> None:
    present = [name for name, value in given.items() if value is not None]
    if len(present) > 1 and ({"cov", "precision"} & set(present)):
        raise ValueError(
            f"{' and '.join(present)} cannot be given together: cov or precision alone states "
            "all the errors."
        )
    pairwise = [name for name in ("corr", "xy_cov") if name in present]
    if len(pairwise) == 2:
        raise ValueError("corr and xy_cov say the same thing. Give one.")
    if pairwise == present != []:
        raise ValueError(f"{pairwise[0]}: needs the errors themselves. Give x_err and y_err.")
