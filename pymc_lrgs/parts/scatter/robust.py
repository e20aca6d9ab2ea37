"""Find lines that outliers cannot pull away, as candidates for the modes of the posterior.

Lines through a few points at random are ranked by a low quantile of their residuals (Rousseeuw
1984). The best, and least squares, then climb a core-and-outliers likelihood by EM. That
likelihood is rough: it leaves out limits, selection and the priors, so a sampler has the last word.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_lrgs.inputs.standardization import choose_standardization
from pymc_lrgs.inputs.table import Table, evenly
from pymc_lrgs.likelihood.pilot import powers_up_to
from pymc_lrgs.priors import OUTLIER_LEAST_SCALE, OUTLIER_ODDS, Priors
from pymc_lrgs.spec import Spec

_MOST_ROWS, _TRIALS, _CLIMBERS, _STEPS, _MOST_MODES = 400, 400, 16, 30, 4
_LEAST_CORE = 0.4
_TINY = 1e-24


@dataclass(frozen=True, eq=False)
class Mode:
    """A robust line and its outliers, in the units of the fit."""

    intercept: np.ndarray
    slope: np.ndarray
    scatter: np.ndarray
    width: np.ndarray  # of the outliers
    fraction: float
    core: np.ndarray  # (n,): the points that are probably no outliers


@dataclass(frozen=True, eq=False)
class _Table:
    """Scaled data, with responses first. ``seen`` marks the detections that have their x."""

    design: np.ndarray  # (n, k)
    design_noise: np.ndarray  # (n, k): error variances
    y: np.ndarray  # (m, n)
    y_noise: np.ndarray
    seen: np.ndarray

    def rows(self, index: np.ndarray) -> "_Table":
        by_response = (array[:, index] for array in (self.y, self.y_noise, self.seen))
        return _Table(self.design[index], self.design_noise[index], *by_response)


@dataclass(frozen=True, eq=False)
class _Lines:
    """Candidate lines, each with a normal core and wider outliers about it."""

    coefficients: np.ndarray  # (line, m, k)
    core: np.ndarray  # (line, m, 1): variances
    wide: np.ndarray
    fraction: np.ndarray  # (line, 1)

    def residuals(self, table: _Table) -> tuple[np.ndarray, np.ndarray]:
        """Give the squared residuals and their errors' variances, each as (line, m, n)."""
        squares = table.seen * (table.y - self.coefficients @ table.design.T) ** 2
        return squares, table.y_noise + self.coefficients**2 @ table.design_noise.T

    def weigh(self, table: _Table) -> tuple[np.ndarray, np.ndarray]:
        """Give each point's chance of being an outlier (line, n), and each line's log posterior."""
        squares, noise = self.residuals(table)
        core, wide = (
            np.log(share) - (table.seen * (squares / total + np.log(total))).sum(axis=1) / 2
            for share, total in (
                (1 - self.fraction, self.core + noise),
                (self.fraction, self.wide + noise),
            )
        )
        prior = OUTLIER_ODDS * np.log1p(-self.fraction[:, 0])
        return special.expit(wide - core), np.logaddexp(core, wide).sum(axis=1) + prior


def _least_squares(table: _Table, weight: np.ndarray) -> np.ndarray:
    weighted = table.design.T * weight[..., None, :]
    inverse = np.linalg.pinv(weighted @ table.design, rtol=1e-15, hermitian=True)
    return (inverse @ (weighted @ table.y[..., None]))[..., 0]


def _first_lines(table: _Table) -> _Lines:
    """Choose least squares, and the best of many lines through points taken at random."""
    (n, k), m = table.design.shape, len(table.y)
    # The seed is fixed, because a model must not depend on when it was built.
    order = np.random.default_rng(0).random((_TRIALS, 1, n)) + ~table.seen
    chosen = np.argsort(order, axis=-1)[..., :k]
    fitted = table.y[np.arange(m)[:, None], chosen]
    through = (np.linalg.pinv(table.design[chosen]) @ fitted[..., None])[..., 0]
    coefficients = np.concatenate([_least_squares(table, 1.0 * table.seen)[None], through])
    squares = np.where(table.seen, (table.y - coefficients @ table.design.T) ** 2, np.inf)
    count = table.seen.sum(axis=1)
    rank = np.minimum(k + _LEAST_CORE * (count - k), count - 1).astype(int).clip(0)
    low = np.sort(squares, axis=-1)[:, np.arange(m), rank]
    spread = np.nan_to_num(low, posinf=1.0) / special.ndtri(0.5 + _LEAST_CORE / 2) ** 2 + _TINY
    best = np.r_[0, 1 + np.argsort(np.log(spread[1:]).sum(axis=1), kind="stable")[:_CLIMBERS]]
    core = spread[best][..., None]
    return _Lines(coefficients[best], core, 100 * core, np.full((len(best), 1), 0.2))


