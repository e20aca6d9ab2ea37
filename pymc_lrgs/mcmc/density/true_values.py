"""Draw each point's true values jointly, and keep their sufficient statistics.

A point in component k has the true covariates xi ~ N(mu_k, T_k), and lies off the line by
eps ~ N(0, c Sigma), where c is the multiplier of its scatter component. That component's mean and
extra covariance count as measurement error, which keeps Sigma conjugate.

A ``Joint`` holds normal quantities: ``cov`` is their covariance (its lower triangle), and
``residual`` is each one's value minus its mean, with the value 0 if it is unobserved. In this
file a *row* is one quantity of a ``Joint``. Ranges of rows exclude their ends. ``fill`` sets

    rows 0 to p        r_x = measured x - mu_k
    rows p to d        r_y = measured y - the mean response at x0
    rows d to d + p    u = x0 - xi

where x0 (``reference_x``) is the measured covariate if its error is small, and else mu_k
(``origin``). ``condition`` conditions the later rows on r = (r_x, r_y), and ``eliminate``
conditions them on one more row. The choice of x0 does not change the distribution of z below, since
u only shifts xi by a known amount.

Given the label, z = (xi - mu_k, eps) and r are jointly normal, so, with both about their means,

    z | r ~ N(V_zr V_rr^-1 r, V_zz - V_zr V_rr^-1 V_rz)

where V is their covariance. Mantz (2016, sections 3.1.1 and 3.1.2) draws them one at a time.

If a random effect multiplies the component's widths at a point, xi - mu_k is divided by that factor
before it is kept. It then has the covariance T_k. The draw of mu_k needs two further sums, in which
points of smaller width weigh more.

The line is intercept + slopes (xi + offset), so the intercept applies at xi = -offset. The constant
``offset`` is 0 if that is the data's centre, and x_center / x_scale if that is x = 0 in fit units.
"""

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import Lanes, larger, sqrt, total, where
from pymc_lrgs.jit.linalg import clear, stack_lane_matrix, stack_lane_vector, stack_vector
from pymc_lrgs.jit.pointers import LaneMatrix, LaneVector, Matrices, Matrix, Writes, flat
from pymc_lrgs.jit.random import Stream, normal_lanes
from pymc_lrgs.jit.records import Fixed, Record
from pymc_lrgs.mcmc.density.gaussian import condition, eliminate, fill, stack_joint, width_factor
from pymc_lrgs.mcmc.records.line import Line, component_of, scatter_component_of
from pymc_lrgs.mcmc.records.points import Points, set_entries
from pymc_lrgs.mcmc.records.state import State, count_labels

# If conditioning leaves less than this fraction of a variance, the value is taken as exact. It is
# about 50 times the machine epsilon, so what is left is rounding error, and may even be negative.
_ROUNDING_ERROR = 1e-14


class Moments(Record):
    """Sufficient statistics of the true values. Matrices hold only their lower triangles."""

    member_sum: Matrix  # (component, p): the sum of xi - mu_k over the component's points
    member_outer: Matrices  # (component, p, p): the sum of (xi - mu_k) (xi - mu_k)'
    line: Matrix  # the sum of v v' / c over all points, for v = (1, xi + offset, products, eps)
    # Only if points have factors w on their widths. The full (component, p, p) sums of
    # 1 / (w_a w_b), and of (xi - mu_k)_b / (w_a w_b).
    widths_differ: Fixed
    weight_sum: Matrices
    weighted_sum: Matrices


class TrueCovariates(Record):
    blocks: LaneMatrix  # of the points in the table's order, with xi in the first p fields
    width_field: int  # where the logarithms of any factors on their widths go


def new_moments(points: Points, line: Line, capacity: int) -> Moments:
    """``capacity`` is the most components that there may be."""
    size = 1 + points.d + line.n_products
    weighted_shape = (capacity if points.width_field else 0, points.p, points.p)
    return Moments(
        member_sum=np.zeros((capacity, points.p)),
        member_outer=np.zeros((capacity, points.p, points.p)),
        line=np.zeros((size, size)),
        widths_differ=bool(points.width_field),
        weight_sum=np.zeros(weighted_shape),
        weighted_sum=np.zeros(weighted_shape),
    )


@inline
def _draw_block(
    rng: Writes[Stream], latent: Writes[LaneVector], state: State, block: LaneVector, label: int
) -> None:
    """Draw z given the measurements, for a block of points with this label, into ``latent``."""
    points = state.points
    p = points.p
    d = points.d
    joint = stack_joint(d)
    negligible_variance = stack_lane_vector(d)

    # ``fill`` gives the rows (r_x, r_y, u). Append eps, as rows d + p to 2 d. It is correlated only
    # with r_y, and Cov(eps, r_y) = Cov(eps) = c Sigma.
    fill(joint, state, block, label)
    multiplier = joint.scatter_multiplier[0]
    for r in range(points.m):
        row = joint.cov[d + p + r]
        joint.residual[d + p + r] = 0.0
        for j in range(p):
            row[j] = 0.0
            row[d + j] = 0.0
        for t in range(points.m):
            covariance = multiplier * state.line.scatter[r, t]
            row[p + t] = covariance
            row[d + p + t] = covariance
    for j in range(d):
        negligible_variance[j] = _ROUNDING_ERROR * joint.cov[d + j, d + j]
    condition(joint, points, block, 2 * d)

    # Draw each entry of (u, eps) given the measurements and the entries before it.
    for j in range(d, 2 * d):
        variance = joint.cov[j, j]
        is_uncertain = variance > larger(negligible_variance[j - d], 0.0)
        deviation = sqrt(where(is_uncertain, variance, 0.0)) * normal_lanes(rng)
        latent[j - d] = deviation - joint.residual[j]  # the residual is minus the mean
        # Condition rows j + 1 to 2 d on this draw. An inverse variance of 0 leaves a lane alone.
        eliminate(joint, j, 2 * d, where(is_uncertain, 1.0 / variance, 0.0), deviation)

    # xi - mu_k = (x0 - mu_k) - u
    for j in range(p):
        latent[j] = (joint.reference_x[j] - joint.origin[j]) - latent[j]
        if points.width_field:
            latent[j] /= joint.width[j]


