"""Find tables on which the groups' own slopes or scatters, or their plain means, would be biased.

All groups share one width of the true covariates, and so one correction for the errors of x. And
a free value that few points measure has a lopsided posterior, whose bias does not average away.
The sizes of both are estimated from least squares within the groups.
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.errors.misreadings.shift import NOTABLE_SHIFT
from pymc_lrgs.spec import Spec

_FALSE_ALARM = 1e-3
_FEWEST_TO_POOL = 5
_LEAST_RELIABILITY = 0.05


class _WithinGroups:
    """One response against one covariate, about each group's means. Arrays are by group."""

    def __init__(self, table: Table, groups: Grouping, j: int, r: int) -> None:
        rows = table.detected[:, : table.p].all(axis=1) & table.detected[:, table.p + r]
        rows &= np.bincount(groups.codes, rows, groups.count)[groups.codes] > 2
        self.codes = np.unique(groups.codes[rows], return_inverse=True)[1]
        self.sizes, self.groups = np.bincount(self.codes), groups.rows(rows)
        values = table.values[rows] - self.groups.mean_of(table.values[rows])[self.groups.codes]
        self._x, self._y, self._j = values[:, : table.p], values[:, table.p + r], j
        self._errors = table.cov[rows, j, j]

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.codes, values)

    def fit(self) -> bool:
        """Estimate the moments, and say whether the table has enough to do so."""
        x, dof = self._x[:, self._j], self.sizes - 1
        if len(dof) < 2 or not (squares := self._sum(x**2)).all():
            return False
        slopes = np.linalg.lstsq(self._x, self._y)[0]
        residuals = self._y - self._x @ slopes
        own = self._sum(x * residuals) / squares
        self.variance = ((residuals - own[self.codes] * x) ** 2).sum() / (dof - 1).sum()
        self.error = self._sum(self._errors) / self.sizes
        self.measured = np.maximum(squares / dof, self.error)
        self.width = max(np.average(squares / dof - self.error, weights=dof), 0.0)
        self.expected = self.width + self.error
        if not (self.variance > 0 and self.expected.all()):
            return False
        self.reliability = (self.width / self.expected).clip(_LEAST_RELIABILITY)
        mean_square = np.average((slopes[self._j] + own) ** 2, weights=squares)
        self.slope = np.sqrt(mean_square) / np.average(self.reliability, weights=dof)
        return True

    def real_share_of_widths(self) -> float:
        """Give the share of the widths' differences that is not chance, by Levene's test."""
        sizes, count = self.sizes, len(self.sizes)
        expected = (self.width + self._errors) * (1 - 1 / sizes)[self.codes]
        distances = abs(self._x[:, self._j]) / np.sqrt(expected.clip(1e-300))
        means, dof = self._sum(distances) / sizes, sizes.sum() - count
        between = (sizes * (means - distances.mean()) ** 2).sum() / (count - 1)
        # A group's distances go together, as they are taken from its own mean.
        between /= np.mean(sizes / (sizes - 2))
        ratio = between / (((distances - means[self.codes]) ** 2).sum() / dof + 1e-300)
        return 1 - 1 / ratio if stats.f.sf(ratio, count - 1, dof) < _FALSE_ALARM else 0.0

    def bias_from_widths(self, kind: str) -> np.ndarray:
        """Give the bias of each group's slope or scatter, in units of its error."""
        excess, dof = self.measured / self.expected - 1, self.sizes - 1
        if kind == "slope":
            return self.slope * self.error * excess * np.sqrt(dof / self.measured / self.variance)
        unexplained = (self.slope * self.error) ** 2 / self.expected
        return unexplained * excess * np.sqrt(dof / 2) / self.variance

    def bias_of_plain_mean(self, kind: str) -> float:
        """Give the rough bias of the mean of free slopes or scatters, in units of its error."""
        if kind == "scatter":
            return float(np.sqrt((1 / (self.sizes - 2)).sum()) / 2)
        variances = self.variance / (self.reliability**2 * self.measured * (self.sizes - 1))
        # The residuals' log variance grows with the slope at this rate, which skews its posterior.
        growth = 2 * self.slope * self.reliability * self.error / self.variance
        return float((growth * variances).sum() / np.sqrt(variances.sum()))


def _widths_bias(fit: _WithinGroups, kind: str) -> bool:
    mean_square = fit.real_share_of_widths() * np.mean(fit.bias_from_widths(kind) ** 2)
    # A spread between many groups is measured better than any one group's value.
    return bool(mean_square >= NOTABLE_SHIFT * min(NOTABLE_SHIFT, np.sqrt(2 / len(fit.sizes))))


def misleading_widths(spec: Spec, kind: str, r: int) -> list[str]:
    """Name the noisy covariates whose widths alone would make slopes or scatters seem to differ."""
    assert spec.effects.groups is not None
    noisy = [j for j in spec.effects.groups.means if spec.table.error_sd[:, j].any()]
    fits = {
        spec.table.names[j]: _WithinGroups(spec.table, spec.effects.groups, j, r) for j in noisy
    }
    return [name for name, fit in fits.items() if fit.fit() and _widths_bias(fit, kind)]


def _of_widths(fit: _WithinGroups, kind: str, name: str) -> str | None:
    if not _widths_bias(fit, kind):
        return None
    return (
        f"groups: {name!r} has errors, and is spread more widely in some groups than in others. "
        f"The model gives all groups one width, so their {kind}s can seem to differ when they do "
        f"not. To compare {kind}s, fit each group's rows in a model of its own. For one {kind} "
        f"for all, take '{kind}' out of vary."
    )


def _of_plain_mean(fit: _WithinGroups, kind: str) -> str | None:
    if fit.groups.pooled or len(fit.sizes) < _FEWEST_TO_POOL:
        return None
    if fit.bias_of_plain_mean(kind) < NOTABLE_SHIFT:
        return None
    return (
        f"groups: there are {fit.groups.count} free {kind}s, with too few points to each for "
        f"their plain mean to be trusted. It can be biased away from zero. Use pooled=True, or "
        f"take '{kind}' out of vary."
    )


def biased_group_values(spec: Spec) -> Iterator[str]:
    if (groups := spec.effects.groups) is None or not (groups.slopes or groups.scatters):
        return
    found: list[str | None] = []
    for j in (j for j in spec.table.numeric if j not in spec.effects.once):
        noisy = j in groups.means and bool(spec.table.error_sd[:, j].any())
        kinds = ["slope"] * (noisy and j in groups.slopes) + ["scatter"] * bool(groups.scatters)
        for r in range(spec.table.m if kinds else 0):
            if (fit := _WithinGroups(spec.table, groups, j, r)).fit():
                found += [_of_widths(fit, kind, spec.table.names[j]) for kind in kinds if noisy]
                found += [_of_plain_mean(fit, kind) for kind in kinds]
    yield from filter(None, dict.fromkeys(found))
