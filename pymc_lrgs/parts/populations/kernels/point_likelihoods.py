"""What each point says of its true covariates, with its true responses integrated out.

As a function of them, its log likelihood is h.t - t.J.t / 2, where t is their distance from an
anchor. The Dirichlet process needs nothing more of a point.
"""

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import repeat
from pymc_lrgs.jit.linalg import clear, invert, stack_matrix
from pymc_lrgs.jit.pointers import LaneMatrix, Matrix, Writes, flat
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
from pymc_lrgs.mcmc.records.points import triangle_row
from pymc_lrgs.mcmc.records.state import State
from pymc_lrgs.parts.populations.kernels.normal import ParentNormal


class PointLikelihoods(Record):
    # Rows: the anchor, h, the lower triangle of J, and the likelihood's log mean over the base.
    blocks: LaneMatrix
    base: Reads[ParentNormal]
    base_precision: Matrix


@kernel
def weigh_points(likelihoods: Writes[PointLikelihoods], state: State) -> None:
    """Fill in each point's likelihood, given its scatter component."""
    points, line, base = state.points, state.line, likelihoods.base
    joint = stack_joint(points.d)
    p, d, system, residual = points.p, points.d, joint.cov, joint.residual
    precision, no_width = likelihoods.base_precision, stack_matrix(p, p)
    log_det = invert(base.cov, precision, p)
    clear(flat(no_width))
    for b in range(points.n_blocks):
        block, out = points.blocks[b], likelihoods.blocks[b]
        for j in range(p):
            joint.origin[j] = out[j] = is_precise_covariate(points, block, j) * block[j]
        set_scatter_by_lane(joint, line, state.allocations.of_point[b])
        fill_about_origin(joint, points, line, block, no_width)
        # With the residuals' derivatives as extra rows, conditioning leaves -J and -h there.
        for j in range(p):
            for k in range(p):
                system[d + j, k] = 1.0 if j == k else 0.0
                system[d + j, d + k] = 0.0
            for r in range(points.m):
                system[d + j, p + r] = (1.0 - joint.is_precise[j]) * line.coefficients[r, 1 + j]
        condition(joint, points, block, d + p)
        log_marginal = repeat(-0.5 * log_det)
        for j in range(p):
            out[p + j] = -residual[d + j]
            gradient = repeat(0.0)
            for k in range(p):
                gradient += precision[j, k] * (base.mean[k] - out[k])
            log_marginal -= 0.5 * gradient * (base.mean[j] - out[j])
            residual[j] = out[p + j] + gradient
            for k in range(j + 1):
                out[triangle_row(2 * p, j, k)] = -system[d + j, d + k]
                system[j, k] = precision[j, k] - system[d + j, d + k]
        for j in range(p):
            log_marginal += 0.5 * (residual[j] * residual[j] / system[j, j] - log(system[j, j]))
            eliminate(joint, j, p, 1.0 / system[j, j], residual[j])
        out[triangle_row(2 * p, p, 0)] = log_marginal
