"""The places at which a curve's likelihood is summed over the one uncertain covariate.

The trapezoid rule on a normal integrand of width s errs by 2 exp(-2 pi^2 s^2 / step^2). So a step
of 1.4 s errs by 1e-4 at most, with a sign that differs from point to point. The rule with every
other node left out says how large the error is.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_lrgs.capacity import check_nodes
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.algebra import NEVER, log_normal_cdf
from pymc_lrgs.matrices import Array, outer, standardised
from pymc_lrgs.parts.errors.rows import ErrorMixture

CHUNK = 8  # nodes that the kernels handle at once
_STEP_IN_WIDTHS, _SIGMAS, _MOST_NODES = 1.4, 5.5, 2000
_FINEST_POPULATION = 0.12  # the narrowest component that is resolved, over the covariate's spread
_EDGE_NODES = 16
# In units of the covariate's spread. Tails this long reach about 40 of those beyond the data.
_TAIL_UNIT, _TAIL_LENGTH = 0.5, 1.7
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Nodes:
    """Arrays are by chunk, then node. Each row of an error mixture has consecutive chunks."""

    row: np.ndarray  # (chunk,)
    places: np.ndarray  # (chunk, node, p): the true covariates
    log_step: np.ndarray  # (chunk, node): the quadrature's weight, times the row's
    parity: np.ndarray  # (chunk, node): 1 and -1 by turns, or 0 if there is nothing to integrate
    edge: np.ndarray  # (chunk, node): 1 at the ends of a grid, which could be too short


class CovariateErrors:
    """What the measured covariates of some rows say of the true ones, and of the errors of y."""

    def __init__(self, rows: Table) -> None:
        p = rows.p
        errors, self.values = rows.error_sd[:, :p], np.nan_to_num(rows.values[:, :p])
        seen, scale = rows.detected[:, :p] & (errors > 0), np.where(errors > 0, errors, 1.0)
        pairs = outer(seen)
        corr = np.where(pairs, standardised(rows.cov[:, :p, :p]), np.eye(p))
        chol = np.linalg.cholesky(corr)
        # This takes the covariates' errors to independent standard normals.
        self.whitening = np.linalg.inv(chol) * pairs / scale[:, None]
        pivots = np.diagonal(chol, axis1=1, axis2=2) * scale * np.sqrt(2 * np.pi)
        self.constant = -(np.log(pivots) * seen).sum(axis=1)
        # The regression of y's errors on those.
        self.loading = rows.cov[:, p:, :p] @ self.whitening.swapaxes(1, 2)
        self.limit = rows.limits[:, :p] * (errors > 0) / scale
        alone = rows.responses_alone()
        # The responses, with what is left of their errors once those of x are known.
        self.responses = replace(alone, cov=alone.cov - self.loading @ self.loading.swapaxes(1, 2))

    def at(self, row: np.ndarray, places: Array) -> tuple[Array, Array]:
        """Give the covariates' log likelihood at (..., chunk, node, p), and y's mean error."""
        deviation = self.values[row, None] - places
        white = (self.whitening[row, None] * deviation[..., None, :]).sum(axis=-1)
        logp = self.constant[row, None] - (white * white).sum(axis=-1) / 2
        if self.limit.any():
            limit = self.limit[row, None]
            logp = logp + ((limit != 0) * log_normal_cdf(limit * deviation)).sum(axis=-1)
        return logp, (self.loading[row, None] * white[..., None, :]).sum(axis=-1)


@dataclass(frozen=True)
class Resolution:
    """How finely to integrate, in the units of the fit."""

    covariate: int | None  # None if all are exact
    ends: tuple[float, float]  # of the part of the grids that is even
    spread: float  # the covariate's
    # (place, response): the curve's rough gradients, at places evenly between the ends.
    gradients: list[list[float]]
    scatter: list[float]  # by response, the least that it is likely to be
    refine: float


NO_GRID = Resolution(None, (0.0, 0.0), 1.0, [], [], 1)


def _ranges(rows: Table, resolution: Resolution, j: int) -> tuple[np.ndarray, np.ndarray]:
    """Find between which true values of covariate j each row's measurement leaves it."""
    x, side = rows.values[:, j], rows.limits[:, j]
    reach = _SIGMAS * resolution.refine**0.5 * rows.error_sd[:, j]
    start = np.where(rows.missing[:, j] | (side > 0), -np.inf, x - reach)
    return start, np.where(rows.missing[:, j] | (side < 0), np.inf, x + reach)


