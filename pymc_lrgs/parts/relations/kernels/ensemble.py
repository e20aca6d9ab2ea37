"""Nodes for a curve in several uncertain covariates, where no grid would do.

One of each point's nodes is its true covariates, and the rest are drawn anew in each sweep from a
fixed proposal. Each is weighted by one over the proposal's density. The sweep then treats them as
it would a grid, and that is exact for any number of them (Neal 2011).

The proposal is an equal mixture of two normals. One knows only the measured covariates, and is
wide. The other also knows the responses, through the curve's gradient as tuning last saw it.
"""

from collections.abc import Callable

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, repeat, where, with_lane
from pymc_lrgs.jit.linalg import stack_lane_vector
from pymc_lrgs.jit.pointers import LaneVector, Matrices, Matrix, Vector, Writes
from pymc_lrgs.jit.random import Stream, normal_lanes, uniform_lanes
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.jit.special import log_add, log_normal_cdf
from pymc_lrgs.matrices import outer
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.points import Points, entry
from pymc_lrgs.parts.relations.forms.nodes import CovariateErrors
from pymc_lrgs.parts.relations.kernels.quadrature import Grid, raise_terms

BLOCKS_PER_ROW = 2
_WIDE, _POPULATION_WIDTH = 1.25, 1.5  # the proposal's widths, over those that are expected
_WALL = 1e12  # one over the error of a limit that has none


class Proposal(Record):
    """Point i has the normals 2 i and 2 i + 1. An exact covariate has zeros in both matrices."""

    mean: Matrix
    chol: Matrices
    whitening: Matrices  # the inverse of ``chol``
    log_peak: Vector


class Measured(Record):
    """Each row's `CovariateErrors`, in standard units."""

    values: Matrix
    whitening: Matrices
    constant: Vector
    loading: Matrices
    limit: Matrix


@inline
def _log_normal(own: Proposal, c: int, x: LaneVector, p: int) -> Lanes:
    logp = repeat(own.log_peak[c])
    for j in range(p):
        white = repeat(0.0)
        for k in range(j + 1):
            white += own.whitening[c, j, k] * (x[k] - own.mean[c, k])
        logp -= 0.5 * white * white
    return logp


@inline
def _place(grid: Writes[Grid], rows: Measured, b: int, x: LaneVector, p: int) -> Lanes:
    """Put block b at these covariates, and return their measurements' log likelihood."""
    row = grid.row[b]
    logp, m = repeat(rows.constant[row]), len(rows.loading[row])
    for r in range(m):
        grid.expected_error[b, r] = repeat(0.0)
    for j in range(p):
        grid.terms[b, j], white = x[j], repeat(0.0)
        for k in range(j + 1):
            white += rows.whitening[row, j, k] * (rows.values[row, k] - x[k])
        logp -= 0.5 * white * white
        for r in range(m):
            grid.expected_error[b, r] += rows.loading[row, r, j] * white
        if rows.limit[row, j]:
            logp += log_normal_cdf(rows.limit[row, j] * (rows.values[row, j] - x[j]))
    raise_terms(grid, b)
    return logp


@kernel
def redraw_nodes(
    rng: Writes[Stream], grid: Writes[Grid], points: Points, own: Proposal, rows: Measured
) -> None:
    """``points`` hold the true covariates. All of a point's rows get the same nodes."""
    p = points.p
    noise, x = stack_lane_vector(p), stack_lane_vector(p)
    for i in range(points.n):
        for block in range(BLOCKS_PER_ROW):
            is_second = uniform_lanes(rng) < 0.5
            for j in range(p):
                noise[j] = normal_lanes(rng)
                first, second = repeat(own.mean[2 * i, j]), repeat(own.mean[2 * i + 1, j])
                for k in range(j + 1):
                    first += own.chol[2 * i, j, k] * noise[k]
                    second += own.chol[2 * i + 1, j, k] * noise[k]
                x[j] = where(is_second, second, first)
                if block == 0:
                    x[j] = with_lane(x[j], 0, entry(points.blocks, i, j))
            proposed = log_add(_log_normal(own, 2 * i, x, p), _log_normal(own, 2 * i + 1, x, p))
            for b in range(grid.first[i] + block, grid.first[i + 1], BLOCKS_PER_ROW):
                grid.log_step[b] = _place(grid, rows, b, x, p) - proposed


class TrueCovariates(Record):
    values: Matrix


@kernel
def record_covariates(own: Writes[TrueCovariates], points: Points) -> None:
    for i in range(points.n):
        for j in range(points.p):
            own.values[i, j] = entry(points.blocks, i, j)


