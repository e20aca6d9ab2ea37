"""Read ``x_err`` and ``y_err`` as forms of error, one for each column.

A *form* (`ErrorForm`) is one column's distribution of errors: normal, two-sided, and so on.
Its ``minus`` and ``plus`` are the (n,) lengths of the error bars.

Throughout, ``value`` is what the user passed, and ``argument`` is its name in messages. ``columns``
has the measured values, with their names and units. ``status`` (n, column) is 1 where a value needs
an error, 0 where it may lack one (a limit, or a value with draws), and NaN where it is missing.

A form's class has ``read(value, read_field, measured)``, which gives a form for each column. It
calls ``read_field(field, name)`` to turn a field of ``value``, such as the ``plus`` of a
`TwoSided`, into numbers.
"""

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
from pymc_lrgs.parts.errors.counts import read_counts, units_of_rates
from pymc_lrgs.parts.errors.description import Counts, Proportional
from pymc_lrgs.parts.errors.forms import FORMS, NormalError, ProportionalError


def _form_class(value: Any) -> type[ErrorForm]:
    """Give the first form that accepts this argument. For bare numbers that is `NormalError`."""
    return next(form for form in FORMS if form.describes(value))


def _split_by_column(value: Any, argument: str, columns: Numbers, count: int) -> list[Any] | None:
    """Give each of ``count`` columns its own entry, or None if the argument is one for them all."""
    by_name = entries_by_column(value, columns, argument)
    # A list of numbers may hold one error per point, so `entries_by_column` decides about it.
    # A list that holds a description, such as a TwoSided, can only have one entry per column.
    is_list = isinstance(value, list | tuple)
    if not (is_list and any(_form_class(entry) is not NormalError for entry in value)):
        return by_name
    if len(value) != count:
        raise ValueError(f"{argument}: has {len(value)} entries for {count} columns.")
    return list(value)


def _refuse_single_number(err: Any, argument: str, column_count: int) -> None:
    """Refuse a nonzero scalar as the ``err`` of a ``Proportional``, for all columns or for one.

    ``Proportional(0.1)`` would give every point an error of 0.1, but the user surely meant 10%.
    """
    entries = list(err.values()) if isinstance(err, Mapping) else err
    if not (isinstance(entries, list | tuple) and len(entries) == column_count):
        entries = [entries]
    numbers = [float(entry) for entry in entries if isinstance(entry, Real) and entry != 0]
    if numbers:
        raise ValueError(
            f"{argument}: Proportional takes each row's own error, so {numbers[0]:g} would be "
            f"the same error in every row, and not a share. For a share, pass "
            f"Proportional({numbers[0]:g} * abs(values)). For a fixed error, pass the number "
            "without Proportional."
        )


def read_forms(
    reader: Reader, value: Any, argument: str, columns: Numbers, status: np.ndarray
) -> list[ErrorForm]:
    """Read ``x_err`` or ``y_err`` as one form of error for each of these columns."""
    n, column_count = status.shape
    entries = _split_by_column(value, argument, columns, column_count)
    if entries is not None:
        return [
            read_forms(reader, entry, argument, columns.column(j), status[:, [j]])[0]
            for j, entry in enumerate(entries)
        ]

    if isinstance(value, Counts):
        return list(read_counts(reader, value, argument, columns, status))

    def read_field(field: Any, name: str) -> np.ndarray:
        label = f"{argument}: {name}" if name else argument
        return read_errors(reader, field, label, columns, status)

    form_class = _form_class(value)
    forms = list(form_class.read(value, read_field, columns.array))
    if form_class is NormalError and value is not None:
        # An error whose unit is percent is a fraction of the true value, so it is proportional.
        error_units = broadcast(reader.read(value, argument), n, column_count, argument).units
        for j, (error_unit, unit) in enumerate(zip(error_units, columns.units, strict=False)):
            if is_share(error_unit, unit):
                forms[j] = ProportionalError.read(Proportional(value), read_field, columns.array)[j]

    for form, values in zip(forms, columns.array.T, strict=True):
        form.check(argument, values)
    # A Proportional error grows as the true value to its ``power``. At a power of 0 it does not
    # grow, so one number for all points makes sense. So it does if there is only one point.
    if isinstance(value, Proportional) and value.power and n > 1:
        _refuse_single_number(value.err, argument, column_count)
    return forms


def units_of_true_values(
    reader: Reader, value: Any, argument: str, columns: Numbers
) -> tuple[Any, ...]:
    """Give each column's Astropy unit or None. Only the true value of a count has another."""
    count = columns.array.shape[1]
    entries = _split_by_column(value, argument, columns, count)
    if entries is not None:
        return tuple(
            units_of_true_values(reader, entry, argument, columns.column(j))[0]
            for j, entry in enumerate(entries)
        )
    if isinstance(value, Counts):
        return units_of_rates(reader, value, argument, columns)
    return columns.units


def read_covariate_forms(
    reader: Reader, x_err: Any, xs: Numbers, status: np.ndarray
) -> list[ErrorForm]:
    """Read ``x_err``, and give the columns of categories no error.

    If all columns have the same errors, the user gave one ``x_err`` for them all, and it is taken
    to mean the numeric columns. But if the errors differ between columns, or all columns are
    categories, a category's nonzero error was deliberate, and is refused.
    """
    forms = read_forms(reader, x_err, "x_err", xs, status)
    categories = xs.levels  # its keys are the indices of the columns of categories
    if not categories:
        return forms
    errors_differ = np.ptp([form.plus for form in forms], axis=0).any()
    meant_for_categories = errors_differ or len(categories) == len(forms)
    no_error = NormalError(np.zeros(len(status)), np.zeros(len(status)))
    for j in categories:
        if meant_for_categories:
            refuse_rows(forms[j].plus != 0, "x_err", "a category has an error", "Make it 0.")
        forms[j] = no_error
    return forms


def refuse_conflicts(**given: Any) -> None:
    """Refuse arguments that state the errors twice, or state correlations with no errors."""
    present = [name for name, value in given.items() if value is not None]
    if len(present) > 1 and ("cov" in present or "precision" in present):
        raise ValueError(
            f"{' and '.join(present)} cannot be given together: cov or precision alone states "
            "all the errors."
        )
    if "corr" in present and "xy_cov" in present:
        raise ValueError("corr and xy_cov say the same thing. Give one.")
    if present in (["corr"], ["xy_cov"]):
        raise ValueError(f"{present[0]}: needs the errors themselves. Give x_err and y_err.")
