"""Turn each ``SharedError`` into modes, and any part that is not shared into ordinary errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..capacity import check_modes
from ..matrices import standardised
from ..measurement import SharedError
from .covariances import broadcast
from .dataset import Dataset, SharedBasis
from .labels import entries_of, read_between_points
from .reader import Reader, positions, refuse_combination, refuse_rows
from .units import convert_difference, convert_number, dex_for, is_logarithmic, is_share, product_of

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


def _sizes(
    reader: Reader, error: SharedError, table: Dataset, units: tuple[Any, ...]
) -> np.ndarray:
    """Read how far one sigma moves each value, and by what share of itself, as (2, n, d)."""
    sizes = np.zeros((2, *table.values.shape))
    pairs: Any = [(error.variable, error.size)]
    if isinstance(error.size, Mapping):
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


def _from_size(
    reader: Reader, error: SharedError, table: Dataset, units: tuple[Any, ...], so_far: int
) -> tuple[np.ndarray, list[str]]:
    """Give the shifts and shares (2, mode, n, d) of an error that has a size, and their labels."""
    sizes = _sizes(reader, error, table, units)
    name = ", ".join(np.array(table.names)[sizes.any(axis=(0, 1))]) or "nothing"
    if error.by is None:
        return sizes[:, None], [name]
    codes, levels = reader.categories(error.by, "shared", table.n)
    unlabelled = (codes < 0) & sizes.any(axis=(0, 2))
    refuse_rows(unlabelled, "shared", "by has no label", "Give it one, or a size of 0.")
    check_modes(so_far + len(levels), table.values.size)
    members = codes == np.arange(len(levels))[:, None]
    return members[..., None] * sizes[:, None], [f"{name}: {level}" for level in levels]


def _from_cov(
    reader: Reader,
    error: SharedError,
    table: Dataset,
    units: tuple[Any, ...],
    so_far: int,
    normal: np.ndarray,
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Do the same for a matrix, and also give the (n, d) variances that are not shared."""
    numbers = read_between_points(reader, error.cov, table.metadata.objects, "shared")
    j, *others = positions(error.variable, table, "shared")
    if others or numbers.array.shape != (table.n, table.n):
        raise ValueError(
            f"shared: cov has shape {numbers.array.shape}. Pass ({table.n}, {table.n}), "
            "for one variable."
        )
    check_modes(so_far + table.n - 1, table.values.size)
    target = dex_for(numbers.units[0]) if error.dex else None if error.relative else units[j]
    cov = convert_difference(numbers.array, numbers.units[0], product_of(target, target), "shared")
    variances, found = _split(cov, bool(normal[j]) and not (error.dex or error.relative))
    modes, own = np.zeros((2, len(found), *table.values.shape)), np.zeros(table.values.shape)
    modes[int(error.relative), ..., j], own[:, j] = found, variances
    return modes, [f"{table.names[j]}: mode {k}" for k in range(len(found))], own


def _to_fit_units(modes: np.ndarray, dex: bool, table: Dataset, j: int, log: bool) -> None:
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


def read_shared(
    reader: Reader,
    shared: Any,
    table: Dataset,
    units: tuple[Any, ...],
    log: np.ndarray,
    normal: np.ndarray,
) -> tuple[SharedBasis | None, np.ndarray]:
    """Read the shared modes, and the (n, d) variances that are to join the points' own.

    ``normal`` (d,) marks the variables whose own errors are plain, so that more can be added.
    """
    errors = shared if isinstance(shared, list | tuple) else [shared] * (shared is not None)
    own, blocks, labels = np.zeros(table.values.shape), [], list[str]()
    for error in errors:
        if not isinstance(error, SharedError):
            raise TypeError(f"shared: must be a list of pymc_lrgs.SharedError, not {shared!r}.")
        if error.cov is None:
            modes, names = _from_size(reader, error, table, units, len(labels))
        else:
            modes, names, variances = _from_cov(reader, error, table, units, len(labels), normal)
            own += variances
        for j in np.flatnonzero(modes.any(axis=(0, 1, 2))).tolist():
            remedy = "Give its size in that unit, without relative=True."
            in_logs = modes[1, ..., j].any() and is_logarithmic(units[j])
            refuse_combination(in_logs, "shared: a relative size", f"values in {units[j]}", remedy)
            _to_fit_units(modes, error.dex, table, j, bool(log[j]))
        modes *= ~table.missing
        blocks.append(modes)
        labels += [f"{name} ({len(blocks)})" if name in labels else name for name in names]
    check_modes(len(labels), own.size)
    return _basis(blocks, labels) if labels else None, own * ~table.missing


def _basis(blocks: list[np.ndarray], labels: list[str]) -> SharedBasis:
    """Join the errors' modes, with those that have shares last."""
    relative = np.concatenate([modes[1].any(axis=(1, 2)) for modes in blocks])
    shifts = np.concatenate([modes[0] for modes in blocks])
    if not relative.any():
        return SharedBasis(shifts, tuple(labels))
    shares, order = np.concatenate([modes[1] for modes in blocks]), relative.argsort(kind="stable")
    return SharedBasis(shifts[order], tuple(labels[i] for i in order), shares[order])