def _steps(
    rows: Table, resolution: Resolution, j: int, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Choose each row's step from the widths that the population, x and each y allow."""
    error, given = rows.error_sd[:, j], CovariateErrors(rows)
    places = np.linspace(*resolution.ends, len(resolution.gradients))
    middle, quarter = (start + end) / 2, (end - start) * np.where(rows.detected[:, j], 0.15, 0.5)
    x_error = np.where(error > 0, error, np.inf)
    precision = (_FINEST_POPULATION * resolution.spread) ** -2 + x_error**-2
    for r, gradients in enumerate(np.transpose(resolution.gradients)):
        near = [np.interp(middle + k * quarter, places, gradients) for k in (-1, 0, 1)]
        gradient = np.max(near, axis=0) + abs(given.loading[:, r, j] * given.whitening[:, j, j])
        variance = given.responses.cov[:, r, r] + resolution.scatter[r] ** 2
        least = 0.04 * gradient * np.minimum(x_error, resolution.spread)
        seen = ~rows.missing[:, rows.p + r]
        precision += seen * gradient**2 / np.maximum(variance, least**2 + 1e-300)
    step = np.maximum(_STEP_IN_WIDTHS / np.sqrt(precision), (end - start) / _MOST_NODES)
    return step / resolution.refine


def _stretch(
    u: np.ndarray, below: np.ndarray, above: np.ndarray, resolution: Resolution
) -> tuple[np.ndarray, np.ndarray]:
    """Give how far places on an even grid move into the tails, and the rate at which that grows.

    Beyond the resolution's ends the steps grow geometrically, so that a few nodes hold all of a
    population that reaches far past the data.
    """
    (low, high), unit = resolution.ends, _TAIL_UNIT * resolution.spread
    down, up = (np.exp((1 + d / unit).clip(max=50)) for d in (low - u, u - high))
    return unit * (above * up - below * down), above * up + below * down


def _unstretched(
    x: np.ndarray, below: np.ndarray, above: np.ndarray, resolution: Resolution
) -> np.ndarray:
    """Find the places that `_stretch` takes to x, by Newton's method. They stop past the tails."""
    ends = np.add(resolution.ends, 2 * _TAIL_LENGTH * resolution.spread * np.array([-1, 1]))
    u = x.clip(*ends)
    for _ in range(20):
        moved, rate = _stretch(u, below, above, resolution)
        u = (u - (u + moved - x) / (1 + rate)).clip(*ends)
    return u


def lay_nodes(
    mixture: ErrorMixture,
    resolution: Resolution,
    phase: float = 0.0,
    finer: np.ndarray | None = None,
) -> Nodes:
    """Give each row a grid of its own.

    ``phase`` shifts every grid by that share of its step, and ``finer`` divides each point's step.
    """
    rows, j = mixture.rows, resolution.covariate
    x = np.nan_to_num(rows.values[:, None, : rows.p])
    if j is None:
        zero = np.zeros((rows.n, 1))
        return Nodes(np.arange(rows.n), x, mixture.log_weight[:, None], zero, zero)
    (start, end), (low, high) = _ranges(rows, resolution, j), resolution.ends
    exact = rows.detected[:, j] & (rows.error_sd[:, j] == 0)
    below, above, tail = start < low, end > high, _TAIL_LENGTH * resolution.spread
    step = _steps(rows, resolution, j, start.clip(low, high), end.clip(low, high))
    step = step if finer is None else step / finer[mixture.point]
    # At an exact limit, or wall, the nodes crowd together so that the integrand fades smoothly.
    u = _unstretched(x[:, 0, j], below, above, resolution)
    wall = rows.limits[:, j] * (rows.error_sd[:, j] == 0) * (low - tail < u) * (u < high + tail)
    start = np.where(wall < 0, u, start.clip(low - tail, high))
    end = np.where(wall > 0, u, end.clip(low, high + tail))
    count = np.where(exact, 1, np.ceil((end - start) / step) + 1 + _EDGE_NODES * abs(wall))
    check_nodes(int(count.sum()), rows.p + rows.m)
    chunks = np.ceil(count / CHUNK).astype(int)
    row = np.repeat(np.arange(rows.n), chunks)
    within_row = np.arange(len(row)) - (chunks.cumsum() - chunks)[row]
    index = CHUNK * within_row[:, None] + np.arange(CHUNK)
    start, end, step, wall, exact, below, above, last = (
        a[row, None] for a in (start, end, step, wall, exact, below, above, CHUNK * chunks - 1)
    )
    # Grids that lined up would let a component of the population collapse onto one node.
    offset = index + ((row * _GOLDEN + phase) % 1)[:, None] - 0.5
    inward = (offset - _EDGE_NODES) / 1.5
    from_wall = u[row, None] - wall * step * 1.5 * np.logaddexp(0, inward)
    even = np.where(wall, from_wall, (start + end) / 2 + step * (offset - last / 2))
    moved, rate = _stretch(even, below, above, resolution)
    log_step = np.log(step * (1 + rate)) + abs(wall) * special.log_expit(inward)
    log_step = np.where(exact, NEVER * (index > 0), log_step) + mixture.log_weight[row, None]
    places = np.repeat(x[row], CHUNK, axis=1)
    places[..., j] = np.where(exact, places[..., j], even + moved)
    parity, edge = 1.0 - 2 * (index % 2), 1.0 * ((index == 0) & (wall == 0) | (index == last))
    return Nodes(row, places, log_step, ~exact * parity, ~exact * edge)
