"""Find lines that outliers cannot pull away, as candidates for the modes of the posterior.

The residuals about a line are modelled as a mixture of two normals: a narrow "core", and wide
outliers. Point i has the residual r_ij in response j, to which its errors add the variance e_ij:

    p(r_i) = (1 - fraction) prod_j N(r_ij | 0, core_variance_j + e_ij)
             + fraction prod_j N(r_ij | 0, outlier_variance_j + e_ij).

`Lines` holds many such fits at once, with (line, m, k) coefficients and (line, m, 1) variances. Its
``expectation`` gives each point's chance of being an outlier, and each line's log posterior
density. The search has three steps:

1. Lay lines exactly through k points taken at random, and rank them by a low quantile of their
   squared residuals, as in least median of squares (Rousseeuw 1984).
2. Improve the best of them, and the least-squares line, by EM on that mixture.
3. Keep those whose core is large and has some width, and that differ from every better line.

There are n points, p covariates, m responses, and k coefficients for each response: p, and one more
if ``intercept`` is True. A response's value is "usable" if it is a detection and no covariate of
its point is missing. The search works in robust units, (value - origin) / unit.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pymc_lrgs.inputs.messages import warn
from pymc_lrgs.inputs.standardization import choose_standardization
from pymc_lrgs.inputs.table import Table, evenly
from pymc_lrgs.likelihood.pilot import powers_up_to
from pymc_lrgs.parts.scatter.robust_em import TINY, Lines, Points, em_step, least_squares
from pymc_lrgs.priors import Priors
from pymc_lrgs.spec import Spec

# These bound the time that the search takes. With p = 1 and 60% outliers, about 64 of the random
# lines still pass through core points alone.
_MOST_POINTS = 400
_POINTS_PER_COVARIATE = 20  # raises that bound, if there are many covariates
_RANDOM_LINES = 400
_LINES_IMPROVED = 16
_EM_STEPS = 30
_MOST_MODES = 4

# The fraction of the points that a core must hold. It is under a half, so that two lines with about
# half of the points each are both found.
_LEAST_CORE = 0.4
_SPARE_POINTS = 3  # beyond p, in each response: with fewer, no point can stand out
_STARTING_FRACTION = 0.2  # of outliers. This and the next are only where EM begins
_STARTING_VARIANCE_RATIO = 100  # of the outliers to the core
_COLLAPSED = 1e4 * TINY  # a core with less variance than this has only rounding errors
# By convention, two lines are one mode if they are below both of these bounds in every response.
_SAME_POSITION = 0.1  # median (difference of the lines)^2 / variance of a core residual
_SAME_WIDTH = 0.7  # |ln| of the ratio of their core residuals' variances: a factor of 2


@dataclass(frozen=True, eq=False)
class Mode:
    """A robust line and its outliers, in the units of the fit."""

    intercept: np.ndarray  # (m,)
    slope: np.ndarray  # (m, p)
    scatter: np.ndarray  # (m,): the standard deviation of the core
    width: np.ndarray  # (m,): the standard deviation of the outliers
    fraction: float  # of the points that are outliers
    core: np.ndarray  # (n,): marks the points that are probably not outliers


@dataclass(frozen=True, eq=False)
class RobustTable:
    """A table in robust units."""

    points: Points
    origin: np.ndarray  # (d,)
    unit: np.ndarray  # (d,)
    intercept: bool  # whether the design has a column of ones

    @classmethod
    def of(cls, table: Table, intercept: bool) -> Self:
        origin, unit = _robust_units(table, intercept)
        points = _scaled_points(table, origin, unit, _usable(table), intercept)
        return cls(points, origin, unit, intercept)

    @property
    def sample(self) -> Points:
        """The points on which lines are sought: evenly chosen, and each with a usable value."""
        p = len(self.unit) - len(self.points.y)
        candidates = np.flatnonzero(self.points.usable.any(axis=0))
        most = max(_MOST_POINTS, _POINTS_PER_COVARIATE * p)
        return self.points.subset(candidates[evenly(len(candidates), most)])

    def in_fit_units(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the (m,) intercept and the (m, p) slope of a line with (m, k) coefficients."""
        m = len(coefficients)
        p = len(self.unit) - m
        coefficients = coefficients * self.unit[p:, None]
        if not self.intercept:
            return np.zeros(m), coefficients / self.unit[:p]
        slope = coefficients[:, 1:] / self.unit[:p]
        return self.origin[p:] + coefficients[:, 0] - slope @ self.origin[:p], slope


