"""Multiply the likelihoods of a point's independent measurements, each of them a sum of normals.

The product has a row for every combination of terms, so each variable takes no more terms than are
worth the rows that they add.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.error_form import JointSums, NormalSums
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.errors.forms.scaled_normal import LOG_FACTORS, ScaledNormal
from pymc_lrgs.parts.errors.sums.copula import FAR_BELOW, Measured
from pymc_lrgs.parts.errors.sums.normal_sums import SIZES

_MOST_ROWS = 144  # of one point
# The misfit that is worth one more combination. It is raised, in these steps, for a table whose
# rows would hold more than _MOST_NUMBERS.
_PRICES, _MOST_NUMBERS = 2e-4 * 2.0 ** np.arange(6), 8e6


class ScaleKnots(NamedTuple):
    """How one variable's terms change with a factor on its errors, at each of ``LOG_FACTORS``."""

    changes: np.ndarray  # (3, knot, term): of the log weight, the centre and the log width
    term: np.ndarray  # (row,): the one that each row has


class Product(NamedTuple):
    """The rows of all points, in the units of the fit. Those of one point are consecutive."""

    point: np.ndarray  # (row,)
    log_weight: np.ndarray  # (row,)
    centre: np.ndarray  # (row, d)
    cov: np.ndarray  # (row, d, d)
    misfit: np.ndarray  # (n,)
    by_scale: dict[int, ScaleKnots]  # for each variable whose form is `ScaledNormal`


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
        """Give the weights, centres and widths at these sizes, as (3, n, term)."""
        most = max((sums.weight.shape[-1] for _, sums in self.sums), default=1)
        found = np.zeros((3, len(size), most))
        found[..., 0] = self.weight, self.centre, self.width
        for points, sums in self.sums:
            own = np.array([part[np.arange(len(points)), size[points]] for part in sums[:3]])
            found[:, points, : own.shape[-1]] = own
        return found


def _with_term_below_zero(sums: NormalSums) -> NormalSums:
    """Add the chance that noise puts a limit below zero, where every true value is above it."""
    chance = 1 - sums.weight.sum(axis=-1, keepdims=True)
    more = np.where(chance > 1e-12, chance, 0.0), -FAR_BELOW + 0 * chance, 1 + 0 * chance
    weight, centre, width = (np.dstack(pair) for pair in zip(sums, more, strict=False))
    return NormalSums(weight, centre, width, sums.misfit)


def _column(variable: Measured, covered: np.ndarray) -> _Column:
    """Find a variable's likelihoods, apart from those that a joint sum has ``covered``."""
    form, values, log, parts = variable.form, variable.values, variable.log, []
    alone = ~np.isnan(values) & ~covered
    needs_sum = alone & (~form.is_normal | (log & (form.size > 0)))
    for side in (0, 1, -1):
        if len(points := np.flatnonzero(needs_sum & (variable.side == side))):
            sums = form.rows(points).normal_sums(values[points], log, limit=bool(side))
            parts.append((points, _with_term_below_zero(sums) if log and side < 0 else sums))
    # An exact value's density is in the table's units, like the others.
    in_dex = log & alone & (variable.side == 0) & (values > 0)
    weight = 1 / np.where(in_dex, np.log(10) * values, 1.0)
    centre = np.log10(values.clip(1e-300)) if log else values
    return _Column(weight, np.where(covered, 0.0, centre), form.size * alone, parts)


def _changes_with_scale(variable: Measured) -> np.ndarray:
    """Give the ``changes`` of `ScaleKnots`, with the terms as (n, term) on the last two axes."""
    assert isinstance(variable.form, ScaledNormal)
    first, found = np.zeros(len(variable.values), int), []
    for factor in np.exp([0, *LOG_FACTORS]):
        scaled = replace(variable, form=replace(variable.form, factor=factor))
        weight, centre, width = _column(scaled, first > 0).terms(first)
        found.append([np.log(weight + 1e-300), np.nan_to_num(centre), np.log(width + 1e-300)])
    return np.subtract(found[1:], found[0]).swapaxes(0, 1)


