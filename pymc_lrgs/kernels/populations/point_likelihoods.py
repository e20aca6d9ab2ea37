"""What each point says of its true covariates, with its true responses integrated out.

As a function of them, its log likelihood is h.t - t.J.t / 2, where t is their distance from an
anchor. The Dirichlet process needs nothing more of a point.
"""

from ...simd.jit import inline, kernel
from ...simd.lanes import floor, repeat
from ...simd.linalg import clear, invert, stack_matrix
from ...simd.pointers import LaneMatrix, Matrix, Vector, Writes, flat
from ...simd.records import Record
from ...simd.special import log
from ..density.gaussian import condition, eliminate, fill_about_origin, stack_joint, trust
from ..records.allocations import Allocations
from ..records.line import Line
from ..records.points import Points, entry, triangle_row
from .normal import TopNormal


class PointLikelihoods(Record):
    # Rows: the anchor, h, the lower triangle of J, and the likelihood's log mean over the base.
    blocks: LaneMatrix
    base_precision: Matrix


@kernel
def weigh_points(
    likelihoods: Writes[PointLikelihoods],
    points: Points,
    allocations: Allocations,
    line: Line,
    base: TopNormal,
) -> None:
    """Fill in each point's likelihood, given whether it is an outlier."""
    joint = stack_joint(points.d)
    p, d, system, residual = points.p, points.d, joint.cov, joint.residual
    precision, no_width = likelihoods.base_precision, stack_matrix(p, p)
    log_det = invert(base.cov, precision, p)
    clear(flat(no_width))
    for b in range(points.n_blocks):
        block, out = points.blocks[b], likelihoods.blocks[b]
        for j in range(p):
            joint.origin[j] = out[j] = trust(points, block, j) * block[j]
        label = allocations.of_point[b]
        outlier = (label - 2.0 * floor(0.5 * label)) * (line.n_kinds - 1)
        fill_about_origin(joint, points, line, block, no_width, outlier)
        # With the residuals' derivatives as extra rows, conditioning leaves -J and -h there.
        for j in range(p):
            for k in range(p):
                system[d + j, k] = 1.0 if j == k else 0.0
                system[d + j, d + k] = 0.0
            for r in range(points.m):
                system[d + j, p + r] = (1.0 - joint.trusted[j]) * line.coefficients[r, 1 + j]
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
            eliminate(system, residual, j, p, 1.0 / system[j, j], residual[j])
        out[triangle_row(2 * p, p, 0)] = log_marginal


@inline
def start_from_base(
    precision: Writes[Matrix],
    gradient: Writes[Vector],
    likelihoods: PointLikelihoods,
    base: TopNormal,
    location: Vector,
) -> None:
    """Set the precision and gradient at ``location`` of the base distribution's log density."""
    for j in range(base.p):
        gradient[j] = 0.0
        for k in range(base.p):
            precision[j, k] = likelihoods.base_precision[j, k]
            gradient[j] += precision[j, k] * (base.mean[k] - location[k])


@inline
def add_point(
    precision: Writes[Matrix],
    gradient: Writes[Vector],
    likelihoods: PointLikelihoods,
    point: int,
    location: Vector,
) -> None:
    """Add the precision and gradient at ``location`` of one point's log likelihood."""
    p = len(gradient)
    for j in range(p):
        gradient[j] += entry(likelihoods.blocks, point, p + j)
        for k in range(p):
            information = entry(likelihoods.blocks, point, triangle_row(2 * p, j, k))
            precision[j, k] += information
            gradient[j] += information * (entry(likelihoods.blocks, point, k) - location[k])