def _usable(table: Table) -> np.ndarray:
    """Mark the (n, m) usable values."""
    return table.detected[:, table.p :] & ~table.missing[:, : table.p].any(axis=1, keepdims=True)


def find_modes(table: Table, intercept: bool) -> list[Mode]:
    """Find the robust lines, best first. A very small table may have none."""
    p = table.p
    has_coefficients = p > 0 or intercept
    if not has_coefficients or (_usable(table).sum(axis=0) < p + _SPARE_POINTS).any():
        return []

    robust = RobustTable.of(table, intercept)
    points = robust.sample
    lines = starting_lines(points)
    for _ in range(_EM_STEPS):
        lines = em_step(lines, points)

    modes = []
    for index in _distinct_lines(lines, points):
        line = lines.only(index)
        at_zero, slope = robust.in_fit_units(line.coefficients[0])
        mode = Mode(
            intercept=at_zero,
            slope=slope,
            scatter=np.sqrt(line.core_variance[0, :, 0]) * robust.unit[p:],
            width=np.sqrt(line.outlier_variance[0, :, 0]) * robust.unit[p:],
            fraction=line.fraction.item(),
            core=line.expectation(robust.points).outlier_chance[0] < 0.5,
        )
        modes.append(mode)
    return modes


def find_curve_mode(spec: Spec, degree: int) -> list[Mode]:
    """Find the best robust polynomial, if there is one, as a line in powers of the covariates.

    The powers are of the covariates in standard units, and their errors are ignored.
    ``powers`` lists pairs of covariate and power, and the mode has a slope for each pair.
    """
    table = spec.table
    powers = powers_up_to(table, degree)
    standard_x = choose_standardization(table, Priors()).standard_x(table.values[:, : table.p])
    basis = [standard_x[:, j] ** power for j, power in powers]
    responses = table.responses_alone()
    before = (len(powers), 0)  # pads an axis of responses with zeros for the powers
    in_powers = Table(
        values=np.column_stack([*basis, responses.values]),
        cov=np.pad(responses.cov, ((0, 0), before, before)),
        limits=np.pad(responses.limits, ((0, 0), before)),
        covariates=tuple(map(str, powers)),
        responses=table.responses,
    )
    return find_modes(in_powers, intercept=True)[:1]


