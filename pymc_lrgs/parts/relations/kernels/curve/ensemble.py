"""Nodes for a curve in several uncertain covariates, where a regular grid would need too many.

This is the method of Neal (2011), "MCMC using ensembles of states". Let g(x) be the joint density
of a point's true covariates x and its measurements, given the parameters. The point gets K nodes,
in ENSEMBLE_BLOCKS blocks of eight. One node, chosen at random, is x. The rest are drawn from a
fixed distribution q, which for each point is an equal mixture of two normals. Summed over that
choice, the nodes have the density

    q(x_1) ... q(x_K) (1 / K) sum over k of g(x_k) / q(x_k).

The factors before the sum do not depend on the parameters. So given the nodes, the point's
likelihood is a quadrature with the weights h_k = 1 / q(x_k), and x is node k with a probability
proportional to h_k g(x_k). The sweep therefore treats the nodes as it would a grid, and is exact
for any K. Given x, the other nodes' full conditional is q, from which each sweep draws them anew.
The sum does not depend on the nodes' order, so x is always put first.

All is in standard units. The chain's ``points`` hold the present x. A limit's *side* is 1 for an
upper limit and -1 for a lower limit.
"""

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, repeat, where, with_lane
from pymc_lrgs.jit.linalg import stack_lane_vector
from pymc_lrgs.jit.pointers import LaneVector, Matrices, Matrix, Vector, Writes
from pymc_lrgs.jit.random import Stream, normal_lanes, uniform_lanes
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.jit.special import log_normal_cdf
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.points import Points, entry
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.relations.forms.covariate_errors import CovariateErrors
from pymc_lrgs.parts.relations.kernels.curve.grid import ENSEMBLE_BLOCKS, Grid, set_higher_powers
from pymc_lrgs.parts.relations.kernels.curve.proposal import Normals, Proposal, log_proposal

# Stands for 1 / error at a limit that has no error. Phi is then a step of width 1e-12, far below
# any real error. Infinity would make log Phi infinite or NaN.
_EXACT_LIMIT_SHARPNESS = 1e12


class MeasuredCovariates(Record):
    """What each row's measured covariates say of the true covariates x.

    w = whitening (values - x) is standard normal. Only detections that have an error enter w.
    """

    values: Matrix  # (row, p): the measurements, or their limits
    whitening: Matrices  # (row, p, p): the inverse of the errors' lower Cholesky factor
    log_constant: Vector  # (row,): log(the row's weight times its normal's normalising constant)
    loading: Matrices  # (row, m, p): G, such that the responses' mean error is G w
    limit: Matrix  # (row, p): side / (the error's sd) for a limit, and otherwise 0


def _measured_covariates(problem: Problem) -> MeasuredCovariates:
    """Convert the rows' `CovariateErrors` from fit units to standard units."""
    rows = problem.likelihood.rows
    scaling = problem.scaling
    p = rows.table.p
    errors = CovariateErrors(rows.table)
    exact_side = np.where(rows.table.error_sd[:, :p] == 0, rows.table.limits[:, :p], 0)
    limit = errors.side_over_error * scaling.x_scale + _EXACT_LIMIT_SHARPNESS * exact_side
    return MeasuredCovariates(
        values=np.ascontiguousarray(scaling.standard_x(errors.values)),
        whitening=np.ascontiguousarray(errors.whitening * scaling.x_scale),
        log_constant=np.ascontiguousarray(errors.constant + rows.log_weight),
        loading=np.ascontiguousarray(errors.loading / scaling.y_scale[:, None]),
        limit=np.ascontiguousarray(limit),
    )


