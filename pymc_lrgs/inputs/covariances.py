"""Build each point's error covariance from the ways a user may state it.

There are n points, and an argument covers k of the d variables. Throughout, ``status`` (n, column)
is 1 for a detection, 0 for a limit and NaN for a missing value. A missing value's error is
ignored. A limit's error may be NaN, which makes the limit exact.

``value`` is what the user passed, and ``argument`` is its name, for messages. `Numbers` holds an
``array`` with ``names`` and ``units`` for its columns, and ``levels`` has a key for each column of
categories. ``columns`` is the `Numbers` of the measurements whose errors are being read.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_lrgs.inputs.labels import entries_by_column, read_between_variables
from pymc_lrgs.inputs.messages import near_matches, refuse_rows
from pymc_lrgs.inputs.reader import Numbers, Reader
from pymc_lrgs.inputs.units import convert_difference, convert_error, convert_number, product_of
from pymc_lrgs.matrices import fully_correlated, least_eigenvalue, outer, scales_of, standardised

# Loose enough for matrices that were stored in single precision.
_TOLERANCE = 1e-6
# A precision matrix, scaled to a unit diagonal, is singular to rounding if an eigenvalue is below
# this, which is some 50 roundings of a double.
_SINGULAR = 1e-14
_BETWEEN_POINTS = " A covariance between points goes in shared=[SharedError('y', cov=matrix)]."


def broadcast(numbers: Numbers, n: int, k: int, argument: str) -> Numbers:
    """Broadcast an argument to (n, k), with a unit or None for each column."""
    array = numbers.array
    if array.shape == (n,) and n == k > 1:
        raise ValueError(
            f"{argument}: shape ({n},) could be by point or by column. Pass shape ({n}, {k})."
        )
    if array.shape == (n,):
        array = array[:, None]
    elif array.shape not in ((), (k,), (1, k), (n, 1), (n, k)):
        hint = ""
        if k == 1 and array.shape in ((2, n), (n, 2)):
            hint = (
                " If these are lower and upper errors, as Matplotlib takes them, pass "
                "pymc_lrgs.TwoSided(minus, plus)."
            )
        elif array.shape == (n, n):
            hint = _BETWEEN_POINTS
        elif array.shape == (k, n):
            hint = " Points go in rows: transpose it."
        raise ValueError(
            f"{argument}: has shape {array.shape}. Pass a number, ({n},) or ({n}, {k}).{hint}"
        )
    units = numbers.units * k if len(numbers.units) == 1 else numbers.units
    return Numbers(np.broadcast_to(array, (n, k)), (None,) * k, units)


def per_column(
    numbers: Numbers,
    n: int,
    units: tuple[Any, ...],
    argument: str,
    convert: Callable[[np.ndarray, Any, Any, str], np.ndarray] = convert_difference,
) -> np.ndarray:
    """Broadcast an argument to (n, columns), and convert it to the columns' units."""
    given = broadcast(numbers, n, len(units), argument)
    converted = [
        convert(column, unit, target, argument)
        for column, unit, target in zip(given.array.T, given.units, units, strict=True)
    ]
    return np.column_stack(converted)


def _refuse_gaps(unknown: np.ndarray, argument: str) -> None:
    refuse_rows(
        unknown,
        argument,
        "the error of a detection is missing (NaN)",
        "Give it, or 0 for an exact value, or make the value missing too.",
    )


def _refuse_infinite(array: np.ndarray, argument: str) -> None:
    refuse_rows(
        np.isinf(array), argument, "infinite value", "For a value that is unknown, make it NaN."
    )


def read_errors(
    reader: Reader, value: Any, argument: str, columns: Numbers, status: np.ndarray
) -> np.ndarray:
    """Read the (n, k) standard deviations of these columns."""
    n, k = status.shape
    errors = np.zeros((n, k))
    if value is None:
        return errors
    if not k:
        raise ValueError(f"{argument}: given, but x is None. Leave it out.")
    entries = entries_by_column(value, columns, argument)
    if entries is not None:
        by_column = [
            read_errors(reader, entry, argument, columns.column(j), status[:, [j]])
            for j, entry in enumerate(entries)
        ]
        return np.hstack(by_column)
    given = broadcast(reader.read(value, argument), n, k, argument)
    has_numeric_column = len(columns.levels) < k
    for j, unit in enumerate(given.units):
        # One error with a unit, such as x_err=0.1 * u.mag, is broadcast to every column. It is
        # meant for the numeric ones, so a column of categories keeps an error of 0.
        if unit is not None and j in columns.levels and has_numeric_column:
            continue
        errors[:, j] = convert_error(
            given.array[:, j], unit, columns.units[j], columns.array[:, j], argument
        )
    errors[np.isnan(status)] = 0.0
    _refuse_gaps(np.isnan(errors) & (status == 1), argument)
    _refuse_infinite(errors, argument)
    refuse_rows(
        errors < 0, argument, "negative error", "An error is a distance from the value: 0 or more."
    )
    return np.nan_to_num(errors)


