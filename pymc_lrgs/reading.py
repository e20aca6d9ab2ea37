"""Read the table and all that describes it, and put the ``Table`` together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrgs.capacity import check_variables
from pymc_lrgs.inputs.categories import check_categories, expanded
from pymc_lrgs.inputs.covariances import combine_errors, per_column, read_cov, read_precision
from pymc_lrgs.inputs.labels import entries_by_column
from pymc_lrgs.inputs.messages import near_matches, positions, refuse_combination, refuse_rows
from pymc_lrgs.inputs.metadata import Metadata
from pymc_lrgs.inputs.raw import with_error_forms
from pymc_lrgs.inputs.reader import Numbers, Reader
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.effects.part import Effects
from pymc_lrgs.parts.effects.reading_groups import read_groups
from pymc_lrgs.parts.effects.reading_shared import read_shared
from pymc_lrgs.parts.errors.forms import NormalError, ScaledNormal
from pymc_lrgs.parts.errors.part import Errors
from pymc_lrgs.parts.errors.priors import ErrorPriors
from pymc_lrgs.parts.errors.reading import read_covariate_forms, read_forms, refuse_conflicts
from pymc_lrgs.parts.errors.sampled_columns import SampledColumns
from pymc_lrgs.parts.errors.sums.sampled import sampled_sums
from pymc_lrgs.parts.populations.description import GaussianMixture
from pymc_lrgs.parts.populations.reading import read_population
from pymc_lrgs.parts.relations.reading import read_relation
from pymc_lrgs.parts.scatter.part import Scatter
from pymc_lrgs.parts.selection.description import Threshold
from pymc_lrgs.parts.selection.reading import read_selection
from pymc_lrgs.priors import Priors
from pymc_lrgs.spec import Spec


def read_variables(reader: Reader, value: Any, argument: str) -> Numbers:
    """Read ``x`` or ``y`` as an (n, k) array, with a name and a unit for each column."""
    numbers = reader.read(value, argument, words=argument == "x")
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
    units = numbers.units * k if len(numbers.units) == 1 else numbers.units
    return replace(numbers, array=array, names=named, units=units)


def _read_flags(reader: Reader, value: Any, argument: str, columns: Numbers) -> np.ndarray:
    """Read which values of these columns are limits of one kind."""
    values = columns.array
    if value is None:
        return np.zeros(values.shape, bool)
    if (entries := entries_by_column(value, columns, argument)) is not None:
        return np.hstack(
            [
                _read_flags(reader, each, argument, columns.column(j))
                for j, each in enumerate(entries)
            ]
        )
    n, k = values.shape
    numbers = reader.read(value, argument)
    own = "x" if argument[0] == "x" else "y"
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
    reader: Reader, upper: Any, lower: Any, prefix: str, columns: Numbers
) -> np.ndarray:
    """Give +1 for each upper limit, -1 for each lower one, and else 0."""
    names = f"{prefix}upper_limit", f"{prefix}lower_limit"
    above = _read_flags(reader, upper, names[0], columns)
    below = _read_flags(reader, lower, names[1], columns)
    refuse_rows(above & below, " and ".join(names), "both are set", "Keep one.")
    return above.astype(np.int8) - below


def _read_log(log: Any, table: Table) -> np.ndarray:
    if log is None or isinstance(log, bool | np.bool_):
        return bool(log) & ~np.isin(table.names, list(table.metadata.references))
    return np.isin(np.arange(len(table.names)), positions(log, table, "log"))


def _first_index(*values: Any) -> Any:
    indexes = [getattr(each, "index", None) for each in values]
    return next((index for index in indexes if hasattr(index, "equals")), None)


def index_of_objects(objects: Any, data: Any, *columns: Any) -> Any:
    """Give the pandas index that comes with the names that `read_objects` reads, or None."""
    if objects is None:
        return _first_index(data, *columns)
    return _first_index(data[objects] if isinstance(objects, str) else objects)


def read_objects(objects: Any, data: Any, *columns: Any) -> np.ndarray | None:
    """Read the points' names, or else take the pandas index of the table or of a column."""
    if objects is None:
        objects = _first_index(data, *columns)
    elif isinstance(objects, str):
        objects = Reader(data).column(objects, "objects")
    if objects is None:
        return None
    if (names := np.asarray(objects)).ndim != 1:
        raise ValueError(f"objects: has shape {names.shape}. Pass one name for each point.")
    if names.dtype.kind == "f" and isinstance(objects, list | tuple):
        # NumPy rounds a list of whole numbers if only some need an unsigned type.
        names = np.array(objects, object)
    if names.dtype.kind in "iu" and names.max(initial=0) <= np.iinfo(np.int64).max:
        return names.astype(np.int64)
    # Labels on both sides of that bound would be rounded to floats, so those become text.
    if names.dtype.kind == "u" and names.min() > np.iinfo(np.int64).max:
        return names.astype(np.uint64)
    texts = (n.decode() if isinstance(n, bytes) else str(n) for n in names.tolist())
    return np.array([text.strip() for text in texts])