@inline
def _set_nodes(
    grid: Writes[Grid], measured: MeasuredCovariates, b: int, x: LaneVector, p: int
) -> Lanes:
    """Put the nodes of block b at x, and return log p(measured x | x) for the block's row.

    That is log_constant - w'w / 2, plus log Phi(side (limit - x) / error) for each limit. This also
    sets the block's basis functions, and its responses' mean errors G w.
    """
    row = grid.row[b]
    m = len(measured.loading[row])
    log_likelihood = repeat(measured.log_constant[row])
    for r in range(m):
        grid.mean_error[b, r] = repeat(0.0)
    for j in range(p):
        grid.basis[b, j] = x[j]
        whitened = repeat(0.0)  # w_j
        for k in range(j + 1):
            whitened += measured.whitening[row, j, k] * (measured.values[row, k] - x[k])
        log_likelihood -= 0.5 * whitened * whitened
        for r in range(m):
            grid.mean_error[b, r] += measured.loading[row, r, j] * whitened
        if measured.limit[row, j]:
            margin = measured.limit[row, j] * (measured.values[row, j] - x[j])
            log_likelihood += log_normal_cdf(margin)
    set_higher_powers(grid, b)
    return log_likelihood


@kernel
def redraw_nodes(
    rng: Writes[Stream],
    grid: Writes[Grid],
    points: Points,
    normals: Normals,
    measured: MeasuredCovariates,
) -> None:
    """Make each point's first node its true covariates, from ``points``, and draw the rest from q.

    Each node gets the log weight log p(measured x | x_k) - log q(x_k). Point i's q is made of the
    ``normals`` 2 i and 2 i + 1. Each of its rows has ENSEMBLE_BLOCKS consecutive blocks of the
    grid, and all its rows get the same nodes.
    """
    p = points.p
    noise = stack_lane_vector(p)
    x = stack_lane_vector(p)
    for i in range(points.n):
        for block in range(ENSEMBLE_BLOCKS):
            # Each lane chooses one of the two normals, and takes mean + chol @ noise.
            is_second = uniform_lanes(rng) < 0.5
            for j in range(p):
                noise[j] = normal_lanes(rng)
                from_first = repeat(normals.mean[2 * i, j])
                from_second = repeat(normals.mean[2 * i + 1, j])
                for k in range(j + 1):
                    from_first += normals.chol[2 * i, j, k] * noise[k]
                    from_second += normals.chol[2 * i + 1, j, k] * noise[k]
                x[j] = where(is_second, from_second, from_first)
                if block == 0:
                    x[j] = with_lane(x[j], 0, entry(points.blocks, i, j))
            log_q = log_proposal(normals, i, x, p)
            for b in range(grid.first_block[i] + block, grid.first_block[i + 1], ENSEMBLE_BLOCKS):
                grid.log_node_weight[b] = _set_nodes(grid, measured, b, x, p) - log_q


class TrueCovariates(Record):
    values: Matrix  # (n, p)


@kernel
def record_covariates(x_true: Writes[TrueCovariates], points: Points) -> None:
    """Copy the true covariates out of their blocks."""
    for i in range(points.n):
        for j in range(points.p):
            x_true.values[i, j] = entry(points.blocks, i, j)


class Ensemble:
    """The updates of the nodes. With an ensemble, ``x_true`` is a variable of the model.

    ``redraw`` draws the nodes given x. ``record`` copies x into ``x_true``, where a draw is read.
    """

    def __init__(self, state: ChainState, grid: Grid) -> None:
        points = state.points
        self._points = points
        self.proposal = Proposal(state.regression)
        self.x_true = TrueCovariates(values=np.zeros((points.n, points.p)))
        self.redraw: Action = redraw_nodes.bind(
            state.rng, grid, points, self.proposal.normals, _measured_covariates(state.regression)
        )
        self.record: Action = record_covariates.bind(self.x_true, points)

    def load(self) -> None:
        """Set the chain's x from ``x_true``, and draw the nodes given that x.

        A covariate with no error takes its measured value, whatever ``x_true`` holds.
        """
        p = self._points.p
        x = np.where(self.proposal.is_uncertain, self.x_true.values, self.proposal.measured[:, :p])
        # From (point, p) to the chain's (block, p, lane).
        n_padding = -len(x) % WIDTH
        blocks = np.pad(x, ((0, n_padding), (0, 0))).reshape(-1, WIDTH, p)
        self._points.blocks[: len(blocks), :p] = blocks.swapaxes(1, 2)
        self.redraw()
