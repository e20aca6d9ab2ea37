"""Rough lines and offsets of the groups, without which a pilot fit would take those for scatter.

Each response is fitted by itself, in units of its standard deviation, to the one-way model

    y = (1, x) c + offset_g + residual,    offset ~ N(0, tau^2),    residual ~ N(0, sigma^2).

Given the ratio lambda = tau^2 / sigma^2, c is the generalised least-squares line. It minimises

    RSS = sum of squares within the groups + sum_g n_g / (1 + n_g lambda) (mean residual of g)^2,

where group g has n_g points. So a large lambda gives the line *within* the groups, and a small one
gives nearly the line *between* them. If those differ, the posterior may have a mode near each. With
c and sigma integrated out (Patterson and Thompson 1971), for k coefficients and n points,

    log p(y | lambda) = -[sum_g log(1 + n_g lambda) + log |X'WX| + (n - k) log RSS] / 2,

where X'WX is the matrix of the normal equations. The fit is rough: it ignores the errors of y,
takes a limit for a measurement, and puts a missing covariate at its mean.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.priors import HALF_T_DOF, HALF_T_SCALE, NORMAL_WIDTH
from pymc_lrgs.spec import Spec

# The lambda that are tried. Each tau is a third above the last, which resolves the peaks well
# enough to rank them.
_RATIOS = np.geomspace(1e-5, 1e10, 61)
_RIDGE = 1e-12  # as a share of each sum of squares, for collinear columns and exact lines
_LEAST_RELIABILITY = 0.1  # of x within the groups; below that its estimate is mostly noise
_DISTINCT_SIGMAS = 3.0  # a line nearer than this to another is not tried apart from it
# If the scatter is a mixture, points beyond this are left out. A normal has 1 in 2,000 there.
_CLIPPING_SIGMAS = 3.5
_MOST_CLIPPINGS = 5  # each removes the wildest of those left, and two or three are usual
_MEDIAN_OF_ABS_NORMAL = 0.6745
_TINY = 1e-300  # makes 0 / 0 zero, if the points lie exactly on a line


class _Line(NamedTuple):
    """A weighted least-squares line, or a stack of them."""

    coefficients: np.ndarray  # (k,)
    normal_matrix: np.ndarray  # (k, k): X'WX
    rss: np.ndarray

    def added_rss(self, other: "_Line") -> float:
        """Give how much the other line's slopes would raise this RSS, with a free intercept."""
        matrix = self.normal_matrix
        of_slopes = matrix[1:, 1:] - np.outer(matrix[0, 1:], matrix[0, 1:]) / matrix[0, 0]
        difference = (other.coefficients - self.coefficients)[1:]
        return float(difference @ of_slopes @ difference)


def _least_squares(products: np.ndarray) -> _Line:
    """Fit the last column on the others, from (..., k + 1, k + 1) sums of their products."""
    squares = np.diagonal(products, axis1=-2, axis2=-1)
    ridge = _RIDGE * np.where(squares > 0, squares, 1.0)
    products = products + ridge[..., None] * np.eye(squares.shape[-1])
    matrix = products[..., :-1, :-1]
    coefficients = np.linalg.solve(matrix, products[..., :-1, -1:])[..., 0]
    rss = products[..., -1, -1] - (coefficients * products[..., :-1, -1]).sum(axis=-1)
    return _Line(coefficients, matrix, np.maximum(rss, ridge[..., -1]))


