"""Write each point's likelihood as a weighted sum over rows whose errors are normal.

Each variable's form gives a sum of normals, and a point's rows are all combinations of their terms.
Everything else in the package then needs to know only normal errors.
"""

import logging
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.dataset import Dataset
from ...data.error_form import ErrorForm, NormalSums
from ...data.reader import row_name
from ...matrices import outer
from .normal_sums import SIZES

_log = logging.getLogger("pymc.lrgs")
_MOST_ROWS = 144  # of one point
_FAR_BELOW = 1e3  # in dex
_NOTABLE_MISFIT, _BAD_MISFIT = 5e-3, 0.06


@dataclass(frozen=True, eq=False)
class ErrorMixture:
    """A point's likelihood is the weighted sum of those of its rows, which are consecutive."""

    rows: Dataset
    point: np.ndarray  # (row,): the point that it belongs to
    log_weight: np.ndarray  # (row,)
    misfit: np.ndarray  # (n,): about the mean square of the sum's relative error

    @classmethod
    def of_normal(cls, rows: Dataset) -> "ErrorMixture":
        """Give each point the one row that it is."""
        return cls(rows, np.arange(rows.n), np.zeros(rows.n), np.zeros(rows.n))

    @cached_property
    def first(self) -> np.ndarray:
        """Where each point's rows begin, and then where the last ends."""
        return np.searchsorted(self.point, np.arange(len(self.misfit) + 1))

    @property
    def plain(self) -> bool:
        """Whether every point has one row."""
        return len(self.point) == len(self.misfit)

    def of_points(self, points: np.ndarray) -> "ErrorMixture":
        """Keep only these points, which are in order."""
        own = np.flatnonzero(np.isin(self.point, points))
        point = np.searchsorted(points, self.point[own])
        return ErrorMixture(self.rows.rows(own), point, self.log_weight[own], self.misfit[points])


@dataclass(frozen=True, eq=False)
class _Column:
    """One variable's likelihoods: a single normal for each point, unless it has sums."""

    weight: np.ndarray  # (n,)
    centre: np.ndarray
    width: np.ndarray
    sums: list[tuple[np.ndarray, NormalSums]]  # some points, and their sums of each size

    def counts_and_misfits(self) -> np.ndarray:
        """Give the number of terms and the misfit of each sum, as (2, n, size)."""
        found = np.zeros((2, len(self.centre), len(SIZES)))
        for points, sums in self.sums:
            found[:, points] = (sums.weight > 0).sum(axis=-1), sums.misfit
        found[0] = found[0].clip(1)
        return found

    def terms(self, size: np.ndarray) -> np.ndarray:
        """Give the weights, centres and widths at these sizes, as (3, n, term), heaviest first."""
        most = max((sums.weight.shape[-1] for _, sums in self.sums), default=1)
        found = np.zeros((3, len(size), most))
        found[..., 0] = self.weight, self.centre, self.width
        for points, sums in self.sums:
            own = np.array([part[np.arange(len(points)), size[points]] for part in sums[:3]])
            found[:, points, : own.shape[-1]] = own
        return np.take_along_axis(found, np.argsort(-found[:1], kind="stable"), -1)


def _with_term_below_zero(sums: NormalSums) -> NormalSums:
    """Add the chance that noise puts a limit below zero, where every true value is above it."""
    chance = 1 - sums.weight.sum(axis=-1, keepdims=True)
    more = np.where(chance > 1e-12, chance, 0.0), -_FAR_BELOW + 0 * chance, 1 + 0 * chance
    weight, centre, width = (np.dstack(pair) for pair in zip(sums, more, strict=False))
    return NormalSums(weight, centre, width, sums.misfit)


def _column(
    dataset: Dataset, j: int, form: ErrorForm, values: np.ndarray, limits: np.ndarray
) -> _Column:
    """Find the likelihoods of these values of variable j, which are in the table's units."""
    log, parts = bool(dataset.log[j]), []
    needs_sum = ~np.isnan(values) & (~form.is_normal | (log & (form.size > 0)))
    for side in (0, 1, -1):
        if len(points := np.flatnonzero(needs_sum & (limits == side))):
            sums = form.rows(points).as_normals(values[points], log, limit=bool(side))
            parts.append((points, _with_term_below_zero(sums) if log and side < 0 else sums))
    # An exact value's density is in the table's units, like the others.
    weight = 1 / np.where(log & (limits == 0) & (values > 0), np.log(10) * values, 1.0)
    return _Column(weight, dataset.in_fit_units(values, j), form.size * ~np.isnan(values), parts)


