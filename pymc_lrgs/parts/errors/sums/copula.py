"""The joint likelihood of a point whose errors are correlated, and not all normal in fit units.

Each form of error turns a true value into a normal deviate z, and the correlations are those of the
deviates (a Gaussian copula). For a limit, the variable is the random place beyond which the true
value must lie. One sum of normals is fitted to the whole likelihood of each point.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_lrgs.inputs.error_form import ErrorForm, JointSums, NormalSums
from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.parts.errors.sums.joint_fit import Target, fit_joint

FAR_BELOW = 1e3  # in dex: where a limit's place is put when noise takes it below zero
_GRID = np.sinh(np.linspace(-6, 6, 97))  # in rough sigma from each value
_PLATEAU_RATE = 0.3  # deviates for each e-fold of a faint value's plateau
_LEAST_EIGENVALUE, _LEAST_CHANCE = 1e-6, 1e-5


@dataclass(frozen=True, eq=False)
class Measured:
    """One variable of some points. A place is a true value in rough sigma from the measurement."""

    form: ErrorForm
    values: np.ndarray  # (n,), in the table's units
    side: np.ndarray  # (n,): as ``Spec.limits``
    log: bool

    def rows(self, index: np.ndarray) -> "Measured":
        own = self.form.rows(index), self.values[index], self.side[index]
        return Measured(*own, self.log)

    @cached_property
    def origin_and_unit(self) -> tuple[np.ndarray, np.ndarray]:
        """Those for which origin + unit * place is in the units of the fit."""
        if not self.log:
            return self.values, self.form.size
        level = np.maximum(self.values, self.form.size)
        return np.log10(level), self.form.size / level / np.log(10)

    def truth(self, places: np.ndarray) -> np.ndarray:
        origin, unit = self.origin_and_unit
        return (
            10 ** (origin + unit * places).clip(-300, origin + 6)
            if self.log
            else origin + unit * places
        )

    def deviates(self, truth: np.ndarray) -> np.ndarray:
        method = self.form.probit_above if self.side.any() else self.form.z_score
        return method(truth, self.values).clip(-30, 30)

    def log_curve(self, places: np.ndarray) -> np.ndarray:
        """Give the log likelihood, or the log density of a limit's place, per unit of place."""
        if not self.side.any():
            log_unit = np.log(self.origin_and_unit[1])
            return self.form.log_likelihood(self.truth(places), self.values) + log_unit
        below, at, above = (self.deviates(self.truth(places + step)) for step in (-1e-3, 0, 1e-3))
        return np.log(((above - below) / 2e-3).clip(1e-100)) - (at * at + LOG_2_PI) / 2

    def sums_of_places(self) -> NormalSums:
        """Give this variable's own sums of normals, over its places."""
        sums = self.form.normal_sums(self.values, self.log, limit=bool(self.side.any()))
        origin, unit = (each[:, None, None] for each in self.origin_and_unit)
        return sums._replace(centre=(sums.centre - origin) / unit, width=sums.width / unit)

    def place_of(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map (place, n) deviates to places that have about those, and give the map's slope.

        The map also runs along a plateau and past an edge, where the deviate itself stops or leaps.
        """
        grid, n = _GRID[:, None], len(self.values)
        deviates, steps = self.deviates(self.truth(grid)), np.diff(grid, axis=0)
        e_folds = np.log(10) * self.origin_and_unit[1] * self.log
        least = np.maximum(0.02 / np.hypot(1, grid[1:]), _PLATEAU_RATE * e_folds * (grid[1:] < 0))
        rises = np.diff(deviates, axis=0).clip(least * steps, 3 * steps)
        marks = np.vstack([np.zeros(n), rises.cumsum(axis=0)])
        marks += deviates[len(grid) // 2] - marks[len(grid) // 2]
        # One search serves all points, once each is lifted above the last.
        lift = 1e4 * np.arange(n)
        cell = (
            np.searchsorted((marks + lift).T.ravel(), wanted + lift) - 1 - len(grid) * np.arange(n)
        )
        cell = cell.clip(0, len(steps) - 1)
        slope = steps[cell, 0] / np.take_along_axis(rises, cell, 0)
        return _GRID[cell] + slope * (wanted - np.take_along_axis(marks, cell, 0)), slope


def _target(
    variables: list[Measured], corr: np.ndarray, coordinates: np.ndarray, below_zero: bool
) -> Target:
    """Evaluate the likelihood where each deviate is so many sigma from what the earlier imply.

    With ``below_zero``, the last variable is a limit whose place is known only to be below zero.
    """
    chol, k = np.linalg.cholesky(corr), len(variables) - below_zero
    places, innovations, log_value, measure = [], list[np.ndarray](), 0.0, np.ones(1)

    def expected(j: int) -> np.ndarray | float:
        return sum(chol[:, j, i] * innovations[i] for i in range(j))

    for j, variable in enumerate(variables[:k]):
        width = chol[:, j, j]
        own, slope = variable.place_of(expected(j) + width * coordinates[j, :, None])
        z = variable.deviates(variable.truth(own))
        innovations.append((z - expected(j)) / width)
        places.append(own)
        log_value += variable.log_curve(own) + (z * z - innovations[j] ** 2) / 2 - np.log(width)
        measure = measure * width * slope
    if below_zero:
        at_zero = variables[k].deviates(0 * variables[k].values)
        log_value += special.log_ndtr((at_zero - expected(k)) / chol[:, k, k])
    value = np.exp(np.clip(log_value, -300, 300))
    parts = np.transpose(places, (2, 0, 1)), value.T, measure.T
    return Target(*map(np.ascontiguousarray, parts))


def _fit(
    variables: dict[int, Measured], corr: np.ndarray, below_zero: bool
) -> tuple[list[tuple[np.ndarray, JointSums]], np.ndarray]:
    """Fit points that have the same kinds of measurement. ``corr`` is that of all d variables."""
    order, own = list(variables), list(variables.values())
    (n, d, _), k, corr = corr.shape, len(order) - below_zero, corr[:, order][:, :, order]

    def target_at(points: np.ndarray, coordinates: np.ndarray) -> Target:
        return _target([each.rows(points) for each in own], corr[points], coordinates, below_zero)

    def margins(points: np.ndarray) -> list[NormalSums]:
        return [each.rows(points).sums_of_places() for each in own[:k]]

    parts, misfit = fit_joint(target_at, margins, n, k)
    origin, unit = np.transpose([each.origin_and_unit for each in own[:k]], (1, 2, 0))
    sums = []
    for points, terms in parts:
        embedding = unit[points, None, None] * np.eye(d)[:, order[:k]]
        centre = (embedding @ terms.centre[..., None])[..., 0]
        centre[..., order[:k]] += origin[points, None]
        cov = embedding @ terms.cov @ embedding.swapaxes(-1, -2)
        if below_zero:
            centre[..., order[k]], cov[..., order[k], order[k]] = -FAR_BELOW, 1.0
        sums.append((points, JointSums(np.exp(terms.log_weight), centre, cov)))
    return sums, misfit


def _gathered(parts: list[tuple[np.ndarray, JointSums]], n: int, d: int) -> JointSums:
    """Put sums of some points in one array. A point that is in several parts has all its terms."""
    used, places = np.zeros(n, int), []
    for points, sums in parts:
        kept = sums.weight > 0
        row, term = np.nonzero(kept)
        places.append((points[row], used[points[row]] + kept.cumsum(axis=1)[row, term] - 1, kept))
        used[points] += kept.sum(axis=1)
    found = JointSums(*(np.zeros((n, used.max(), *[d] * axes)) for axes in range(3)))
    found.weight[:, 0] = 1.0
    for (_, sums), (point, term, kept) in zip(parts, places, strict=True):
        for whole, part in zip(found, sums, strict=True):
            whole[point, term] = part[kept]
    return found


def correlated_sums(
    variables: list[Measured], names: tuple[str, ...], corr: np.ndarray
) -> tuple[JointSums | None, np.ndarray]:
    """Fit the points that need it, or give None if none does. The second result is the misfit.

    ``corr`` (n, d, d) has zeros in the rows and columns of exact and missing values.
    """
    n, d, _ = corr.shape
    correlated = (corr * (1 - np.eye(d)) != 0).any(axis=2)
    curved = np.transpose([each.log | ~each.form.is_normal for each in variables])
    if not (correlated := correlated & (correlated & curved).any(axis=1, keepdims=True)).any():
        return None, np.zeros(n)
    # Fully correlated errors are given a little room, since their likelihood has no density.
    singular = np.linalg.eigvalsh(np.where(np.eye(d), 1.0, corr))[:, :1, None] < _LEAST_EIGENVALUE
    corr = np.where(np.eye(d), 1.0, corr * (1 - 10 * _LEAST_EIGENVALUE * singular))
    sides = np.transpose([each.side for each in variables])
    kinds, kind = np.unique(np.where(correlated, 2 + sides, 0), axis=0, return_inverse=True)
    parts, misfit = [], np.zeros(n)
    for i in np.flatnonzero(kinds.any(axis=1)):
        points = np.flatnonzero(kind == i)
        own = {j: variables[j].rows(points) for j in np.flatnonzero(kinds[i]).tolist()}
        # A plateau is best covered when its variable is drawn first.
        faintness = {j: v.log * np.mean(v.values < 5 * v.form.size) for j, v in own.items()}
        own = {j: own[j] for j in sorted(own, key=lambda j: (-faintness[j], names[j]))}
        sums, misfit[points] = _fit(own, corr[points], below_zero=False)
        parts += [(points[index], each) for index, each in sums]
        for j in [j for j in own if own[j].log and own[j].side[0] < 0]:
            chance = special.ndtr(own[j].deviates(0 * own[j].values))
            if len(weak := np.flatnonzero(chance > _LEAST_CHANCE)):
                last = {k: own[k].rows(weak) for k in sorted(own, key=j.__eq__)}
                sums, _ = _fit(last, corr[points[weak]], below_zero=True)
                parts += [(points[weak[index]], each) for index, each in sums]
    return _gathered(parts, n, d), misfit
