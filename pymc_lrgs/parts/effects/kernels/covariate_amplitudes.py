"""The moves of Omega, the covariance of the true covariates' amplitudes along one matrix.

The matrix's k modes V add V' A to the q covariates' means. The rows of A are independent
N(0, Omega), and `amplitudes` draws them. As for a fitted size (`shared_sizes`), two kinds of move
are interweaved (Yu and Meng 2011):

1. Centred: given A, Omega has a conjugate draw.
2. Non-centred: for each covariate j, column j of A is multiplied by s, and so are Omega's row and
   column j. That holds the whitened amplitudes fixed, and its Jacobian in Omega is s^(q + 1). So

       log target of log s = log p(Omega(s)) + (q + 1) log s + g t - c t^2 / 2,      t = s - 1,

   where g and c are the likelihood's gradient and curvature along that column.
"""

import math

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH, lane, repeat, with_lane
from pymc_lrgs.jit.linalg import clear, invert, stack_matrix
from pymc_lrgs.jit.pointers import LaneMatrix, Matrix, Writes, flat
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Fixed, Record
from pymc_lrgs.mcmc.moves.covariance import (
    SMALLEST_VARIANCE,
    CovariancePrior,
    draw_covariance,
    log_covariance_prior,
)
from pymc_lrgs.mcmc.moves.slices import LogDensity, slice_sample
from pymc_lrgs.mcmc.records.points import entry
from pymc_lrgs.parts.effects.kernels.amplitudes import (
    Amplitudes,
    Directions,
    likelihood_derivatives,
    set_shifts,
    step_with_weights,
)
from pymc_lrgs.parts.effects.kernels.point_fields import PointBlocks

# The first width of the slice's bracket, in log s. It affects only the speed.
_BRACKET = 2.0


class CovarianceMove(Record):
    """One matrix's Omega, and what the non-centred target needs, as of the start of a move."""

    n_following: Fixed  # q
    cov: Matrix  # Omega
    precision: Matrix  # its inverse, which the amplitudes' prior reads
    prior: CovariancePrior
    first: int  # where A begins among the amplitudes, row by row
    n_modes: int  # k
    scaling: Directions  # one direction: column j of A, and 0 for the other amplitudes
    column: int  # j
    factor: float  # s, at the last evaluation
    gradient: float  # g
    curvature: float  # c


@kernel
def scale_logp(move: Writes[CovarianceMove], log_factor: float) -> float:
    """Note s, and return the log target."""
    q = move.n_following
    scaled = stack_matrix(q, q)
    move.factor = math.exp(log_factor)
    for i in range(q):
        for j in range(q):
            scaled[i, j] = move.cov[i, j]
    for i in range(q):
        scaled[i, move.column] *= move.factor
        scaled[move.column, i] *= move.factor
    if scaled[move.column, move.column] < SMALLEST_VARIANCE:
        return -math.inf
    log_det = invert(scaled, scaled, q)
    log_prior = log_covariance_prior(move.prior, scaled, log_det, q) + (q + 1) * log_factor
    t = move.factor - 1.0
    return log_prior + t * (move.gradient - 0.5 * move.curvature * t)


@kernel
def move_covariance(
    rng: Writes[Stream], shared: Writes[Amplitudes], move: Writes[CovarianceMove], logp: LogDensity
) -> None:
    """Make both moves. ``logp`` is `scale_logp`, whose last call leaves the accepted s noted."""
    q = move.n_following
    squares = stack_matrix(q, q)
    clear(flat(squares))
    for k in range(move.n_modes):
        row = move.first + k * q
        for i in range(q):
            for j in range(i + 1):
                squares[i, j] += shared.values[row + i] * shared.values[row + j]
    draw_covariance(rng, move.cov, move.prior, squares, float(move.n_modes), q)

    direction = move.scaling.amplitudes[0]
    shifts = move.scaling.shifts[0]
    for j in range(q):
        clear(direction)
        for k in range(move.n_modes):
            direction[move.first + k * q + j] = shared.values[move.first + k * q + j]
        set_shifts(shifts, shared, direction)
        move.column = j
        move.gradient, move.curvature = likelihood_derivatives(shared, shifts)
        slice_sample(rng, logp, 0.0, _BRACKET)
        step_with_weights(shared, direction, shifts, move.factor - 1.0)
        for i in range(q):
            move.cov[i, j] *= move.factor
            move.cov[j, i] *= move.factor
    invert(move.cov, move.precision, q)


class Origins(Record):
    """What the modes add to the means of the true covariates."""

    added: LaneMatrix  # (block, p), in the table's order
    origin_field: int


@kernel
def add_origins(points: Writes[PointBlocks], origins: Origins) -> None:
    """Add that to some copy of the points, whose fields of effects have just been cleared."""
    for b in range(points.ends[len(points.ends) - 1]):
        block = points.blocks[b]
        for j in range(len(origins.added[0])):
            added = repeat(0.0)
            for i in range(WIDTH):
                point = int(lane(block[points.index_field], i))
                if point >= 0:  # padding has the index -1
                    added = with_lane(added, i, entry(origins.added, point, j))
            block[origins.origin_field + j] += added
