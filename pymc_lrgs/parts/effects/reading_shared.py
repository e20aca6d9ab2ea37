"""Turn each ``SharedError`` into modes, and any part that is not shared into ordinary errors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_lrgs.capacity import check_modes
from pymc_lrgs.inputs.covariances import broadcast
from pymc_lrgs.inputs.labels import entries_of, read_between_points
from pymc_lrgs.inputs.messages import positions, refuse_rows
from pymc_lrgs.inputs.reader import Reader
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.inputs.units import (
    convert_difference,
    convert_number,
    dex_for,
    is_logarithmic,
    is_share,
    product_of,
)
from pymc_lrgs.matrices import standardised
from pymc_lrgs.parts.effects.grouping import ErrorByGroup, Grouping
from pymc_lrgs.parts.effects.part import Effects
from pymc_lrgs.parts.effects.shared_basis import SharedBasis
from pymc_lrgs.parts.errors.description import SharedError

# A shift in the table's units acts as a factor, which is right only while it is a small one.
_LARGEST_FACTOR, _LEAST_FACTOR = 0.3, 1e-7
_IN_DEX = "State it in dex, with SharedError(..., dex=True)."


def _in_dex(shifts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Convert (mode, n) shifts from the table's units to dex, taking each as a small factor."""
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = np.where((shifts == 0) | np.isnan(values), 0.0, shifts / values)
    size = np.sqrt((factors**2).sum(axis=0))
    problem = (
        f"under log= it is in the table's units, and is over {_LARGEST_FACTOR:.0%} of the value"
    )
    refuse_rows(size > _LARGEST_FACTOR, "shared", problem, _IN_DEX)
    if 0 < size.max() < _LEAST_FACTOR:
        raise ValueError(
            "shared: under log= it is in the table's units, and is nothing beside the values. "
            + _IN_DEX
        )
    return factors / np.log(10)


def _split(cov: np.ndarray, with_own: bool) -> tuple[np.ndarray, np.ndarray]:
    """Split a covariance matrix into independent variances (n,) and shared modes (mode, n)."""
    remedy = "A covariance is finite and symmetric, with no negative variance."
    sd = np.sqrt(np.diag(cov).clip(0))
    unit = standardised(cov)
    bad = ~(abs(unit - unit.T) <= 1e-5) | (np.diag(cov) < 0)[:, None]
    refuse_rows(bad, "shared", "cov is not a covariance", remedy)
    unit = (unit + unit.T) / 2
    values, vectors = np.linalg.eigh(unit)
    if values[0] < -1e-6 * values[-1]:
        worst = abs(vectors[:, 0]) == abs(vectors[:, 0]).max()
        refuse_rows(worst, "shared", "cov is not positive semi-definite, most of all", remedy)
    own = np.zeros(len(cov))
    if with_own and values[0] > 1e-10:
        # The more that is independent, the faster the amplitudes mix. What a point's neighbours
        # cannot predict of it is the most that it can have.
        own = 1 / (vectors**2 / values).sum(axis=1)
        values, vectors = np.linalg.eigh(unit / np.sqrt(np.outer(own, own)))
        vectors, own, values = vectors * np.sqrt(own)[:, None], own * values[0], values - values[0]
    kept = np.flatnonzero(values > 1e-9 * max(values[-1], 1.0))[::-1]
    return own * sd**2, (vectors[:, kept] * np.sqrt(values[kept])).T * sd


def _sizes(reader: Reader, error: SharedError, table: Table, units: tuple[Any, ...]) -> np.ndarray:
    """Read how far one sigma moves each value, and by what share of itself, as (2, n, d)."""
    sizes = np.zeros((2, *table.values.shape))
    pairs: Any = [(error.variable, error.size)]
    if error._fitted:
        pairs = [(error.variable, 1.0)]
    elif isinstance(error.size, Mapping):
        pairs = error.size.items()
    elif (found := entries_of(error.size, table.names)) and set(found[0]) <= set(table.names):
        pairs = zip(*found, strict=True)
    sized = {j: size for key, size in pairs for j in positions(key, table, "shared")}
    for j, size in sized.items():
        given = broadcast(reader.read(size, "shared"), table.n, 1, "shared")
        column, unit = given.array[:, 0], given.units[0]
        target = dex_for(unit) if error.dex else units[j]
        if error.relative or is_share(unit, target):
            sizes[1, :, j] = convert_number(column, unit, "shared")
        else:
            sizes[0, :, j] = convert_difference(column, unit, target, "shared")
    if error.variable is not None and set(positions(error.variable, table, "shared")) - set(sized):
        raise ValueError(f"shared: size has no entry for all of {error.variable!r}. Add them.")
    sizes[:, table.missing] = 0.0
    bad = ~np.isfinite(sizes).all(axis=0)
    refuse_rows(bad, "shared", "size is not finite", "Use 0 where it has no effect.")
    return sizes