def _read_metadata(
    table: Table, units: tuple[Any, ...], labels: Any, objects: np.ndarray | None
) -> Metadata:
    if objects is not None and len(objects) != table.n:
        raise ValueError(f"objects: has {len(objects)} names for {table.n} points.")
    if not isinstance(labels, Mapping | None):
        raise TypeError(f"labels: must be a mapping from names to text, not {labels!r}.")
    known = [*table.names, *table.metadata.categories]
    for name in set(labels or ()) - set(known):
        raise ValueError(f"labels: {name!r} is not in x or y. {near_matches(str(name), known)}")
    texts = {
        name: [unit.to_string(), _as_tex(unit)]
        for name, unit in zip(table.names, units, strict=True)
        if unit is not None and unit.to_string()
    }
    named = {name: str(text) for name, text in (labels or {}).items()}
    return replace(table.metadata, units=texts, labels=named, objects=objects)


def _as_tex(unit: Any) -> str:
    try:
        return unit.to_string("latex_inline")
    except ValueError:
        return unit.to_string()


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
    labels: Any = None,
    objects: np.ndarray | None = None,
    objects_index: Any = None,
    samples: Any = None,
    groups: Any = None,
    priors: Priors = Priors(),
    population: Any = GaussianMixture(1),
    relation: Any = None,
    outliers: bool = False,
    intercept: bool = True,
) -> Spec:
    """Read the arguments of ``model`` that describe the data."""
    refuse_conflicts(
        x_err=x_err, y_err=y_err, corr=corr, xy_cov=xy_cov, cov=cov, precision=precision
    )
    refuse_combination(precision is not None and samples, "samples", "precision", "Use cov.")
    reader = Reader(data, objects, objects_index)
    sampled = SampledColumns(reader, samples)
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
    if corr is not None and p == m == 1 and (x_err is None or y_err is None) and not samples:
        raise ValueError("corr: an exact value has no correlation. Give both x_err and y_err.")
    names, units = tuple(map(str, xs.names + ys.names)), xs.units + ys.units
    if len(set(names)) < p + m:
        raise ValueError(f"x and y: the names {names} repeat. Use each column once, or rename one.")

    drawn = sampled.fill(xs, ys)
    values = np.hstack([xs.array, ys.array])
    x_limits = _read_limits(reader, x_upper_limit, x_lower_limit, "x_", xs)
    limits = np.hstack([x_limits, _read_limits(reader, upper_limit, lower_limit, "", ys)])
    # Like a limit, a value that has draws needs no error.
    status = np.where(np.isnan(values), np.nan, (limits == 0) & ~drawn)
    check_categories(xs, limits)
    forms = read_covariate_forms(reader, x_err, xs, status[:, :p])
    forms += read_forms(reader, y_err, "y_err", ys, status[:, p:])
    columns = Numbers(values, names, units)
    if cov is not None:
        matrices = read_cov(reader, cov, columns, status)
    elif precision is not None:
        matrices, unknown = read_precision(reader, precision, columns, status)
        refuse_rows(unknown & (limits != 0), "precision", "zero for a limit", "Use cov instead.")
        values[unknown] = status[unknown] = np.nan
    else:
        sizes = np.column_stack([form.size for form in forms])
        matrices = combine_errors(reader, sizes, corr, xy_cov, names, units, status)
    refuse_rows(matrices[:, list(xs.levels)] != 0, "cov", "a category has an error", "Make it 0.")
    table = Table(values, matrices, limits, names[:p], names[p:])
    table, forms = sampled.with_error_bars(table, forms, drawn, corr if xy_cov is None else xy_cov)
    table, source = expanded(table, xs)
    forms, units = [forms[j] for j in source], tuple(units[j] for j in source)
    table = replace(table, metadata=_read_metadata(table, units, labels, objects))
    logged, drawn = _read_log(log, table), drawn[:, source].any(axis=0)
    normal = np.array([form.is_normal.all() for form in forms]) & ~drawn
    of_errors = ErrorPriors.read(priors, table, logged)
    effects = Effects(read_groups(reader, groups, table))
    effects, own = read_shared(
        reader, shared, table, units, logged, normal & ~of_errors.scaled, effects
    )
    own_cov = table.cov * outer(of_errors.fixed_scale) + own[..., None] * np.eye(len(units))
    table = replace(table, cov=own_cov)
    # A normal error may have come from ``cov``, or have grown by a part of a shared one.
    for j in np.flatnonzero(normal):
        fitted = logged[j] and of_errors.scaled[j] and "error_scale" in of_errors.parameters
        forms[j] = (ScaledNormal if fitted else NormalError)(
            table.error_sd[:, j], table.error_sd[:, j]
        )
    sums = sampled_sums(sampled.placed(table, logged), logged) if drawn.any() else None
    x_scatter = of_errors.typical_x_scatter(table, logged), "x_scatter" in of_errors.parameters
    table = with_error_forms(table, forms, logged, *x_scatter, sums)
    spec = Spec(
        table=table,
        population=read_population(
            population, table.columns([j for j in range(table.p) if j not in effects.once])
        ),
        relation=read_relation(relation, bool(intercept), table),
        scatter=Scatter(bool(outliers)),
        effects=effects,
        errors=Errors(of_errors.parameters, cov is not None or precision is not None, of_errors),
        priors=priors,
    )
    if selection is None:
        return spec
    if not isinstance(selection, Threshold):
        raise TypeError(f"selection: must be a pymc_lrgs.Threshold, not {selection!r}.")
    return replace(spec, selection=read_selection(reader, selection, spec, units))
