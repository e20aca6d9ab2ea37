"""Draw each point's true values jointly, and keep their sufficient statistics.

Given its label, (true values, measurements) are jointly normal, so the first given the second are
normal too. Mantz (2016, sections 3.1.1 and 3.1.2) draws them one at a time.
"""

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import larger, sqrt, total, where
from pymc_lrgs.jit.linalg import clear, stack_lane_matrix, stack_lane_vector, stack_vector
from pymc_lrgs.jit.pointers import LaneMatrix, LaneVector, Matrices, Matrix, Writes, flat
from pymc_lrgs.jit.random import Stream, normal_lanes
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.density.gaussian import condition, eliminate, fill, stack_joint
from pymc_lrgs.mcmc.records.line import component_of, scatter_component_of
from pymc_lrgs.mcmc.records.points import Points
from pymc_lrgs.mcmc.records.state import State, count_labels

# A variance that conditioning has cut by this factor is rounding error: the value is exact.
_EXACT = 1e-14


class Moments(Record):
    """Sufficient statistics of the true values. Matrices hold only their lower triangles."""

    member_sum: Matrix  # by component: the covariates' deviations from its mean, summed
    member_outer: Matrices  # and their outer products
    line: Matrix  # summed products of (1, covariates + offset, residuals), over their multipliers


def new_moments(points: Points, capacity: int) -> Moments:
    p, size = points.p, points.d + 1
    sums = {"member_sum": np.zeros((capacity, p)), "member_outer": np.zeros((capacity, p, p))}
    return Moments(**sums, line=np.zeros((size, size)))


@inline
def _draw_block(
    rng: Writes[Stream], latent: Writes[LaneVector], state: State, block: LaneVector, label: int
) -> None:
    """Leave in ``latent`` the covariates less their mean, then the residuals.

    A scatter component's extra covariance counts as error, which keeps Sigma conjugate.
    """
    points, line, joint = state.points, state.line, stack_joint(state.points.d)
    fill(joint, state, block, label)
    p, d, system, residual = points.p, points.d, joint.cov, joint.residual
    inflate = joint.scatter_multiplier[0]
    for r in range(points.m):
        row = system[d + p + r]
        residual[d + p + r] = 0.0
        for j in range(p):
            row[j] = row[d + j] = 0.0
        for t in range(points.m):
            row[p + t] = row[d + p + t] = inflate * line.scatter[r, t]
    for j in range(d):
        latent[j] = _EXACT * system[d + j, d + j]
    condition(joint, points, block, 2 * d)
    for j in range(d, 2 * d):
        uncertain = system[j, j] > larger(latent[j - d], 0.0)
        deviation = sqrt(uncertain * system[j, j]) * normal_lanes(rng)
        latent[j - d] = deviation - residual[j]
        eliminate(joint, j, 2 * d, where(uncertain, 1.0 / system[j, j], 0.0), deviation)
    for j in range(p):
        latent[j] = (joint.reference_x[j] - joint.origin[j]) - latent[j]


@inline
def _add_label(moments: Writes[Moments], sums: LaneMatrix, state: State, label: int) -> None:
    """Add one label's ``sums``: the products of ``latent``, and in the last row its sum."""
    line, components, count = state.line, state.components, state.allocations.size[label]
    p, d, k = state.points.p, state.points.d, component_of(line, label)
    shift, first = stack_vector(d), stack_vector(d)
    # A component with no multiple of Sigma pins the line here, so its part must rule out the
    # conjugate draws of both, by a factor in the target.
    multiplier = line.scatter_multipliers[scatter_component_of(line, label)]
    weight = 1.0 / multiplier if multiplier > 0.0 else 0.0
    moments.line[0, 0] += weight * count
    for i in range(d):
        shift[i] = components.means[k, i] + line.offset[i] if i < p else 0.0
        first[i] = total(sums[d, i])
        moments.line[1 + i, 0] += weight * (first[i] + count * shift[i])
        if i < p:
            moments.member_sum[k, i] += first[i]
        for j in range(i + 1):
            second = total(sums[i, j])
            if i < p:
                moments.member_outer[k, i, j] += second
            second += shift[i] * first[j] + shift[j] * (first[i] + count * shift[i])
            moments.line[1 + i, 1 + j] += weight * second


@kernel
def draw_moments(rng: Writes[Stream], moments: Writes[Moments], state: State) -> None:
    """Draw every point's true values given its label, and keep only their moments."""
    allocations, d = state.allocations, state.points.d
    sums, latent = stack_lane_matrix(d + 1, d), stack_lane_vector(d)
    clear(flat(moments.line))
    for k in range(state.components.count):
        clear(moments.member_sum[k])
        clear(flat(moments.member_outer[k]))
    for label in range(count_labels(state)):
        for i in range(d + 1):
            for j in range(d):
                sums[i, j] = 0.0
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            _draw_block(rng, latent, state, block, label)
            real = block[state.points.index_row] >= 0.0
            for i in range(d):
                value = real * latent[i]
                sums[d, i] += value
                for j in range(i + 1):
                    sums[i, j] += value * latent[j]
        _add_label(moments, sums, state, label)