class _Modes(NamedTuple):
    """One error's modes. If it has ``codes``, its one array of shifts is cut up by those."""

    sizes: np.ndarray  # (2, mode, n, d): the shifts, and the shares
    name: str
    labels: list[str]
    codes: np.ndarray | None = None  # (n,): each point's mode, or -1


def _from_size(reader: Reader, error: SharedError, table: Table, units: tuple[Any, ...]) -> _Modes:
    sizes = _sizes(reader, error, table, units)
    name = ", ".join(np.array(table.names)[sizes.any(axis=(0, 1))]) or "nothing"
    if error.by is None:
        return _Modes(sizes[:, None], name, [name])
    codes, levels = reader.categories(error.by, "shared", table.n)
    unlabelled = (codes < 0) & sizes.any(axis=(0, 2))
    refuse_rows(unlabelled, "shared", "by has no label", "Give it one, or a size of 0.")
    labels = [f"{name}: {level}" for level in levels]
    column = f"{name} by {error.by}" if isinstance(error.by, str) else name
    return _Modes(sizes[:, None], column, labels, codes.astype(np.int64))


def _from_cov(
    reader: Reader,
    error: SharedError,
    table: Table,
    units: tuple[Any, ...],
    normal: np.ndarray,
) -> tuple[_Modes, np.ndarray]:
    """Give the modes of a matrix, and the (n, d) variances that are not shared."""
    numbers = read_between_points(reader, error.cov, table.metadata.objects, "shared")
    j, *others = positions(error.variable, table, "shared")
    if others or numbers.array.shape != (table.n, table.n):
        raise ValueError(
            f"shared: cov has shape {numbers.array.shape}. Pass ({table.n}, {table.n}), "
            "for one variable."
        )
    check_modes(table.n - 1, table.values.size)
    target = dex_for(numbers.units[0]) if error.dex else None if error.relative else units[j]
    cov = convert_difference(numbers.array, numbers.units[0], product_of(target, target), "shared")
    as_stated = not (error.dex or error.relative or error._fitted)
    variances, found = _split(cov, bool(normal[j]) and as_stated)
    modes, own = np.zeros((2, len(found), *table.values.shape)), np.zeros(table.values.shape)
    modes[int(error.relative), ..., j], own[:, j] = found, variances
    name = table.names[j]
    return _Modes(modes, name, [f"{name}: mode {k}" for k in range(len(found))]), own


def _to_fit_units(modes: np.ndarray, dex: bool, table: Table, j: int, log: bool) -> None:
    """Convert variable j's shifts and shares in place. Under ``log``, a share is a shift."""
    shifts, shares = modes[..., j]
    if dex and shifts.any() and not log:
        raise ValueError(f"shared: dex=True, but {table.names[j]!r} is not under log=.")
    remedy = "A relative size is a share of the value: 0.05 for 5%."
    refuse_rows(abs(shares.T) > 1, "shared", "the size is relative, and above 1", remedy)
    if log:
        shifts[...] = shifts if dex else _in_dex(shifts, table.values[:, j])
        shifts += shares / np.log(10)
        shares[...] = 0.0


def _grouping_of(codes: np.ndarray, groupings: list[Grouping]) -> tuple[int, np.ndarray]:
    """Find or add the grouping that these codes make. Give its place, and each group's code."""
    levels, own = np.unique(codes, return_inverse=True)
    new = Grouping(own.astype(np.int64), tuple(map(str, levels)))
    for place, known in enumerate(groupings):
        if known.count == new.count and known.lies_within(new):
            return place, codes[known.first_rows]
    groupings.append(new)
    return len(groupings) - 1, levels


