"""Turn each ``SharedError`` into modes, and join those in one basis.

A mode is one direction in which an error moves the points. With its standard normal amplitude a, it
moves a value whose truth is t by

    a (shift + share t).

So a "shift" is absolute, and a "share" is relative. The user states an error in one of two ways:

- ``size`` is the shift or share itself. It gives one mode, or with ``by`` one for each group. If it
  is a prior, the size is "fitted": the modes are made for a size of 1, and are scaled later.
- ``cov`` is a covariance matrix C between the points. It is split as C = D + V'V. The rows of V are
  the modes, and the diagonal D is added to the points' own errors.

``stated`` holds the table in the user's units, with each variable's unit and whether it is under
``log=``. An error with ``relative=True`` states shares. One with ``dex=True`` states shifts of the
base-10 logarithm. ``error._fitted`` says that its size is a prior. An error's ``by`` labels each
point's group, and a *code* is such a label as a whole number.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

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
from pymc_lrgs.parts.effects.description import SharedError
from pymc_lrgs.parts.effects.grouping import ErrorByGroup, Grouping
from pymc_lrgs.parts.effects.shared_basis import SharedBasis
from pymc_lrgs.parts.errors.stated_table import StatedTable

# Under log=, a shift s of a value v counts as the factor exp(s / v), in place of 1 + s / v. At this
# ratio the two differ by 4%.
_LARGEST_RATIO = 0.3
_LEAST_RATIO = 1e-7  # a smaller one is surely a size in dex that was not marked as such
_IN_DEX = "State it in dex, with SharedError(..., dex=True)."
# A published matrix is rounded. So its correlations may be asymmetric by the first of these, and
# its least eigenvalue may be below zero by the second times its greatest.
_ROUNDED_ASYMMETRY = 1e-5
_ROUNDED_EIGENVALUE = 1e-6
_SINGULAR = 1e-10  # a correlation matrix with a smaller eigenvalue cannot be inverted safely
# A mode is dropped if its eigenvalue is below this fraction of the largest, and so is rounding.
_NEGLIGIBLE_MODE = 1e-9


@dataclass(eq=False)
class Modes:
    """One error's modes.

    If it has ``codes``, then ``shifts`` and ``shares`` have a first axis of length 1, and mode k is
    that one array with zeros at the points whose code is not k.
    """

    shifts: np.ndarray  # (mode, n, d): how far one sigma moves each value
    shares: np.ndarray  # (mode, n, d): the same, as a share of the true value
    name: str  # of the error
    labels: list[str]  # of each mode
    codes: np.ndarray | None = None  # (n,): each point's mode, or -1
    unshared_variance: np.ndarray | float = 0.0  # (n, d): the diagonal D
    has_fitted_size: bool = False
    # (mode, n): the modes of a matrix on a response, even at points where that is missing.
    of_response: np.ndarray | None = None


def shared_errors(shared: Any) -> list[SharedError]:
    """List the argument ``shared``, which may be one error or None."""
    if shared is None:
        return []
    errors = list(shared) if isinstance(shared, list | tuple) else [shared]
    if not all(isinstance(error, SharedError) for error in errors):
        raise TypeError(f"shared: must be a list of pymc_lrgs.SharedError, not {shared!r}.")
    return errors


def _sizes_by_name(error: SharedError, table: Table) -> Iterable[tuple[Any, Any]]:
    """Give pairs of a variable's name and its size, in whichever form ``size`` was passed."""
    if error._fitted:
        return [(error.variable, 1.0)]
    if isinstance(error.size, Mapping):
        return error.size.items()
    # A labelled size gives the pair (labels, entries). The labels may be the variables' names.
    labelled = entries_of(error.size, table.names)
    if labelled and set(labelled[0]) <= set(table.names):
        return zip(*labelled, strict=True)
    return [(error.variable, error.size)]


