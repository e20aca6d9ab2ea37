"""Each point's likelihood as a function of its true covariates xi, for the Dirichlet process.

A covariate is *precise* if it is detected with an error variance of at most ``points.large_error``.
Each entry of the reference x0 is the measured covariate if that is precise, and zero (the data's
centre) if not. The choice of x0 changes L only by a factor that is free of xi.

With measurements (x, y) and slopes B, the d residuals are

    r = (x - x0, y - the mean response at x0)

With the true responses integrated out, r is normal with a covariance V and the mean D (xi - x0).
D stacks I above B, but with B's column j set to zero if covariate j is precise. That is because
x0[j] - xi[j] is then a measurement error, whose effect on y is counted in V. Up to a constant,

    log L(xi) = h' t - t' J t / 2,    t = xi - x0,    h = D' V^-1 r,    J = D' V^-1 D

A new cluster needs the mean of L over the base distribution N(m, P^-1). With g = h + P (m - x0),

    2 log mean L = log |P| - (m - x0)' P (m - x0) + g' (P + J)^-1 g - log |P + J|

The work is done in a ``Joint``, which holds a vector ``residual`` and the lower triangle of its
covariance ``cov``. ``fill_about_origin`` puts r and V in the first d rows. It also zeroes the
residuals of the next p rows. Here a row is that of a matrix. Let a later row have the covariance c'
with r, and a residual and a variance of zero. Then ``condition`` leaves in that row

    residual = -c' V^-1 r,    variance = -c' V^-1 c.

It skips missing measurements. ``eliminate`` is one step of that Gaussian elimination.

The constant that log L omits is log L(x0). It is omitted from mean L too, so it cancels when a
point chooses between the existing clusters and a new one.
"""

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import repeat, where
from pymc_lrgs.jit.linalg import clear, invert, stack_matrix
from pymc_lrgs.jit.pointers import LaneMatrix, Matrix, Writes, flat, lane_array
from pymc_lrgs.jit.records import Reads, Record
from pymc_lrgs.jit.special import log
from pymc_lrgs.mcmc.density.gaussian import (
    condition,
    eliminate,
    fill_about_origin,
    is_precise_covariate,
    set_scatter_by_lane,
    stack_joint,
)
from pymc_lrgs.mcmc.records.points import Points, triangle_field
from pymc_lrgs.mcmc.records.state import State
from pymc_lrgs.parts.populations.kernels.parent_normal import ParentNormal


class CovariateLikelihoods(Record):
    """Every point's x0, h, J and log mean L, and the base distribution N(m, P^-1)."""

    # A lane for each point. Its fields: p of x0, p of h, the lower triangle of J, and log mean L.
    blocks: LaneMatrix
    base: Reads[ParentNormal]
    base_precision: Matrix  # P


def new_covariate_likelihoods(points: Points, base: ParentNormal) -> CovariateLikelihoods:
    p = points.p
    n_fields = 2 * p + p * (p + 1) // 2 + 1
    return CovariateLikelihoods(
        blocks=lane_array(points.n_blocks, n_fields), base=base, base_precision=np.zeros((p, p))
    )


@inline
def information_field(p: int, i: int, j: int) -> int:
    """Return the field of J[i, j]."""
    return triangle_field(2 * p, i, j)


@inline
def log_mean_field(p: int) -> int:
    """Return the field of log mean L, which follows the last of J."""
    return triangle_field(2 * p, p, 0)


@kernel
def set_covariate_likelihoods(likelihoods: Writes[CovariateLikelihoods], state: State) -> None:
    """Fill in each point's fields, given its scatter component."""
    points = state.points
    line = state.line
    base = likelihoods.base
    p = points.p
    d = points.d
    joint = stack_joint(d)
    zero_cov = stack_matrix(p, p)
    clear(flat(zero_cov))
    base_precision = likelihoods.base_precision
    base_log_det = invert(base.cov, base_precision, p)

    for b in range(points.n_blocks):
        block = points.blocks[b]
        out = likelihoods.blocks[b]

        # r and V are those of a component of no width at x0.
        for j in range(p):
            out[j] = where(is_precise_covariate(points, block, j), block[j], 0.0)
            joint.origin[j] = out[j]
        set_scatter_by_lane(joint, line, state.allocations.of_point[b])
        fill_about_origin(joint, points, line, block, zero_cov)

        # With D' as p further rows, conditioning leaves -J and -h in those rows.
        for j in range(p):
            for k in range(p):
                joint.cov[d + j, k] = 1.0 if j == k else 0.0
                joint.cov[d + j, d + k] = 0.0
            for r in range(points.m):
                slope = line.coefficients[r, 1 + j]
                joint.cov[d + j, p + r] = where(joint.is_precise[j], 0.0, repeat(slope))
        condition(joint, points, block, d + p)

        # Store h and J, and put g and P + J in the first p rows of the joint.
        log_mean = repeat(-0.5 * base_log_det)
        for j in range(p):
            out[p + j] = -joint.residual[d + j]
            base_gradient = repeat(0.0)
            for k in range(p):
                base_gradient += base_precision[j, k] * (base.mean[k] - out[k])
            log_mean -= 0.5 * base_gradient * (base.mean[j] - out[j])
            joint.residual[j] = out[p + j] + base_gradient
            for k in range(j + 1):
                out[information_field(p, j, k)] = -joint.cov[d + j, d + k]
                joint.cov[j, k] = base_precision[j, k] - joint.cov[d + j, d + k]

        # Gaussian elimination gives g' (P + J)^-1 g and log |P + J|, a term at a time.
        for j in range(p):
            pivot = joint.cov[j, j]
            gradient = joint.residual[j]
            log_mean += 0.5 * (gradient * gradient / pivot - log(pivot))
            eliminate(joint, j, p, 1.0 / pivot, gradient)
        out[log_mean_field(p)] = log_mean