def _basis(errors: list[_Modes], fitted: list[bool], groupings: list[Grouping]) -> SharedBasis:
    """Join the errors' modes, with those that have shares last. ``groupings`` gains theirs."""
    labels, size_names, size_of, places, by_group = list[str](), list[str](), [], list[int](), []
    for k in np.flatnonzero(fitted).tolist():
        size_names.append(errors[k].name + f" ({k + 1})" * (errors[k].name in size_names))
    dense, seen = [errors[0].sizes[:, :0]], set[str]()
    order = sorted(range(len(errors)), key=lambda k: bool(errors[k].sizes[1].any()))
    for k in order:
        sizes, _, own, codes = errors[k]
        first, count = len(labels), len(own)
        if codes is not None:
            grouping, of_group = _grouping_of(codes, groupings)
        if codes is not None and not sizes[1].any():
            modes = np.where(of_group < 0, -1, first + of_group)
            by_group.append(ErrorByGroup(grouping, modes, sizes[0, 0]))
        else:
            check_modes(len(places) + count, sizes[0, 0].size if count else 0)
            members = True if codes is None else (codes == np.arange(count)[:, None])[..., None]
            dense.append(sizes * members)
            places += range(first, first + count)
        labels += [f"{label} ({k + 1})" if label in seen else label for label in own]
        size_of += [sum(fitted[:k]) if fitted[k] else -1] * count
        seen.update(own)
    shifts, shares = np.concatenate(dense, axis=1)
    return SharedBasis(
        shifts.copy(),
        tuple(labels),
        shares.copy() if shares.any() else None,
        np.array(places, int),
        tuple(by_group),
        np.array(size_of, int),
        tuple(size_names),
        tuple((k, len(errors[k].labels)) for k in order),
    )


def shared_errors(shared: Any) -> list[SharedError]:
    errors = list(shared) if isinstance(shared, list | tuple) else [shared] * (shared is not None)
    if not all(isinstance(error, SharedError) for error in errors):
        raise TypeError(f"shared: must be a list of pymc_lrgs.SharedError, not {shared!r}.")
    return errors


def _check_fitted_size(error: SharedError, table: Table, log: np.ndarray) -> None:
    moved = positions(error.variable, table, "shared")
    if len(moved) > 1:
        raise ValueError(
            f"shared: a fitted size moves one variable, and {error.variable!r} is {len(moved)}. "
            "Give each a SharedError of its own."
        )
    if log[moved[0]] and not (error.dex or error.relative):
        raise ValueError(f"shared: under log=, a fitted size cannot be in linear units. {_IN_DEX}")


def read_shared(
    reader: Reader,
    shared: Any,
    table: Table,
    units: tuple[Any, ...],
    log: np.ndarray,
    normal: np.ndarray,
    effects: Effects,
) -> tuple[Effects, np.ndarray]:
    """Add the shared modes and their groupings to a table. Give the (n, d) variances left over.

    Those are to join the points' own. ``normal`` (d,) marks the variables whose own errors are
    plain, so that more can be added.
    """
    errors, own, found = shared_errors(shared), np.zeros(table.values.shape), list[_Modes]()
    for error in errors:
        if error._fitted:
            _check_fitted_size(error, table, log)
        if error.cov is None:
            modes = _from_size(reader, error, table, units)
        else:
            modes, variances = _from_cov(reader, error, table, units, normal)
            own += variances
        for j in np.flatnonzero(modes.sizes.any(axis=(0, 1, 2))).tolist():
            remedy = "Give its size in that unit, without relative=True."
            in_logs = modes.sizes[1, ..., j].any() and is_logarithmic(units[j])
            if in_logs:
                raise ValueError(
                    f"shared: a relative size cannot be combined with values in {units[j]}. {remedy}"
                )
            _to_fit_units(modes.sizes, error.dex, table, j, bool(log[j]))
        modes.sizes[...] *= ~table.missing
        found.append(modes)
    if any(modes.labels for modes in found):
        groupings = list(effects.groupings)
        basis = _basis(found, [error._fitted for error in errors], groupings)
        sizes = tuple(error.size for error in errors if error._fitted)
        effects = Effects(tuple(groupings), basis, sizes)
    return effects, own * ~table.missing