def _from_size(reader: Reader, error: SharedError, stated: StatedTable) -> Modes:
    """Make the modes of an error that has a ``size``, in the table's units or in dex as stated."""
    table = stated.table
    sizes = {
        j: size
        for name, size in _sizes_by_name(error, table)
        for j in positions(name, table, "shared")
    }
    shifts = np.zeros(table.values.shape)
    shares = np.zeros(table.values.shape)
    for j, size in sizes.items():
        numbers = broadcast(reader.read(size, "shared"), table.n, 1, "shared")
        column = numbers.array[:, 0]
        unit = numbers.units[0]
        target = dex_for(unit) if error.dex else stated.units[j]
        if error.relative or is_share(unit, target):  # the latter for a size in % of the value
            shares[:, j] = convert_number(column, unit, "shared")
        else:
            shifts[:, j] = convert_difference(column, unit, target, "shared")
    if error.variable is not None and set(positions(error.variable, table, "shared")) - set(sizes):
        raise ValueError(f"shared: size has no entry for all of {error.variable!r}. Add them.")
    shifts[table.missing] = shares[table.missing] = 0.0
    is_finite = np.isfinite(shifts) & np.isfinite(shares)
    refuse_rows(~is_finite, "shared", "size is not finite", "Use 0 where it has no effect.")

    moved = (shifts != 0) | (shares != 0)
    name = ", ".join(np.array(table.names)[moved.any(axis=0)]) or "nothing"
    if error.by is None:
        return Modes(shifts[None], shares[None], name, [name])
    codes, levels = reader.categories(error.by, "shared", table.n)
    unlabelled = (codes < 0) & moved.any(axis=1)
    refuse_rows(unlabelled, "shared", "by has no label", "Give it one, or a size of 0.")
    return Modes(
        shifts[None],
        shares[None],
        name=f"{name} by {error.by}" if isinstance(error.by, str) else name,
        labels=[f"{name}: {level}" for level in levels],
        codes=codes.astype(np.int64),
    )


