"""The places at which a curve's likelihood is summed over the one uncertain covariate.

The trapezoid rule on a normal integrand of width s errs by 2 exp(-2 pi^2 s^2 / step^2). So a step
of about s is ample, and the rule with every other node left out says how large the error is.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ...data.dataset import Dataset, evenly
from ...data.standardization import Standardization
from ...matrices import outer, standardised
from ..errors.mixture import ErrorMixture, error_mixture_of, selection_options

CHUNK = 8  # nodes that share a row
NEVER = -1e30  # a log weight; infinity would spoil gradients
_STEP_IN_WIDTHS, _SIGMAS, _MOST_NODES = 1.1, 6.0, 2000
# In units of the covariate's spread: the narrowest part of the population that is resolved, and
# how far beyond the data it is followed.
_FINEST_POPULATION, _REACH = 0.12, 3.0
_EDGE_NODES = 16
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Nodes:
    """Arrays are by chunk, then node. Each option of a point has consecutive chunks.

    The points of the sample come first. Under selection, made-up points follow, whose likelihoods
    are the numerators and denominators of the chances.
    """

    rows: Dataset  # the options, with all their variables
    row: np.ndarray  # (B,)
    point: np.ndarray  # of each row
    places: np.ndarray  # (B, W, p)
    log_step: np.ndarray  # (B, W), with the option's weight
    parity: np.ndarray  # (B, W): 1 and -1 by turns, or 0 where there is nothing to integrate
    edge: np.ndarray  # (B, W): the ends of a grid that could be too short
    chances: np.ndarray  # (2, n): each real point's numerator and denominator, if there are any

    @property
    def first(self) -> np.ndarray:
        """Where each point's chunks begin."""
        return np.searchsorted(self.point[self.row], np.arange(self.point[-1] + 2))

    @property
    def powers(self) -> np.ndarray:
        """Of each point's likelihood in that of the sample."""
        size = self.point[-1] + 1
        above, below = (np.bincount(each, minlength=size) for each in self.chances)
        return np.where(above + below > 0, below - above, 1.0)


def uncertain_covariates(dataset: Dataset) -> list[int]:
    own = (dataset.errors > 0) | ~dataset.detected
    return np.flatnonzero(own[:, : dataset.p].any(axis=0)).tolist()


class CovariateErrors:
    """What the measured covariates of some rows say of the true ones, and of the errors of y."""

    def __init__(self, rows: Dataset) -> None:
        p = rows.p
        errors, self.values = rows.errors[:, :p], np.nan_to_num(rows.values[:, :p])
        seen, scale = rows.detected[:, :p] & (errors > 0), np.where(errors > 0, errors, 1.0)
        pairs = outer(seen)
        corr = np.where(pairs, standardised(rows.cov[:, :p, :p]), np.eye(p))
        root = np.linalg.cholesky(corr)
        self.whitening = np.linalg.inv(root) * pairs / scale[:, None]
        pivots = np.diagonal(root, axis1=1, axis2=2) * scale * np.sqrt(2 * np.pi)
        self.constant = -(np.log(pivots) * seen).sum(axis=1)
        self.loading = rows.cov[:, p:, :p] @ self.whitening.swapaxes(1, 2)
        self.limit = rows.limits[:, :p] * (errors > 0) / scale
        alone = rows.responses_alone()
        # The responses, with what is left of their errors once those of x are known.
        self.responses = replace(alone, cov=alone.cov - self.loading @ self.loading.swapaxes(1, 2))

    def at(self, row: np.ndarray, places: Any, log_cdf: Any = special.log_ndtr) -> tuple[Any, Any]:
        """The log likelihood (B, W) of the covariates, and the mean error (B, W, m) of y."""
        deviation = self.values[row, None] - places
        white = (self.whitening[row, None] * deviation[:, :, None, :]).sum(axis=-1)
        logp = self.constant[row, None] - (white * white).sum(axis=-1) / 2
        if self.limit.any():
            limit = self.limit[row, None]
            logp = logp + ((limit != 0) * log_cdf(limit * deviation)).sum(axis=-1)
        return logp, (self.loading[row, None] * white[:, :, None, :]).sum(axis=-1)


@dataclass(frozen=True)
class Resolution:
    """How finely to integrate, in the units of the fit."""

    covariate: int | None  # None if all are exact
    ends: tuple[float, float]  # of the population
    spread: float
    # (place, response): of the curve, roughly, evenly between the ends.
    gradients: list[list[float]]
    scatter: list[float]  # the least that it is likely to be
    refine: float