def _robust_units(table: Table, intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give each variable's (d,) origin and unit.

    The origin is the median detection, or 0 if the line must pass through zero. The unit is the
    median of the detections' nonzero distances from the origin.
    """
    detections = np.where(table.detected, table.values, np.nan)
    origin = np.nanmedian(detections, axis=0) if intercept else np.zeros(len(table.names))
    unit = np.ones(len(table.names))
    for j, distances in enumerate(abs(detections - origin).T):
        if (distances > 0).any():
            unit[j] = np.median(distances[distances > 0])
    return origin, unit


def _scaled_points(
    table: Table, origin: np.ndarray, unit: np.ndarray, usable: np.ndarray, intercept: bool
) -> Points:
    """Put the table in robust units. A limit or a missing value becomes 0."""
    p = table.p
    detections = np.where(table.detected, table.values, np.nan)
    values = np.nan_to_num((detections - origin) / unit)
    variance = (table.error_sd / unit) ** 2
    constant = np.ones((table.n, 1 if intercept else 0))
    return Points(
        design=np.hstack([constant, values[:, :p]]),
        design_variance=np.hstack([np.zeros_like(constant), variance[:, :p]]),
        y=values[:, p:].T,
        y_variance=variance[:, p:].T,
        usable=usable.T,
    )


def _random_lines(points: Points) -> np.ndarray:
    """Give the (line, m, k) coefficients of lines that each pass through k points at random."""
    n, k = points.design.shape
    responses = np.arange(len(points.y))
    # The seed is fixed, because a model must not depend on when it was built.
    keys = np.random.default_rng(0).random((_RANDOM_LINES, 1, n))
    keys = np.where(points.usable, keys, keys + 1)  # so that the usable points sort first
    chosen = np.argsort(keys, axis=-1)[..., :k]  # (line, m, k)
    y = points.y[responses[:, None], chosen]
    return (np.linalg.pinv(points.design[chosen]) @ y[..., None])[..., 0]


def _core_variance(coefficients: np.ndarray, points: Points) -> np.ndarray:
    """Estimate each line's (line, m) core variance from a low quantile of its squared residuals.

    For normal residuals, the quantile q of r^2 is the variance times Phi^-1((1 + q) / 2)^2. Here q
    is ``_LEAST_CORE``, among the residuals beyond the k that are zero by construction.
    """
    k = points.design.shape[1]
    responses = np.arange(len(points.y))
    squares = np.where(points.usable, (points.y - coefficients @ points.design.T) ** 2, np.inf)
    count = points.usable.sum(axis=1)
    rank = np.minimum(k + _LEAST_CORE * (count - k), count - 1).astype(int).clip(0)
    quantile = np.sort(squares, axis=-1)[:, responses, rank]
    return np.nan_to_num(quantile, posinf=1.0) / special.ndtri(0.5 + _LEAST_CORE / 2) ** 2 + TINY


def starting_lines(points: Points) -> Lines:
    """Choose the least-squares line, and the random lines whose cores are narrowest."""
    ordinary = least_squares(points, points.usable.astype(float))
    coefficients = np.concatenate([ordinary[None], _random_lines(points)])
    variance = _core_variance(coefficients, points)
    narrowest = np.argsort(np.log(variance[1:]).sum(axis=1), kind="stable")[:_LINES_IMPROVED]
    chosen = np.r_[0, 1 + narrowest]
    core_variance = variance[chosen][..., None]
    return Lines(
        coefficients=coefficients[chosen],
        core_variance=core_variance,
        outlier_variance=_STARTING_VARIANCE_RATIO * core_variance,
        fraction=np.full((len(chosen), 1), _STARTING_FRACTION),
    )


def _distinct_lines(lines: Lines, points: Points) -> list[int]:
    """Do step 3, and give the indices of the lines kept, in order of falling posterior density."""
    n, k = points.design.shape
    outlier_chance, log_posterior = lines.expectation(points)
    fitted = lines.fitted(points)
    variance = np.median(lines.core_variance + lines.error_variance(points), axis=-1)  # (line, m)
    large_core = (1 - outlier_chance).sum(axis=1) > max(_LEAST_CORE * n, k + 1)
    collapsed = variance.min(axis=1) < _COLLAPSED
    if (large_core & collapsed).any():
        warn(
            "outliers: many values of y have no error and lie exactly on one line, so a core of "
            "zero width fits best. Give y_err; for rounded values, use the rounding error."
        )

    kept: list[int] = []
    for i in np.argsort(-log_posterior, kind="stable"):
        distance = np.median((fitted[kept] - fitted[i]) ** 2, axis=-1) / variance[i]  # (kept, m)
        log_ratio = abs(np.log(variance[kept] / variance[i]))
        same = ((distance < _SAME_POSITION) & (log_ratio < _SAME_WIDTH)).all(axis=1)
        if large_core[i] and not collapsed[i] and not same.any():
            kept.append(i)
    return kept[:_MOST_MODES]