def _choose_sizes(columns: list[_Column]) -> tuple[np.ndarray, np.ndarray]:
    """Choose each value's sum, as an (n, d) index into ``SIZES``, and give each point's misfit.

    While a point would have too many rows, the variable that loses least takes a smaller sum.
    """
    counts, misfit = np.stack([column.counts_and_misfits() for column in columns], axis=2)
    size = misfit.argmin(axis=-1)

    def at(table: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.take_along_axis(table, size[..., None], -1)[..., 0]

    for _ in range(counts[0].size):
        if not len(points := np.flatnonzero(at(counts, size).prod(axis=1) > _MOST_ROWS)):
            break
        loss = np.where(size > 0, at(misfit, (size - 1).clip(0)) - at(misfit, size), np.inf)
        size[points, loss[points].argmin(axis=1)] -= 1
    return size, at(misfit, size).sum(axis=1)


def _combine(dataset: Dataset, columns: list[_Column], errors: np.ndarray) -> ErrorMixture:
    """Make a row of each combination of terms. Its correlations are ``cov`` over these errors."""
    sizes, misfit = _choose_sizes(columns)
    terms = [column.terms(size) for column, size in zip(columns, sizes.T, strict=True)]
    counts = np.array([(own[0] > 0).sum(axis=1).clip(1) for own in terms])
    total = counts.prod(axis=0)
    point = np.repeat(np.arange(dataset.n), total)
    # A row's number within its point has one digit for each variable, in base ``counts``.
    number = np.arange(len(point)) - (total.cumsum() - total)[point]
    digits = number // (counts.cumprod(axis=0) // counts)[:, point] % counts[:, point]
    chosen = [own[:, point, digit] for own, digit in zip(terms, digits, strict=True)]
    weight, centre, width = np.stack(chosen, axis=-1)
    inverse = 1 / np.where(errors > 0, errors, np.inf)
    cov = np.where(np.eye(len(terms)), 1.0, dataset.cov * outer(inverse))[point] * outer(width)
    rows = Dataset(centre, cov, dataset.limits[point], dataset.covariates, dataset.responses)
    return ErrorMixture(rows, point, np.log(weight + 1e-300).sum(axis=1), misfit)


def error_mixture_of(dataset: Dataset) -> ErrorMixture:
    if dataset.raw is None:
        return ErrorMixture.of_normal(dataset)
    parts = zip(dataset.raw.forms, dataset.table.T, dataset.limits.T, strict=True)
    columns = [_column(dataset, j, *own) for j, own in enumerate(parts)]
    return _combine(dataset, columns, dataset.errors)


def mixture_with_limit(
    dataset: Dataset,
    j: int,
    limit: np.ndarray,
    side: int,
    known: list[int],
    blur: np.ndarray | float = 0.0,
    roughly: bool = False,
) -> ErrorMixture:
    """Make up points in which variable j is a limit, and only the ``known`` ones are measured.

    Their likelihood is the density of what is known, times the chance of a measurement beyond the
    limit. ``side`` is 1 for an upper limit, ``blur`` is a further normal error, and both that and
    ``limit`` are in the table's units. Known variables may have their errors taken ``roughly``.
    """
    own = np.arange(len(dataset.names)) == j
    kept = dataset.only(dataset.detections_of(known) | own)
    kept.limits[:, j] = side
    if dataset.raw is None:
        kept.values[:, j], kept.cov[:, j, j] = limit, kept.cov[:, j, j] + blur**2
        return ErrorMixture.of_normal(kept)
    columns, errors = [], kept.errors
    for k, form in enumerate(dataset.raw.forms):
        if k == j:
            wider = form.widened(blur)
            columns.append(_column(dataset, j, wider, limit, np.full(dataset.n, -1)))
            errors[:, j] *= wider.size / np.where(form.size > 0, form.size, 1.0)
        elif k in known and not roughly:
            values = np.where(kept.missing[:, k], np.nan, dataset.table[:, k])
            columns.append(_column(dataset, k, form, values, kept.limits[:, k]))
        else:
            columns.append(_Column(np.ones(dataset.n), kept.values[:, k], errors[:, k], []))
    return _combine(kept, columns, errors)


def report_misfit(mixture: ErrorMixture) -> None:
    """Tell the user of the point whose likelihood is followed worst, if that is notable."""
    worst = int(mixture.misfit.argmax())
    message = (
        f"x_err, y_err: the likelihood of {row_name(worst)} is followed only to about "
        f"{np.sqrt(mixture.misfit[worst]):.0%}, as it has very lopsided errors or several that "
        "are not normal."
    )
    if mixture.misfit[worst] > _BAD_MISFIT:
        warnings.warn(f"{message} Give its faintest values as limits.", stacklevel=3)
    elif mixture.misfit[worst] > _NOTABLE_MISFIT:
        _log.info(message)