class _OneWayFit:
    """One response's lines at every lambda, in units of the variables' standard deviations."""

    def __init__(self, groups: Grouping, columns: np.ndarray, x_variance: np.ndarray) -> None:
        """``columns`` (n, k + 1) is (1, x, y), and ``x_variance`` (n, p) is that of x's errors."""
        n, n_columns = columns.shape
        means = groups.mean_of(columns)
        deviations = columns - means[groups.codes]
        if groups.pooled:
            deviations[:, 1:-1] *= _reliability(groups, deviations[:, 1:-1], x_variance)
        within = deviations.T @ deviations

        # Groups of one size have one weight, so their means' products are summed first.
        sizes, counts = np.unique(groups.sizes[groups.sizes > 0], return_counts=True)
        of_size = [means[groups.sizes == size] for size in sizes]
        products = np.array([rows.T @ rows for rows in of_size])
        inflation = 1 + sizes * _RATIOS[:, None]  # (lambda, size)
        self._between = np.tensordot(sizes / inflation, products, 1)
        self._lines = _least_squares(within + self._between)

        self._dof = max(n - n_columns + 1, 1)
        self._dof_between = counts.sum() - n_columns + 1
        self._spread = np.sqrt(_RATIOS * self._lines.rss / self._dof)  # tau
        log_det = np.log(inflation) @ counts + np.linalg.slogdet(self._lines.normal_matrix)[1]
        log_likelihood = -(log_det + self._dof * np.log(self._lines.rss)) / 2
        # tau has a half-t prior, which is here a density in log tau.
        t = self._spread / HALF_T_SCALE
        log_prior = np.log(t) - (HALF_T_DOF + 1) / 2 * np.log1p(t**2 / HALF_T_DOF)
        self._log_posterior = log_likelihood + log_prior

    def _at(self, index: int) -> _Line:
        return _Line(*(array[index] for array in self._lines))

    def within(self) -> _Line:
        """Give the line that free groups have, whose tau is NORMAL_WIDTH."""
        return self._at(max(int((self._spread < NORMAL_WIDTH).sum()) - 1, 0))

    def modes(self) -> list[_Line]:
        """List the lines near which pooled groups may have a mode, the most probable first.

        Those are the peaks in lambda. This model is rough, and may lack a second peak that the real
        one has. The lines within and between the groups each give a likelihood RSS^(-dof / 2),
        whose logarithm is concave until the RSS has doubled. If they are farther apart than that,
        and a lone peak is significantly far from either, the farther of them is listed too.
        """
        padded = np.pad(self._log_posterior, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:]))
        peaks = peaks[np.argsort(-self._log_posterior[peaks])]
        lines = [self._at(peak) for peak in peaks]
        if len(lines) > 1 or self._dof_between < 1:
            return lines

        within = self.within()
        between = _least_squares(self._between[peaks[0]])
        is_concave = within.added_rss(between) < within.rss
        is_concave &= between.added_rss(within) < between.rss
        chi_square_within = self._dof * within.added_rss(lines[0]) / within.rss
        chi_square_between = self._dof_between * between.added_rss(lines[0]) / between.rss
        if is_concave or max(chi_square_within, chi_square_between) < _DISTINCT_SIGMAS**2:
            return lines
        return [lines[0], within if chi_square_within > chi_square_between else between]


def _reliability(groups: Grouping, deviations: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Give the (p,) share of each covariate's variance within groups that is not from errors.

    Errors flatten the line within the groups far more than that between them. To multiply the
    deviations by this share undoes that, and is called regression calibration.
    """
    from_errors = (1 - 1 / groups.sizes[groups.codes]) @ variance
    total = np.maximum((deviations**2).sum(axis=0), from_errors) + _TINY
    return np.maximum(1 - from_errors / total, _LEAST_RELIABILITY)


def _near_their_groups(groups: Grouping, columns: np.ndarray) -> np.ndarray:
    """Mark the (n,) points that sigma clipping keeps, about the line within the groups.

    ``columns`` is (1, x, y). A residual is taken from its group's median.
    """
    kept = np.ones(len(columns), bool)
    for _ in range(_MOST_CLIPPINGS):
        no_errors = np.zeros_like(columns[kept, 1:-1])
        line = _OneWayFit(groups.of_points(kept), columns[kept], no_errors).within()
        residuals = pd.Series(columns[:, -1] - columns[:, :-1] @ line.coefficients)
        distances = abs(residuals - residuals.groupby(groups.codes).transform("median")).to_numpy()
        if not distances.any():
            break
        # A point that is its group's median has no distance, and says nothing of sigma.
        sigma = np.median(distances[distances > 0]) / _MEDIAN_OF_ABS_NORMAL
        is_near = distances < _CLIPPING_SIGMAS * sigma
        if np.array_equal(is_near, kept):
            break
        kept = is_near
    return kept


def _filled_covariates(spec: Spec) -> np.ndarray:
    x = np.ma.masked_invalid(spec.table.values[:, : spec.table.p])
    return np.where(x.mask, x.mean(axis=0).filled(0.0), x.data)


def _unit(values: np.ndarray) -> np.ndarray:
    """Give each column's standard deviation, or 1 if it is constant."""
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)