def _measured(problem: Problem) -> Measured:
    mixture, scaling = problem.likelihood.rows, problem.scaling
    given, p = CovariateErrors(mixture.table), problem.spec.table.p
    walls = mixture.table.limits[:, :p] * (mixture.table.error_sd[:, :p] == 0)
    parts = {
        "values": scaling.standard_x(given.values),
        "whitening": given.whitening * scaling.x_scale,
        "constant": given.constant + mixture.log_weight,
        "loading": given.loading / scaling.y_scale[:, None],
        "limit": given.limit * scaling.x_scale + _WALL * walls,
    }
    return Measured(**{name: np.ascontiguousarray(part) for name, part in parts.items()})


class Ensemble:
    def __init__(self, problem: Problem, rng: Stream, grid: Grid, points: Points) -> None:
        spec, scaling, (n, p) = problem.spec, problem.scaling, (points.n, points.p)
        self._spec, self._points = spec, points
        self._values = np.nan_to_num(scaling.standard(spec.table.values))
        self._errors = spec.table.cov / outer(scaling.scale)
        self._free = ~spec.exact[:, :p]
        self._proposal = Proposal(
            mean=np.zeros((2 * n, p)),
            chol=np.zeros((2 * n, p, p)),
            whitening=np.zeros((2 * n, p, p)),
            log_peak=np.zeros(2 * n),
        )
        self._of_covariates = self._given_covariates()
        for c in range(2):
            self._set(c, *self._of_covariates, _WIDE ** (1 - c))
        self.true = TrueCovariates(values=np.zeros((n, p)))
        self.redraw: Action = redraw_nodes.bind(
            rng, grid, points, self._proposal, _measured(problem)
        )
        self.record: Action = record_covariates.bind(self.true, points)

    def _given_covariates(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the (n, p) mean and its precision, from the measurements and a wide population."""
        spec, p = self._spec, self._points.p
        seen, side = spec.table.detected[:, :p] & self._free, spec.table.limits[:, :p]
        values, identity = self._values[:, :p], np.eye(p)
        precision = np.linalg.inv(np.where(outer(seen), self._errors[:, :p, :p], identity))
        precision *= outer(seen)
        # A value beyond a limit lies near that limit, or else among the population.
        centre = np.where(side != 0, -side * np.maximum(0.5 - side * values, 0.0), 0.0)
        weight = _POPULATION_WIDTH**-2 * (self._free & ~(seen & self._is_precise(precision)))
        pull = (precision @ values[..., None])[..., 0] + weight * centre
        precision += identity * (weight + ~self._free)[:, None]
        mean = np.linalg.solve(precision, pull[..., None])[..., 0]
        return np.where(self._free, mean, values), precision

    @staticmethod
    def _is_precise(precision: np.ndarray) -> np.ndarray:
        """Such a measurement may lie far out in a tail, and needs no help from the population."""
        return np.diagonal(precision, axis1=1, axis2=2) > 10.0

    def _set(self, c: int, mean: np.ndarray, precision: np.ndarray, width: float) -> None:
        own, pairs = self._proposal, outer(self._free)
        chol = width * np.linalg.cholesky(np.linalg.inv(precision))
        own.mean[c::2], own.chol[c::2] = mean, chol * pairs
        own.whitening[c::2] = np.linalg.inv(chol) * pairs
        own.log_peak[c::2] = -(np.log(np.diagonal(chol, axis1=1, axis2=2)) * self._free).sum(axis=1)

    def retune(self, mean_at: Callable[[np.ndarray], np.ndarray], scatter: np.ndarray) -> None:
        """Fit the second normal, by Gauss-Newton steps. ``mean_at`` takes (n, p) to (n, m)."""
        (start, prior), p = self._of_covariates, self._points.p
        variance = np.diagonal(self._errors, axis1=1, axis2=2)[:, p:] + np.diag(scatter)
        weight = self._spec.table.detected[:, p:] / (2 * variance).clip(1e-12)
        x, steps = start, 1e-4 * np.eye(p)
        for _ in range(3):
            mean = mean_at(x)
            gradient = np.stack([mean_at(x + step) - mean for step in steps], 1) / 1e-4
            gradient = np.nan_to_num(gradient).clip(-1e3, 1e3) * self._free[..., None]
            misfit = (
                np.nan_to_num(self._values[:, p:] - mean)[:, None] + (x - start)[:, None] @ gradient
            )
            weighted = gradient * weight[:, None]
            precision = prior + weighted @ gradient.swapaxes(1, 2)
            x = start + np.linalg.solve(precision, weighted @ misfit.swapaxes(1, 2))[..., 0]
        self._set(1, x, precision, 1.0)

    def load(self) -> None:
        """Take the true covariates from ``true``. An exact one has just its measured value."""
        x = np.where(self._free, self.true.values, self._values[:, : self._points.p])
        padded = np.pad(x, ((0, -len(x) % WIDTH), (0, 0))).reshape(-1, WIDTH, x.shape[1])
        self._points.blocks[: len(padded), : x.shape[1]] = padded.swapaxes(1, 2)
        self.redraw()
