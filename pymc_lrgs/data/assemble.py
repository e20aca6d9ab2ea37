"""Turn the arguments of ``model`` into a ``Sample``."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..capacity import check_variables
from ..selection import Threshold
from .columns import Numbers, Reader, positions, refuse_rows
from .cut import read_cut
from .errors import combine_errors, per_column, read_cov, read_precision, read_sides
from .sample import Sample
from .shared import read_shared
from .stated import with_errors_as_stated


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


def _read_flags(reader: Reader, value: Any, argument: str, values: np.ndarray) -> np.ndarray:
    if value is None:
        return np.zeros(values.shape, bool)
    (n, k), numbers, own = (
        values.shape,
        reader.read(value, argument),
        "x" if argument[0] == "x" else "y",
    )
    shape = numbers.array.shape
    if not k:
        raise ValueError(f"{argument}: given, but x is None. Leave it out.")
    if shape != (n, k) and (k > 1 or shape not in ((), (n,))):
        hint = " Limits on covariates go in x_upper_limit and x_lower_limit." * (own == "y")
        raise ValueError(
            f"{argument}: has shape {shape}, which does not say which values of {own} are limits. "
            f"Pass shape {(n, k)}, or a list with a column name or False for each.{hint}"
        )
    flags = per_column(numbers, n, (None,) * k, argument)
    flags[np.isnan(flags) & np.isnan(values)] = 0
    refuse_rows(
        (flags != 0) & (flags != 1),
        argument,
        "a flag is neither true nor false",
        f"Use booleans or 0 and 1. The limit's value goes in {own}.",
    )
    remedy = f"Put the limit's value in {own}."
    refuse_rows((flags == 1) & np.isnan(values), argument, "a limit has no value", remedy)
    return flags == 1


def _read_limits(
    reader: Reader, upper: Any, lower: Any, prefix: str, values: np.ndarray
) -> np.ndarray:
    names = f"{prefix}upper_limit", f"{prefix}lower_limit"
    above, below = (
        _read_flags(reader, *pair, values) for pair in zip((upper, lower), names, strict=True)
    )
    refuse_rows(above & below, " and ".join(names), "both are set", "Keep one.")
    return above.astype(np.int8) - below


def _read_log(log: Any, table: Sample) -> np.ndarray:
    if log is None or isinstance(log, bool | np.bool_):
        return np.full(len(table.names), bool(log))
    return np.isin(np.arange(len(table.names)), positions(log, table, "log"))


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
    log: Any = None,
    x_upper_limit: Any = None,
    x_lower_limit: Any = None,
    shared: Any = None,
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

    values = np.hstack([xs.array, ys.array])
    limits = np.hstack(
        [
            _read_limits(reader, x_upper_limit, x_lower_limit, "x_", xs.array),
            _read_limits(reader, upper_limit, lower_limit, "", ys.array),
        ]
    )
    status = np.where(np.isnan(values), np.nan, limits == 0)
    x_sides = read_sides(reader, x_err, "x_err", xs.units, status[:, :p])
    y_sides = read_sides(reader, y_err, "y_err", ys.units, status[:, p:])
    minus, plus, median = map(np.hstack, zip(x_sides, y_sides, strict=True))
    if cov is not None:
        matrices = read_cov(reader, cov, units, status)
    elif precision is not None:
        matrices, unknown = read_precision(reader, precision, units, status)
        refuse_rows(unknown & (limits != 0), "precision", "zero for a limit", "Use cov instead.")
        values[unknown] = status[unknown] = np.nan
    else:
        matrices = combine_errors(reader, (minus + plus) / 2, corr, xy_cov, names, units, status)
    table = Sample(values, matrices, limits, names[:p], names[p:])
    logged, normal = _read_log(log, table), (minus == plus).all(axis=0)
    modes, own = read_shared(reader, shared, table, units, logged, normal)
    table = replace(table, cov=matrices + own[..., None] * np.eye(p + m), modes=modes)
    minus, plus = (np.where(normal, table.errors, side) for side in (minus, plus))
    sample = with_errors_as_stated(table, minus, plus, median, logged)
    if selection is None:
        return sample
    return replace(sample, cut=read_cut(reader, selection, sample, units))