def _matrices(array: np.ndarray, n: int, d: int, argument: str) -> np.ndarray:
    """Copy one matrix, or one for each point, to an (n, d, d) array."""
    if array.shape in ((d, d), (n, d, d)):
        return np.array(np.broadcast_to(array, (n, d, d)))
    hint = _BETWEEN_POINTS if array.shape == (n, n) else ""
    if array.shape == (d, d, n):
        hint = f" That is R's order: pass np.moveaxis({argument}, -1, 0)."
    raise ValueError(
        f"{argument}: has shape {array.shape}. Pass ({d}, {d}) or ({n}, {d}, {d}), with "
        f"covariates before responses.{hint}"
    )


def checked_cov(cov: np.ndarray, argument: str) -> np.ndarray:
    """Refuse (n, d, d) matrices that are not covariances, and give them exactly symmetric.

    Symmetry and eigenvalues are tested on the correlation matrices, so that units do not matter.
    """
    _refuse_gaps(np.isnan(cov), argument)
    _refuse_infinite(cov, argument)
    variances = np.diagonal(cov, axis1=1, axis2=2)
    refuse_rows(
        variances < 0,
        argument,
        "a negative variance, so not positive semi-definite,",
        "The diagonal holds squared errors.",
    )
    correlations = standardised(cov)
    asymmetry = abs(correlations - correlations.swapaxes(1, 2))
    remedy = "Entries (i, j) and (j, i) must agree."
    if len(cov) == cov.shape[1]:
        remedy += f" If it is in R's (d, d, n) order, pass np.moveaxis({argument}, -1, 0)."
    refuse_rows(asymmetry > _TOLERANCE, argument, "not symmetric", remedy)
    # A value with no variance can have no covariance.
    tied_to_exact = ((cov != 0) & ~outer(variances > 0)).any(axis=(1, 2))
    refuse_rows(
        tied_to_exact | (least_eigenvalue(cov) < -_TOLERANCE),
        argument,
        "the errors' covariance is not positive semi-definite",
        "Its correlations must lie between -1 and 1, and be possible together.",
    )
    return (cov + cov.swapaxes(1, 2)) / 2


def _full_matrices(
    reader: Reader, value: Any, argument: str, columns: Numbers, power: int
) -> np.ndarray:
    """Read (n, d, d) matrices whose unit is that of a covariance to this power."""
    n = len(columns.array)
    units = columns.units
    numbers = read_between_variables(reader, value, list(map(str, columns.names)), argument)
    matrices = _matrices(numbers.array, n, len(units), argument)
    if numbers.units[0] is not None:
        if any(unit is None or unit != units[0] for unit in units):
            raise ValueError(
                f"{argument}: one unit cannot fit all its entries. Pass plain numbers."
            )
        target = product_of(units[0], units[0], power)
        matrices = convert_difference(matrices, numbers.units[0], target, argument)
    return matrices


def read_cov(reader: Reader, value: Any, columns: Numbers, status: np.ndarray) -> np.ndarray:
    """Read ``cov`` as (n, d, d) matrices, with zeros for missing values and exact limits."""
    cov = _full_matrices(reader, value, "cov", columns, power=1)
    exact_limit = (status == 0) & np.isnan(np.diagonal(cov, axis1=1, axis2=2))
    has_error = ~np.isnan(status) & ~exact_limit
    cov[~outer(has_error)] = 0.0
    return checked_cov(cov, "cov")