@inline
def _insert_products(latent: Writes[LaneVector], state: State, block: LaneVector, k: int) -> None:
    """Put the line's products of true covariates between xi - mu_k and eps."""
    line = state.line
    p = line.p
    for from_last in range(line.m):
        r = line.m - 1 - from_last
        latent[p + line.n_products + r] = latent[p + r]
    for t in range(line.n_products):
        j = line.slope_changes[2 * t]
        true_x = state.components.means[k, j] + latent[j]
        latent[p + t] = true_x * block[line.slope_changes[2 * t + 1]]


@inline
def _add_label(moments: Writes[Moments], sums: LaneMatrix, state: State, label: int) -> None:
    """Add one label's points to the moments.

    ``sums[:d]`` is their sum of z z', and ``sums[d]`` is their sum of z.
    Here z includes any products. With shift = (mu_k + offset, 0), the vector v is (1, z + shift).
    """
    line = state.line
    p = state.points.p
    d = state.points.d + line.n_products
    k = component_of(line, label)
    count = state.allocations.size[label]
    shift = stack_vector(d)
    z_sum = stack_vector(d)
    # If c = 0 then eps = 0, and the true values would determine the line exactly. A model with such
    # a scatter component makes no conjugate draw of the line or Sigma, so any weight will do.
    multiplier = line.scatter_multipliers[scatter_component_of(line, label)]
    weight = 1.0 / multiplier if multiplier > 0.0 else 0.0

    moments.line[0, 0] += weight * count
    for i in range(d):
        shift[i] = state.components.means[k, i] + line.offset[i] if i < p else 0.0
        z_sum[i] = total(sums[d, i])
        shifted_sum = z_sum[i] + count * shift[i]
        moments.line[1 + i, 0] += weight * shifted_sum
        if i < p:
            moments.member_sum[k, i] += z_sum[i]
        for j in range(i + 1):
            product_sum = total(sums[i, j])
            if i < p:
                moments.member_outer[k, i, j] += product_sum
            product_sum += shift[i] * z_sum[j] + shift[j] * shifted_sum
            moments.line[1 + i, 1 + j] += weight * product_sum


@inline
def set_inverse_widths(out: Writes[LaneVector], points: Points, block: LaneVector) -> None:
    """Set 1 / w for each covariate."""
    for j in range(points.p):
        out[j] = 1.0 / width_factor(points, block, j)


@inline
def add_weighted(
    moments: Writes[Moments],
    k: int,
    is_member: Lanes,
    inverse_width: LaneVector,
    deviation: LaneVector,
    p: int,
) -> None:
    """Add component k's members to the weighted sums. ``deviation`` has (xi - mu_k) / w."""
    for a in range(p):
        for b in range(p):
            weight = inverse_width[a] * inverse_width[b]
            weighted = inverse_width[a] * deviation[b]
            moments.weight_sum[k, a, b] += total(where(is_member, weight, 0.0))
            moments.weighted_sum[k, a, b] += total(where(is_member, weighted, 0.0))


@kernel
def draw_true_covariates(rng: Writes[Stream], out: Writes[TrueCovariates], state: State) -> None:
    """Draw every point's true values given its label, and keep only xi and its widths."""
    points = state.points
    allocations = state.allocations
    latent = stack_lane_vector(points.d)
    for label in range(count_labels(state)):
        mean = state.components.means[component_of(state.line, label)]
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            _draw_block(rng, latent, state, block, label)
            index = block[points.index_field]
            for j in range(points.p):
                true_x = mean[j] + width_factor(points, block, j) * latent[j]
                set_entries(out.blocks, index, j, true_x)
                if points.width_field:
                    log_width = block[points.width_field + j]
                    set_entries(out.blocks, index, out.width_field + j, log_width)


@kernel
def draw_moments(rng: Writes[Stream], moments: Writes[Moments], state: State) -> None:
    """Draw every point's true values given its label, and keep only their moments."""
    allocations = state.allocations
    d = state.points.d + state.line.n_products
    latent = stack_lane_vector(d)
    inverse_width = stack_lane_vector(d)
    sums = stack_lane_matrix(d + 1, d)
    clear(flat(moments.line))
    for k in range(state.components.count):
        clear(moments.member_sum[k])
        clear(flat(moments.member_outer[k]))
    clear(flat(moments.weight_sum))
    clear(flat(moments.weighted_sum))
    for label in range(count_labels(state)):
        for i in range(d + 1):
            for j in range(d):
                sums[i, j] = 0.0
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            _draw_block(rng, latent, state, block, label)
            if state.line.n_products:
                _insert_products(latent, state, block, component_of(state.line, label))
            is_point = block[state.points.index_field] >= 0.0  # spare lanes have the index -1
            if moments.widths_differ:
                k = component_of(state.line, label)
                set_inverse_widths(inverse_width, state.points, block)
                add_weighted(moments, k, is_point, inverse_width, latent, state.points.p)
            for i in range(d):
                value = where(is_point, latent[i], 0.0)
                sums[d, i] += value
                for j in range(i + 1):
                    sums[i, j] += value * latent[j]
        _add_label(moments, sums, state, label)