def _at(table: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.take_along_axis(table, size[..., None], -1)[..., 0]


def _choose_sizes(columns: list[_Column], others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose each value's sum, as an (n, d) index into ``SIZES``, and give each point's misfit.

    Each starts with its best. The variable that loses least for each combination saved then takes
    a smaller one, while that is worth it. ``others`` (n,) counts the terms of the joint sums.
    """
    counts, misfit = np.stack([column.counts_and_misfits() for column in columns], axis=2)
    size, d = misfit.argmin(axis=-1), len(columns)
    for price in _PRICES:
        points = np.arange(len(size))
        for _ in range(counts[0].size):
            now, smaller = size[points], (size[points] - 1).clip(0)
            count, fewer = _at(counts[points], now), _at(counts[points], smaller)
            rows = others[points] * count.prod(axis=1)
            # A variable's own terms cost nothing. Only their combinations with others' do.
            saved = (count - fewer) * (rows[:, None] / count - 1)
            loss = _at(misfit[points], smaller) - _at(misfit[points], now)
            rate = np.where(now > 0, loss / saved.clip(1e-9), np.inf)
            least = rate.min(axis=1)
            shrinks = (least < price) | ((rows > _MOST_ROWS) & (least < np.inf))
            if not len(points := points[shrinks]):
                break
            size[points, rate[shrinks].argmin(axis=1)] -= 1
        if others @ _at(counts, size).prod(axis=1) * d * (d + 1) <= _MOST_NUMBERS:
            break
    return size, _at(misfit, size).sum(axis=1)


def multiply(variables: list[Measured], corr: np.ndarray, joint: list[JointSums]) -> Product:
    """Make a row of each combination of the terms of the joint sums and of the other values.

    ``corr`` (n, d, d) applies within each row, between the values that no joint sum covers.
    """
    n, d, _ = corr.shape
    covered = np.any([np.zeros((n, d), bool), *(sums.covered for sums in joint)], axis=0)
    columns = list(map(_column, variables, covered.T))
    joint_counts = [(sums.weight > 0).sum(axis=1).clip(1) for sums in joint]
    sizes, misfit = _choose_sizes(columns, np.prod([np.ones(n), *joint_counts], axis=0))
    terms = [column.terms(size) for column, size in zip(columns, sizes.T, strict=True)]
    counts = np.array([(own[0] > 0).sum(axis=1).clip(1) for own in terms] + joint_counts)
    total = counts.prod(axis=0)
    point = np.repeat(np.arange(n), total)
    # A row's number within its point has one digit for each factor, in base ``counts``.
    number = np.arange(len(point)) - (total.cumsum() - total)[point]
    digits = number // (counts.cumprod(axis=0) // counts)[:, point] % counts[:, point]
    chosen, by_scale = [], {}
    for j, (own, variable) in enumerate(zip(terms, variables, strict=True)):
        term = np.argsort(-own[0], kind="stable")[point, digits[j]]
        chosen.append(own[:, point, term])
        if isinstance(variable.form, ScaledNormal):
            changes = _changes_with_scale(variable).reshape(3, len(LOG_FACTORS), -1)
            by_scale[j] = ScaleKnots(changes, point * own.shape[-1] + term)
    weight, centre, width = np.stack(chosen, axis=-1)
    log_weight, centre = np.log(weight + 1e-300).sum(axis=1), centre.copy()
    cov = np.where(np.eye(d), 1.0, corr)[point]
    cov *= outer(width)
    for sums, digit in zip(joint, digits[d:], strict=True):
        log_weight += np.log(sums.weight[point, digit])
        centre += sums.centre[point, digit]
        cov += sums.cov[point, digit]
    return Product(point, log_weight, centre, cov, misfit, by_scale)