def rough_slopes(spec: Spec) -> list[np.ndarray]:
    """Give each response's (mode, p) slopes in the units of the fit, the most probable first."""
    table = spec.table
    groups = spec.effects.groups
    assert groups is not None
    x = _filled_covariates(spec)
    x_unit = _unit(x)
    standard_x = (x - x.mean(axis=0)) / x_unit
    x_variance = np.where(table.detected, table.error_sd, 0.0)[:, : table.p] ** 2 / x_unit**2

    slopes = []
    for y in table.values[:, table.p :].T:
        seen = ~np.isnan(y)
        y_unit = _unit(y[seen])
        standard_y = (y - y[seen].mean()) / y_unit
        columns = np.column_stack([np.ones(table.n), standard_x, standard_y])
        if spec.scatter.n_components > 1:
            seen[seen] = _near_their_groups(groups.of_points(seen), columns[seen])
        fit = _OneWayFit(groups.of_points(seen), columns[seen], x_variance[seen])
        lines = fit.modes() if groups.pooled else [fit.within()]
        slopes.append(np.array([line.coefficients[1:] * y_unit / x_unit for line in lines]))
    return slopes


class Offsets(NamedTuple):
    """The groups about a line of some given slope, in the units of the fit."""

    intercept: np.ndarray  # (m,): that of the line through the average group
    offsets: np.ndarray  # (group, m), from that line
    variance: np.ndarray  # (m,): sigma^2


def offsets_about(spec: Spec, slope: np.ndarray) -> Offsets:
    """Estimate the offsets from a line of this (m, p) slope, so that outliers hardly matter.

    With r_g the median residual of group g, less the mean of those medians,

        offset_g = r_g tau^2 / (tau^2 + sigma^2 / n_g).

    sigma^2 is the median variance within a group. tau^2 is var(r_g) - mean(sigma^2 / n_g), or zero
    if that is negative. A group with no measured response gets an offset of zero.
    """
    table = spec.table
    groups = spec.effects.groups
    assert groups is not None
    residuals = table.values[:, table.p :] - _filled_covariates(spec) @ slope.T
    result = Offsets(np.zeros(table.m), np.zeros((groups.count, table.m)), np.zeros(table.m))
    for response, column in enumerate(residuals.T):
        seen = ~np.isnan(column)
        by_group = pd.Series(column[seen]).groupby(groups.codes[seen])
        medians = by_group.median()
        variance_within = np.nan_to_num(by_group.var().median())
        sampling_variance = variance_within / by_group.size()
        variance_between = max(medians.var(ddof=0) - sampling_variance.mean(), 0.0)
        shrinkage = variance_between / (variance_between + sampling_variance + _TINY)
        result.intercept[response] = medians.mean()
        result.offsets[medians.index, response] = shrinkage * (medians - medians.mean())
        result.variance[response] = variance_within
    return result


def rough_offsets(spec: Spec) -> np.ndarray:
    """Estimate the groups' (group, m) offsets from the most probable line, in fit units."""
    slope = np.array([slopes[0] for slopes in rough_slopes(spec)])
    return offsets_about(spec, slope).offsets


def without_offsets(spec: Spec) -> Spec:
    """Subtract the groups' rough offsets from the responses, and drop the model's effects.

    A model whose intercepts do not vary by group is returned unchanged.
    """
    groups = spec.effects.groups
    if groups is None or not groups.intercept_varies:
        return spec
    values = spec.table.values.copy()
    values[:, spec.table.p :] -= rough_offsets(spec)[groups.codes]
    # ``raw`` would still hold the unshifted measurements. Without it, the errors are normal.
    table = replace(spec.table, values=values, raw=None)
    return replace(spec, table=table, effects=spec.effects.none())