NO_GRID = Resolution(None, (0.0, 0.0), 1.0, [], [], 1)


def choose_resolution(
    dataset: Dataset, scaling: Standardization, trend: bool, refine: float
) -> Resolution:
    """From a cubic through the measurements, erring towards steep and thin."""
    if not (uncertain := uncertain_covariates(dataset)):
        return NO_GRID
    j, p = uncertain[0], dataset.p
    z, errors = (dataset.values - scaling.center) / scaling.scale, dataset.errors / scaling.scale
    known = z[~dataset.missing[:, j] & (errors[:, j] <= np.maximum(2, np.median(errors[:, j]))), j]
    places = np.linspace(known.min() - _REACH, known.max() + _REACH, 41)
    reliability = max(1 - np.median(errors[:, j]) ** 2, 0.4)
    gradients, scatter = [], []
    for r in range(p, p + dataset.m):
        rows = np.flatnonzero(dataset.detected[:, [j, r]].all(axis=1) & (errors[:, j] <= 2))
        rows = rows[evenly(len(rows), 5000)]
        gradient, least = np.ones(len(places)), 0.0
        if len(rows) > p + 5:
            x = z[rows, j]
            design = np.column_stack([x[:, None] ** np.arange(4), np.delete(z[rows, :p], j, 1)])
            found = np.linalg.lstsq(design, z[rows, r])[0]
            slope = np.polynomial.Polynomial(found[:4]).deriv() / reliability**1.5
            typical = np.sqrt(np.mean(slope(x) ** 2))
            gradient = np.maximum(abs(slope(places.clip(x.min(), x.max()))), 1.5 * typical)
            noise = np.median(errors[rows, r] ** 2 + (typical * errors[rows, j]) ** 2)
            residual = np.median(abs(z[rows, r] - design @ found)) / special.ndtri(0.75)
            least = np.sqrt(max(residual**2 - 1.5 * noise, 0.0)) / (5 if trend else 2)
        gradients.append(gradient * scaling.scale[r] / scaling.scale[j])
        scatter.append(float(least * scaling.scale[r]))
    low, high = scaling.center[j] + scaling.scale[j] * places[[0, -1]]
    return Resolution(
        j, (low, high), scaling.scale[j], np.transpose(gradients).tolist(), scatter, refine
    )


def _ranges(rows: Dataset, resolution: Resolution, j: int) -> tuple[np.ndarray, np.ndarray]:
    (low, high), x, side = resolution.ends, rows.values[:, j], rows.limits[:, j]
    reach = _SIGMAS * resolution.refine**0.5 * rows.errors[:, j]
    start = np.where(rows.missing[:, j] | (side > 0), low, np.maximum(x - reach, low))
    end = np.where(rows.missing[:, j] | (side < 0), high, np.minimum(x + reach, high))
    return start.clip(max=high), np.maximum(end, start).clip(low, high)


