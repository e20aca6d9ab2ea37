"""Turn the arguments of ``model`` into a ``Sample``."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..capacity import check_variables
from ..selection import Threshold
from .columns import Numbers, Reader, refuse_rows
from .cut import read_cut
from .errors import combine_errors, per_column, read_cov, read_errors, read_precision
from .sample import Sample


def read_variables(reader: Reader, value: Any, argument: str) -> Numbers:
    """As an (n, k) array with a name and a unit for each column."""
    numbers = reader.read(value, argument)
    array = numbers.array[:, None] if numbers.array.ndim == 1 else numbers.array
    if array.ndim != 2 or not array.size:
        raise ValueError(
            f"{argument}: has shape {numbers.array.shape}. Pass (n,), or (n, k) with a row for "
            "each point."
        )
    refuse_rows(
        np.isinf(array),
        argument,
        "infinite value",
        "Use NaN if it is missing. The logarithm of a zero flux is better given as a limit.",
    )
    k = array.shape[1]
    names = numbers.names if len(numbers.names) == k else (None,) * k
    defaults = [argument] if k == 1 else [f"{argument}{j}" for j in range(k)]
    named = tuple(name or default for name, default in zip(names, defaults, strict=True))
    return Numbers(array, named, numbers.units * k if len(numbers.units) == 1 else numbers.units)


def _read_flags(reader: Reader, value: Any, argument: str, y: np.ndarray) -> np.ndarray:
    if value is None:
        return np.zeros(y.shape, bool)
    numbers = reader.read(value, argument)
    if y.shape[1] > 1 and numbers.array.shape != y.shape:
        raise ValueError(
            f"{argument}: has shape {numbers.array.shape}, which does not say which responses are "
            f"limits. Pass shape {y.shape}, or a list with a column name or False for each."
        )
    flags = per_column(numbers, len(y), (None,) * y.shape[1], argument)
    flags[np.isnan(flags) & np.isnan(y)] = 0
    refuse_rows(
        (flags != 0) & (flags != 1),
        argument,
        "a flag is neither true nor false",
        "Use booleans or 0 and 1. The limit's value goes in y.",
    )
    refuse_rows(
        (flags == 1) & np.isnan(y), argument, "a limit has no value", "Put the limit's value in y."
    )
    return flags == 1


def _refuse_conflicts(**given: Any) -> None:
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


def assemble(
    x: Any,
    y: Any,
    *,
    data: Any = None,
    x_err: Any = None,
    y_err: Any = None,
    corr: Any = None,
    xy_cov: Any = None,
    cov: Any = None,
    precision: Any = None,
    upper_limit: Any = None,
    lower_limit: Any = None,
    selection: Threshold | None = None,
) -> Sample:
    _refuse_conflicts(
        x_err=x_err, y_err=y_err, corr=corr, xy_cov=xy_cov, cov=cov, precision=precision
    )
    reader = Reader(data)
    ys = read_variables(reader, y, "y")
    n, m = ys.array.shape
    xs = Numbers(np.empty((n, 0)), (), ()) if x is None else read_variables(reader, x, "x")
    p = xs.array.shape[1]
    if len(xs.array) != n:
        hint = " Points go in rows: transpose it." if n == p or m == len(xs.array) else ""
        raise ValueError(
            f"x has shape {xs.array.shape} and y has shape {ys.array.shape}. They need the same "
            f"number of rows.{hint}"
        )
    check_variables(p, m)
    if corr is not None and p == m == 1 and (x_err is None or y_err is None):
        raise ValueError("corr: an exact value has no correlation. Give both x_err and y_err.")
    names, units = tuple(map(str, xs.names + ys.names)), xs.units + ys.units
    if len(set(names)) < p + m:
        raise ValueError(f"x and y: the names {names} repeat. Use each column once, or rename one.")

    upper = _read_flags(reader, upper_limit, "upper_limit", ys.array)
    lower = _read_flags(reader, lower_limit, "lower_limit", ys.array)
    refuse_rows(upper & lower, "upper_limit and lower_limit", "both are set", "Keep one.")
    values = np.hstack([xs.array, ys.array])
    limits = np.hstack([np.zeros((n, p), np.int8), upper.astype(np.int8) - lower])
    status = np.where(np.isnan(values), np.nan, limits == 0)

    if cov is not None:
        matrices = read_cov(reader, cov, units, status)
    elif precision is not None:
        matrices, unknown = read_precision(reader, precision, units, status)
        refuse_rows(unknown & (limits != 0), "precision", "zero for a limit", "Use cov instead.")
        values[unknown] = status[unknown] = np.nan
    else:
        x_errors = read_errors(reader, x_err, "x_err", xs.units, status[:, :p])
        y_errors = read_errors(reader, y_err, "y_err", ys.units, status[:, p:])
        errors = np.hstack([x_errors, y_errors])
        matrices = combine_errors(reader, errors, corr, xy_cov, names, units, status)

    sample = Sample(values, matrices, limits, names[:p], names[p:])
    if selection is None:
        return sample
    return replace(sample, cut=read_cut(reader, selection, sample, ys.units))
