"""Make each point whose errors are not normal a weighted choice among rows whose errors are."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.dataset import Dataset
from ...data.reader import row_name
from ...matrices import outer
from .additive import ErrorShape, as_normals
from .normal_sums import SIZES, Normals

_log = logging.getLogger("pymc.lrgs")
MOST_OPTIONS = 144
_FAR_BELOW = 1e3  # in dex
_NOTABLE_MISFIT, _BAD_MISFIT = 5e-3, 0.06


@dataclass(frozen=True, eq=False)
class ErrorMixture:
    """A point's likelihood is the weighted sum of those of its rows, which are consecutive."""

    rows: Dataset
    point: np.ndarray  # (R,)
    log_weight: np.ndarray  # (R,)
    misfit: np.ndarray  # (n,)

    @cached_property
    def first(self) -> np.ndarray:
        """(n + 1,): where each point's rows begin."""
        return np.searchsorted(self.point, np.arange(len(self.misfit) + 1))

    @property
    def plain(self) -> bool:
        return len(self.point) == len(self.misfit)


def padded(first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From where runs begin, their indices as (longest, run), and which of those are real."""
    index = first[:-1] + np.arange(np.diff(first).max())[:, None]
    return np.minimum(index, first[1:] - 1), index < first[1:]


@dataclass(frozen=True, eq=False)
class _Variable:
    """Fits of each size for the rows that need them, and one normal for the others."""

    centre: np.ndarray  # (n,)
    width: np.ndarray
    weight: np.ndarray
    parts: list[tuple[np.ndarray, Normals]]

    def ladder(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of components and the misfit, as (n, size)."""
        counts = np.ones((len(self.centre), len(SIZES)))
        misfit = np.zeros((len(self.centre), len(SIZES)))
        for rows, fits in self.parts:
            counts[rows], misfit[rows] = (fits.weight > 0).sum(axis=-1).clip(1), fits.misfit
        return counts, misfit

    def at(self, rung: np.ndarray) -> list[np.ndarray]:
        """Weights, centres and widths as (n, component), with the heaviest first."""
        size = max((fits.weight.shape[-1] for _, fits in self.parts), default=1)
        found = [
            np.pad(a[:, None], ((0, 0), (0, size - 1)))
            for a in (self.weight, self.centre, self.width)
        ]
        for rows, fits in self.parts:
            for whole, part in zip(found, fits, strict=False):
                whole[rows] = 0.0
                whole[rows, : part.shape[-1]] = part[np.arange(len(rows)), rung[rows]]
        order = np.argsort(-found[0], axis=1, kind="stable")
        return [np.take_along_axis(each, order, 1) for each in found]


def _always_below(fits: Normals, chance: np.ndarray) -> Normals:
    """Add the chance that noise puts a threshold below zero, where every true value is above it."""
    chance = np.where(chance > 1e-12, chance, 0.0)[:, None, None] + 0 * fits.weight[..., :1]
    more = chance, np.full(chance.shape, -_FAR_BELOW), np.ones(chance.shape)
    weight, centre, width = (
        np.concatenate(pair, axis=-1) for pair in zip(fits, more, strict=False)
    )
    return Normals(weight, centre, width, fits.misfit)


def _variable(
    dataset: Dataset, j: int, values: np.ndarray, side: np.ndarray, blur: np.ndarray
) -> _Variable:
    """``side`` marks limits as in a sample. ``blur`` is a further, normal error."""
    stated = dataset.raw
    assert stated is not None
    log, median = bool(stated.log[j]), bool(stated.median[j])
    minus, plus = (np.hypot(each[:, j], blur) for each in (stated.minus, stated.plus))
    needs = ~np.isnan(values) & ((minus != plus) | (log & (plus > 0)))
    parts = []
    for rows in (np.flatnonzero(needs & (side == kind)) for kind in (0, 1, -1)):
        if len(rows):
            kind = side[rows[0]]
            fits = as_normals(values[rows], minus[rows], plus[rows], median, log, bool(kind))
            if log and kind < 0:
                shape = ErrorShape.of(minus[rows], plus[rows], median)
                fits = _always_below(fits, shape.tail(-2 * values[rows] / (minus + plus)[rows], -1))
            parts.append((rows, fits))
    # An exact value's density is in the table's units, like the others.
    scored = log & (side == 0) & (values > 0)
    weight = 1 / np.where(scored, np.log(10) * values, 1.0)
    return _Variable(dataset.in_fit_units(values, j), plus * ~np.isnan(values), weight, parts)


def _rungs(variables: list[_Variable]) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's size in each row, as (n, d), and each row's misfit.

    Where there would be too many options, the variable that loses least steps down.
    """
    counts, misfit = (
        np.stack(each, axis=1) for each in zip(*(v.ladder() for v in variables), strict=True)
    )
    rung = misfit.argmin(axis=-1)

    def at(table: np.ndarray, rung: np.ndarray) -> np.ndarray:
        return np.take_along_axis(table, rung[..., None], -1)[..., 0]

    for _ in range(counts[0].size):
        if not len(rows := np.flatnonzero(at(counts, rung).prod(axis=1) > MOST_OPTIONS)):
            break
        loss = np.where(rung > 0, at(misfit, (rung - 1).clip(0)) - at(misfit, rung), np.inf)
        rung[rows, loss[rows].argmin(axis=1)] -= 1
    return rung, at(misfit, rung).sum(axis=1)


def _combine(dataset: Dataset, variables: list[_Variable], loosening: np.ndarray) -> ErrorMixture:
    """Every combination of the variables' components. Correlations apply within each."""
    rung, misfit = _rungs(variables)
    parts = [variable.at(own) for variable, own in zip(variables, rung.T, strict=True)]
    counts = np.array([(weight > 0).sum(axis=1).clip(1) for weight, _, _ in parts])
    total = counts.prod(axis=0)
    point = np.repeat(np.arange(dataset.n), total)
    code = np.arange(len(point)) - (total.cumsum() - total)[point]
    choice = code // (counts.cumprod(axis=0) // counts)[:, point] % counts[:, point]
    weight, centre, width = (
        np.column_stack([own[k][point, c] for own, c in zip(parts, choice, strict=True)])
        for k in range(3)
    )
    unit = loosening / np.where(dataset.errors > 0, dataset.errors, np.inf)
    corr = np.where(np.eye(len(parts)), 1.0, dataset.cov * outer(unit))
    cov = corr[point] * outer(width)
    rows = Dataset(centre, cov, dataset.limits[point], dataset.covariates, dataset.responses)
    return ErrorMixture(rows, point, np.log(weight + 1e-300).sum(axis=1), misfit)


def _rough(dataset: Dataset, j: int) -> _Variable:
    return _Variable(dataset.values[:, j], dataset.errors[:, j], np.ones(dataset.n), [])


def _measured(dataset: Dataset, j: int) -> _Variable:
    return _variable(dataset, j, dataset.table[:, j], dataset.limits[:, j], np.zeros(dataset.n))


def error_mixture_of(dataset: Dataset) -> ErrorMixture:
    if dataset.raw is None:
        return ErrorMixture(dataset, np.arange(dataset.n), np.zeros(dataset.n), np.zeros(dataset.n))
    variables = [_measured(dataset, j) for j in range(len(dataset.names))]
    return _combine(dataset, variables, np.ones(dataset.values.shape))


def threshold_options(
    dataset: Dataset, j: int, places: np.ndarray, blur: np.ndarray, known: Sequence[int] = ()
) -> ErrorMixture:
    """Rows in which variable j is a threshold that its measurement may be above or below.

    ``places`` and a normal ``blur`` of them are in the table's units. The ``known`` variables have
    their options, and the rest their rough values.
    """
    if dataset.raw is None:
        values, cov = dataset.values.copy(), dataset.cov.copy()
        values[:, j], cov[:, j, j] = places, cov[:, j, j] + blur**2
        return error_mixture_of(replace(dataset, values=values, cov=cov, cut=None, shared=None))
    variables = [
        (_measured if k in known else _rough)(dataset, k) for k in range(len(dataset.names))
    ]
    variables[j] = _variable(dataset, j, places, np.full(dataset.n, -1), blur)
    error = (dataset.raw.minus + dataset.raw.plus)[:, j] / 2
    loosening = np.ones(dataset.values.shape)
    loosening[:, j] = error / np.hypot(error, blur).clip(1e-300)
    return _combine(dataset, variables, loosening)


def selection_options(dataset: Dataset) -> ErrorMixture:
    cut = dataset.cut
    assert cut is not None
    return threshold_options(dataset, cut.variable, cut.limit, cut.width)


def report_misfit(options: ErrorMixture) -> None:
    worst = int(options.misfit.argmax())
    if options.misfit[worst] > _NOTABLE_MISFIT:
        message = (
            f"x_err, y_err: the likelihood of {row_name(worst)} is followed only to about "
            f"{np.sqrt(options.misfit[worst]):.0%}, as it has very lopsided errors or several that "
            "are not normal."
        )
        if options.misfit[worst] > _BAD_MISFIT:
            warnings.warn(f"{message} Give its faintest values as limits.", stacklevel=3)
        else:
            _log.info(message)