def _steps(
    rows: Dataset, resolution: Resolution, j: int, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    error, given = rows.errors[:, j], CovariateErrors(rows)
    places = np.linspace(*resolution.ends, len(resolution.gradients))
    middle, quarter = (start + end) / 2, (end - start) * np.where(rows.detected[:, j], 0.15, 0.5)
    blur = np.where(error > 0, error, np.inf)
    precision = (_FINEST_POPULATION * resolution.spread) ** -2 + blur**-2
    for r, gradients in enumerate(np.transpose(resolution.gradients)):
        near = [np.interp(middle + k * quarter, places, gradients) for k in (-1, 0, 1)]
        gradient = np.max(near, axis=0) + abs(given.loading[:, r, j] * given.whitening[:, j, j])
        variance = given.responses.cov[:, r, r] + resolution.scatter[r] ** 2
        least = 0.04 * gradient * np.minimum(blur, resolution.spread)
        seen = ~rows.missing[:, rows.p + r]
        precision += seen * gradient**2 / np.maximum(variance, least**2 + 1e-300)
    step = np.maximum(_STEP_IN_WIDTHS / np.sqrt(precision), (end - start) / _MOST_NODES)
    return step / resolution.refine


def lay_nodes(options: ErrorMixture, resolution: Resolution, phase: float = 0.0) -> Nodes:
    """``phase`` shifts every grid by that share of its step."""
    rows, j, none = options.rows, resolution.covariate, np.zeros((2, 0), int)
    x = np.nan_to_num(rows.values[:, None, : rows.p])
    if j is None:
        zero = np.zeros((rows.n, 1))
        return Nodes(
            rows, np.arange(rows.n), options.point, x, options.log_weight[:, None], zero, zero, none
        )
    (start, end), exact = _ranges(rows, resolution, j), rows.exact[:, j]
    step = _steps(rows, resolution, j, start, end)
    # At an exact limit the nodes crowd towards it, so that the integrand still fades smoothly.
    wall = rows.limits[:, j] * (rows.errors[:, j] == 0)
    count = np.where(exact, 1, np.ceil((end - start) / step) + 1 + _EDGE_NODES * abs(wall))
    chunks = np.ceil(count / CHUNK).astype(int)
    row = np.repeat(np.arange(rows.n), chunks)
    within_row = np.arange(len(row)) - (chunks.cumsum() - chunks)[row]
    index = CHUNK * within_row[:, None] + np.arange(CHUNK)
    start, end, step, wall, exact, last = (
        a[row, None] for a in (start, end, step, wall, exact, CHUNK * chunks - 1)
    )
    # Grids that lined up would let a component of the population collapse onto one node.
    offset = index + ((row * _GOLDEN + phase) % 1)[:, None] - 0.5
    inward = (offset - _EDGE_NODES) / 1.5
    places = np.where(
        wall,
        x[row, :, j] - wall * step * 1.5 * np.logaddexp(0, inward),
        (start + end) / 2 + step * (offset - last / 2),
    )
    log_step = np.log(step) + abs(wall) * special.log_expit(inward)
    every = np.repeat(x[row], CHUNK, axis=1)
    every[..., j] = np.where(exact, every[..., j], places)
    log_step = np.where(exact, NEVER * (index > 0), log_step) + options.log_weight[row, None]
    low, high = resolution.ends
    cut_short = (index == 0) & (start > low) | (index == last) & (end < high)
    parity, edge = ~exact * (1.0 - 2 * (index % 2)), 1.0 * (cut_short & ~exact & (wall == 0))
    return Nodes(rows, row, options.point, every, log_step, parity, edge, none)


def _only(rows: Dataset, kept: np.ndarray, limits: np.ndarray) -> Dataset:
    values = np.where(kept, rows.values, np.nan)
    return Dataset(values, rows.cov * outer(kept), limits * kept, rows.covariates, rows.responses)


def _distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    table = np.nan_to_num(np.column_stack([c.reshape(len(c), -1) for c in columns]), nan=1e300)
    return np.unique(table, axis=0, return_index=True, return_inverse=True)[1:]


def _chance_options(dataset: Dataset) -> tuple[list[ErrorMixture], np.ndarray]:
    """Points at their limit, and points with only what is given. Like ones are taken once."""
    cut, stated, d = dataset.cut, dataset.raw, np.arange(len(dataset.names))
    assert cut is not None
    given, both = list(cut.given), [*cut.given, cut.variable]
    known = [dataset.values[:, given], dataset.limits[:, given], dataset.cov[:, given][:, :, given]]
    sides = [stated.minus[:, both], stated.plus[:, both]] if stated else []
    errors = (stated or dataset).cov[:, both][:, :, both]
    first, above = _distinct(*known, *sides, errors, cut.limit, cut.width)
    second, below = _distinct(*known)
    top, rows = selection_options(dataset.rows(first)), dataset.rows(second)
    kept = np.isin(d, given) & top.rows.detected | (d == cut.variable)
    top = replace(top, rows=_only(top.rows, kept, (d == cut.variable) * -int(cut.side)))
    bottom = error_mixture_of(_only(rows, np.isin(d, given) & rows.detected, 0 * d))
    return [top, bottom], dataset.n + np.array([above, len(first) + below])


def nodes_of(dataset: Dataset, options: ErrorMixture, resolution: Resolution) -> Nodes:
    """For the likelihood, with any selection."""
    if dataset.cut is None:
        return lay_nodes(options, resolution)
    more, chances = _chance_options(dataset)
    parts = [options, *more]
    starts = np.cumsum([0, *(len(part.misfit) for part in parts)])
    values, cov, limits = (
        np.concatenate([getattr(o.rows, n) for o in parts]) for n in ("values", "cov", "limits")
    )
    joined = ErrorMixture(
        Dataset(values, cov, limits, dataset.covariates, dataset.responses),
        np.concatenate([part.point + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.log_weight for part in parts]),
        np.zeros(starts[-1]),
    )
    return replace(lay_nodes(joined, resolution), chances=chances)


def quadrature_error(alternating: Any, at_edges: Any) -> Any:
    """In the sample's log likelihood, from each point's sums as shares of its whole."""
    return ((alternating**4 / 8 + at_edges) ** 2).sum() ** 0.5