def _split(cov: np.ndarray, with_diagonal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give the (n,) diagonal D and the (mode, n) modes V for which cov = D + V'V.

    The work is done on the correlation matrix R, and scaled back at the end. If ``with_diagonal``
    is False, or R is singular, then D = 0 and the modes are R's principal components.

    Otherwise D is made large, so that the amplitudes mix faster. D_i cannot exceed point i's
    variance given all the others, S_i = 1 / inverse(R)_ii, so we take D = c S. With the
    eigendecomposition S^(-1/2) R S^(-1/2) = U diag(lambda) U',

        R - c S = S^(1/2) U diag(lambda - c) U' S^(1/2).

    So the largest possible c is min(lambda), and V' = S^(1/2) U diag(lambda - c)^(1/2).
    """
    remedy = "A covariance is finite and symmetric, with no negative variance."
    corr = standardised(cov)
    is_symmetric = abs(corr - corr.T) <= _ROUNDED_ASYMMETRY
    is_negative = np.diag(cov) < 0
    refuse_rows(~is_symmetric | is_negative[:, None], "shared", "cov is not a covariance", remedy)
    corr = (corr + corr.T) / 2
    eigenvalues, vectors = np.linalg.eigh(corr)
    if eigenvalues[0] < -_ROUNDED_EIGENVALUE * eigenvalues[-1]:
        worst = abs(vectors[:, 0]) == abs(vectors[:, 0]).max()
        refuse_rows(worst, "shared", "cov is not positive semi-definite, most of all", remedy)

    diagonal = np.zeros(len(cov))
    if with_diagonal and eigenvalues[0] > _SINGULAR:
        conditional = 1 / (vectors**2 / eigenvalues).sum(axis=1)  # S
        eigenvalues, vectors = np.linalg.eigh(corr / np.sqrt(np.outer(conditional, conditional)))
        vectors = vectors * np.sqrt(conditional)[:, None]
        diagonal = conditional * eigenvalues[0]
        eigenvalues = eigenvalues - eigenvalues[0]
    kept = np.flatnonzero(eigenvalues > _NEGLIGIBLE_MODE * max(eigenvalues[-1], 1.0))[::-1]
    modes = (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T
    sd = np.sqrt(np.diag(cov))
    return diagonal * sd**2, modes * sd


def _from_cov(
    reader: Reader, error: SharedError, stated: StatedTable, can_take_more: np.ndarray
) -> Modes:
    """Make the modes of an error that has a ``cov``, in the table's units or in dex as stated."""
    table = stated.table
    numbers = read_between_points(reader, error.cov, table.metadata.objects, "shared")
    j, *others = positions(error.variable, table, "shared")
    if others or numbers.array.shape != (table.n, table.n):
        raise ValueError(
            f"shared: cov has shape {numbers.array.shape}. Pass ({table.n}, {table.n}), "
            "for one variable."
        )
    # Refuse a basis that would be too large, before the costly split. With D, a mode is lost.
    check_modes(table.n - 1, table.values.size)
    unit = numbers.units[0]
    target = None if error.relative else stated.units[j]
    if error.dex:
        target = dex_for(unit)
    cov = convert_difference(numbers.array, unit, product_of(target, target), "shared")
    # D can join the points' errors only if it is in the table's units, and has no fitted size.
    is_as_stated = not (error.dex or error.relative or error._fitted)
    diagonal, directions = _split(cov, with_diagonal=bool(can_take_more[j]) and is_as_stated)

    shifts = np.zeros((len(directions), *table.values.shape))
    shares = np.zeros_like(shifts)
    (shares if error.relative else shifts)[..., j] = directions
    unshared = np.zeros(table.values.shape)
    unshared[:, j] = np.where(table.missing[:, j], 0.0, diagonal)
    labels = [f"{table.names[j]}: mode {k}" for k in range(len(directions))]
    of_response = directions if j >= table.p else None
    return Modes(
        shifts, shares, table.names[j], labels, unshared_variance=unshared, of_response=of_response
    )


def _in_dex(shifts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Convert (mode, n) shifts to dex, to first order: d log10(v) = dv / (v ln 10)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where((shifts == 0) | np.isnan(values), 0.0, shifts / values)
    size = np.sqrt((ratios**2).sum(axis=0))  # (n,): the relative sd from all modes together
    problem = (
        f"under log= it is in the table's units, and is over {_LARGEST_RATIO:.0%} of the value"
    )
    refuse_rows(size > _LARGEST_RATIO, "shared", problem, _IN_DEX)
    if 0 < size.max() < _LEAST_RATIO:
        raise ValueError(
            "shared: under log= it is in the table's units, and is nothing beside the values. "
            + _IN_DEX
        )
    return ratios / np.log(10)


def _to_fit_units(modes: Modes, error: SharedError, stated: StatedTable, j: int) -> None:
    """Check variable j's shifts and shares, and convert them in place if it is under ``log=``.

    There a share f becomes a shift of f / ln 10 in dex, to first order.
    """
    shifts = modes.shifts[..., j]
    shares = modes.shares[..., j]
    if shares.any() and is_logarithmic(stated.units[j]):
        raise ValueError(
            f"shared: a relative size cannot be combined with values in {stated.units[j]}. Give "
            "its size in that unit, without relative=True."
        )
    if error.dex and shifts.any() and not stated.log[j]:
        raise ValueError(f"shared: dex=True, but {stated.table.names[j]!r} is not under log=.")
    remedy = "A relative size is a share of the value: 0.05 for 5%."
    refuse_rows(abs(shares.T) > 1, "shared", "the size is relative, and above 1", remedy)
    if not stated.log[j]:
        return
    if not error.dex:
        shifts[...] = _in_dex(shifts, stated.forms[j].estimate(stated.table.values[:, j]))
    shifts += shares / np.log(10)
    shares[...] = 0.0


def _check_fitted_size(error: SharedError, stated: StatedTable) -> None:
    """Refuse a fitted size that would have no one unit in the fit."""
    moved = positions(error.variable, stated.table, "shared")
    if len(moved) > 1:
        raise ValueError(
            f"shared: a fitted size moves one variable, and {error.variable!r} is {len(moved)}. "
            "Give each a SharedError of its own."
        )
    if stated.log[moved[0]] and not (error.dex or error.relative):
        raise ValueError(f"shared: under log=, a fitted size cannot be in linear units. {_IN_DEX}")


def read_modes(
    reader: Reader, error: SharedError, stated: StatedTable, can_take_more: np.ndarray
) -> Modes:
    """Give an error's modes in the units of the fit.

    ``can_take_more`` (d,) marks the variables to whose errors the diagonal of a matrix may go.
    Those have normal errors and no fitted ``error_scale``, since only then do the variances add.
    """
    if error._fitted:
        _check_fitted_size(error, stated)
    if error.cov is None:
        modes = _from_size(reader, error, stated)
    else:
        modes = _from_cov(reader, error, stated, can_take_more)
    is_moved = modes.shifts.any(axis=(0, 1)) | modes.shares.any(axis=(0, 1))
    for j in np.flatnonzero(is_moved).tolist():
        _to_fit_units(modes, error, stated, j)
    modes.shifts[:, stated.table.missing] = 0.0
    modes.shares[:, stated.table.missing] = 0.0
    modes.has_fitted_size = error._fitted
    return modes


def _find_grouping(codes: np.ndarray, groupings: list[Grouping]) -> tuple[int, np.ndarray]:
    """Find the grouping that divides the points as these (n,) codes do, or append a new one.

    Give its index in ``groupings``, and the code that each of its groups has in ``codes``.
    """
    levels, renumbered = np.unique(codes, return_inverse=True)
    new = Grouping(renumbered.astype(np.int64), tuple(map(str, levels)))
    for index, known in enumerate(groupings):
        # If each known group lies within a new one, and they are as many, they are the same groups.
        if known.count == new.count and known.lies_within(new):
            return index, codes[known.first_points]
    groupings.append(new)
    return len(groupings) - 1, levels


def _distinct(name: str, taken: Iterable[str], k: int) -> str:
    """Give the name, with its error's position k + 1 in ``shared=`` added if it is in use."""
    return f"{name} ({k + 1})" if name in taken else name


def join_modes(
    errors: Sequence[Modes], groupings: Sequence[Grouping]
) -> tuple[SharedBasis, tuple[Grouping, ...]]:
    """Join the errors' modes in one basis. Give that, and the groupings with any new ones added.

    Modes are numbered error by error, with the errors that have shares last. An error with ``by``
    and no shares is stored compactly, as an `ErrorByGroup`: one (n, d) array of shifts, and the
    number of each group's mode (-1 for none). Every other mode is "dense", with its own (n, d)
    arrays. The basis's ``runs`` lists, in the modes' order, each error's position in ``errors`` and
    its number of modes.
    """
    all_groupings = list(groupings)
    size_names: list[str] = []
    size_index = {}  # from an error's position to that of its fitted size
    for k, error in enumerate(errors):
        if error.has_fitted_size:
            size_index[k] = len(size_names)
            size_names.append(_distinct(error.name, size_names, k))

    labels: list[str] = []
    used_labels: set[str] = set()
    size_of: list[int] = []  # for each mode, the position of its fitted size, or -1
    by_group = []
    dense: list[int] = []  # the numbers of the dense modes
    no_modes = errors[0].shifts[:0]
    dense_shifts = [no_modes]
    dense_shares = [no_modes]
    order = sorted(range(len(errors)), key=lambda k: bool(errors[k].shares.any()))
    for k in order:
        error = errors[k]
        first = len(labels)
        count = len(error.labels)
        if error.codes is not None:
            grouping, code_of_group = _find_grouping(error.codes, all_groupings)
        if error.codes is not None and not error.shares.any():
            modes = np.where(code_of_group < 0, -1, first + code_of_group)
            by_group.append(ErrorByGroup(grouping, modes, error.shifts[0]))
        else:
            check_modes(len(dense) + count, error.shifts[0].size if count else 0)
            is_member = np.array(True)
            if error.codes is not None:
                is_member = (error.codes == np.arange(count)[:, None])[..., None]
            dense_shifts.append(np.where(is_member, error.shifts, 0.0))
            dense_shares.append(np.where(is_member, error.shares, 0.0))
            dense += range(first, first + count)
        labels += [_distinct(label, used_labels, k) for label in error.labels]
        used_labels.update(error.labels)
        size_of += [size_index.get(k, -1)] * count

    shares = np.concatenate(dense_shares)
    basis = SharedBasis(
        shifts=np.concatenate(dense_shifts),
        labels=tuple(labels),
        shares=shares if shares.any() else None,
        dense=np.array(dense, int),
        by_group=tuple(by_group),
        size_of=np.array(size_of, int),
        size_names=tuple(size_names),
        runs=tuple((k, len(errors[k].labels)) for k in order),
        fitted_matrices=tuple(
            error.of_response
            for error in errors
            if error.has_fitted_size and error.of_response is not None
        ),
    )
    return basis, tuple(all_groupings)