def read_precision(
    reader: Reader, value: Any, columns: Numbers, status: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Read ``precision``, and give its (n, d, d) inverses and an (n, d) mask of unknown values.

    A value is unknown if its diagonal entry of the precision is 0, which is an infinite variance.
    Unknown and missing values get rows and columns of zeros in the covariance.
    """
    precision = _full_matrices(reader, value, "precision", columns, power=-1)
    present = ~np.isnan(status)
    precision[np.isnan(precision) & ~outer(present)] = 0.0
    precision = checked_cov(precision, "precision")
    refuse_rows(
        fully_correlated(precision, _SINGULAR),
        "precision",
        "singular matrix",
        "For a missing value, set its whole row and column to zero.",
    )
    unknown = np.diagonal(precision, axis1=1, axis2=2) == 0
    # With P = S R S for a diagonal S, the covariance is S^-1 R^-1 S^-1. An unknown value gets a 1
    # on the diagonal of R, which makes R invertible and leaves the other values alone.
    scaled = standardised(precision)
    diagonal = np.arange(status.shape[1])
    scaled[:, diagonal, diagonal] = np.where(unknown, 1.0, scaled[:, diagonal, diagonal])
    cov = np.linalg.inv(scaled) / outer(scales_of(precision))
    cov = np.where(outer(present & ~unknown), cov, 0.0)
    return (cov + cov.swapaxes(1, 2)) / 2, unknown


def read_correlations(reader: Reader, corr: Any, names: tuple[str, ...], n: int) -> np.ndarray:
    """Read ``corr``, in any of its shapes, as (n, d, d) matrices."""
    d = len(names)
    if not isinstance(corr, Mapping):
        numbers = read_between_variables(reader, corr, names, "corr")
        array = convert_number(numbers.array, numbers.units[0], "corr")
        if array.ndim > 1:
            matrices = _matrices(array, n, d, "corr")
            off_one = abs(np.diagonal(matrices, axis1=1, axis2=2) - 1) > _TOLERANCE
            refuse_rows(off_one, "corr", "the diagonal is not 1", "Pass a covariance as cov=.")
            return matrices
        if d != 2:
            raise ValueError(
                f"corr: with {d} variables, say which pair is meant, as in "
                f"{{{names[:2]}: 0.5}}, or pass ({d}, {d}) or ({n}, {d}, {d}) matrices."
            )
        corr = {names: corr}
    return _correlations_of_pairs(reader, corr, names, n)


def _correlations_of_pairs(
    reader: Reader, corr: Mapping[Any, Any], names: tuple[str, ...], n: int
) -> np.ndarray:
    """Read a mapping from pairs of names to correlations. Other pairs are independent."""
    matrices = np.tile(np.eye(len(names)), (n, 1, 1))
    for pair, value in corr.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"corr: the key {pair!r} must be a pair of two different names.")
        if pair[::-1] in corr:
            raise ValueError(f"corr: {pair!r} is given in both orders. Keep one.")
        unknown = [name for name in pair if name not in names]
        if unknown:
            hint = near_matches(str(unknown[0]), list(names))
            raise ValueError(f"corr: {unknown[0]!r} is not in x or y. {hint}")
        i, j = map(names.index, pair)
        given = broadcast(reader.read(value, "corr"), n, 1, "corr")
        column = convert_number(given.array[:, 0], given.units[0], "corr")
        matrices[:, i, j] = matrices[:, j, i] = column
    return matrices


def combine_errors(
    reader: Reader,
    errors: np.ndarray,
    corr: Any,
    xy_cov: Any,
    names: tuple[str, ...],
    units: tuple[Any, ...],
    status: np.ndarray,
) -> np.ndarray:
    """Build (n, d, d) covariances from (n, d) standard deviations e, and ``corr`` or ``xy_cov``.

    With ``corr``, C_ab = corr_ab e_a e_b, and a correlation with an exact value is ignored. With
    ``xy_cov``, d = 2 and that is C_01. With neither, C is diagonal.
    """
    n, d = errors.shape
    cov = errors[:, :, None] ** 2 * np.eye(d)
    if corr is not None:
        matrices = np.where(outer(errors > 0), read_correlations(reader, corr, names, n), 0.0)
        refuse_rows(
            ~(abs(matrices) <= 1 + _TOLERANCE),
            "corr",
            "missing, or not between -1 and 1,",
            "Use 0 for independent errors, and xy_cov or cov for covariances.",
        )
        return checked_cov(matrices * outer(errors), "corr")
    if xy_cov is not None:
        if d != 2:
            raise ValueError("xy_cov: needs one covariate and one response. Use corr or cov.")
        unit = product_of(units[0], units[1])
        cross = per_column(reader.read(xy_cov, "xy_cov"), n, (unit,), "xy_cov")[:, 0]
        # The covariance is set to 0 if x or y is missing, or if it is NaN and x or y is exact.
        unused = np.isnan(status).any(axis=1) | (np.isnan(cross) & ~errors.all(axis=1))
        cov[:, 0, 1] = cov[:, 1, 0] = np.where(unused, 0.0, cross)
        return checked_cov(cov, "xy_cov")
    return cov