def _climb(lines: _Lines, table: _Table) -> _Lines:
    """Make one step of EM."""
    outlying = lines.weigh(table)[0][:, None]
    squares, noise = lines.residuals(table)
    inside, outside = table.seen * (1 - outlying), table.seen * outlying
    weight = inside / (lines.core + noise) ** 2 + _TINY
    # The line has used up some of the core's points.
    spare = (1 - table.design.shape[1] / (inside.sum(-1, keepdims=True) + _TINY)).clip(0.1)
    typical = np.average(noise, -1, weight, keepdims=True)
    core = np.average(squares, -1, weight, keepdims=True) / spare - typical
    core = np.maximum(core, 0.05 * typical + _TINY)
    wide_weight = outside / (lines.wide + noise) ** 2 + _TINY**2
    wide = np.average(squares - noise, -1, wide_weight, keepdims=True)
    wide = np.maximum(wide, OUTLIER_LEAST_SCALE**2 * (core + typical))
    fraction = (outlying.sum(axis=-1) + 1) / (outlying.shape[-1] + 1 + OUTLIER_ODDS)
    coefficients = _least_squares(table, inside / (core + noise) + outside / (wide + noise))
    return _Lines(coefficients, core, wide, fraction)


def _distinct(lines: _Lines, table: _Table) -> list[int]:
    """Choose the lines that differ from each other, best first."""
    outlying, score = lines.weigh(table)
    fitted = lines.coefficients @ table.design.T
    variance = np.median(lines.core + lines.residuals(table)[1], axis=-1)
    n, k = table.design.shape
    ample = (1 - outlying).sum(axis=1) > max(_LEAST_CORE * n, k + 1)
    collapsed = variance.min(axis=1) < 1e4 * _TINY
    if (ample & collapsed).any():
        warnings.warn(
            "outliers: many values of y have no error and lie exactly on one line, so a core of "
            "zero width fits best. Give y_err; for rounded values, use the rounding error.",
            stacklevel=4,
        )
    kept: list[int] = []
    for i in np.argsort(-score, kind="stable"):
        apart = np.median((fitted[kept] - fitted[i]) ** 2, axis=-1) / variance[i]
        alike = (apart < 0.1) & (abs(np.log(variance[kept] / variance[i])) < 0.7)
        if ample[i] and not collapsed[i] and not alike.all(axis=1).any():
            kept.append(i)
    return kept[:_MOST_MODES]


def find_modes(measured: Table, intercept: bool) -> list[Mode]:
    """Find the robust lines, best first. A very small spec may have none."""
    p = measured.p
    usable = measured.detected[:, p:] & ~measured.missing[:, :p].any(axis=1, keepdims=True)
    if (usable.sum(axis=0) < p + 3).any() or not p + intercept:
        return []
    detections = np.where(measured.detected, measured.values, np.nan)
    origin = np.nanmedian(detections, axis=0) * intercept
    distance = abs(detections - origin)
    unit = np.array([np.median(d[d > 0]) if (d > 0).any() else 1.0 for d in distance.T])
    values, noise = np.nan_to_num((detections - origin) / unit), (measured.error_sd / unit) ** 2
    constant = np.ones((measured.n, int(intercept)))
    design = np.hstack([constant, values[:, :p]])
    design_noise = np.hstack([0 * constant, noise[:, :p]])
    whole = _Table(design, design_noise, values[:, p:].T, noise[:, p:].T, usable.T)
    rows = np.flatnonzero(usable.any(axis=1))
    table = whole.rows(rows[evenly(len(rows), max(_MOST_ROWS, 20 * p))])
    lines = _first_lines(table)
    for _ in range(_STEPS):
        lines = _climb(lines, table)

    modes = []
    for i in _distinct(lines, table):
        line = replace(lines, **{name: array[[i]] for name, array in vars(lines).items()})
        coefficients = line.coefficients[0] * unit[p:, None]
        slope = coefficients[:, int(intercept) :] / unit[:p]
        level = (origin[p:] + coefficients[:, 0] - slope @ origin[:p]) * intercept
        scatter, width = (np.sqrt(part[0, :, 0]) * unit[p:] for part in (line.core, line.wide))
        core = line.weigh(whole)[0][0] < 0.5
        modes.append(Mode(level, slope, scatter, width, line.fraction.item(), core))
    return modes


def find_curve_mode(spec: Spec, degree: int) -> list[Mode]:
    """Find the best robust polynomial, as a line in the powers of the covariates."""
    powers, y = powers_up_to(spec.table, degree), spec.table.responses_alone()
    u = choose_standardization(spec.table, Priors()).standard_x(
        spec.table.values[:, : spec.table.p]
    )
    values, k = np.column_stack([*(u[:, j] ** power for j, power in powers), y.values]), len(powers)
    cov, limits = np.pad(y.cov, ((0, 0), (k, 0), (k, 0))), np.pad(y.limits, ((0, 0), (k, 0)))
    return find_modes(
        spec.of_table(Table(values, cov, limits, tuple(map(str, powers)), y.responses)).table, True
    )[:1]
