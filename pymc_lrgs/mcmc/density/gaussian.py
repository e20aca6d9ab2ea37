"""The normal density of a block of points' measurements, with their true values integrated out.

A point with p covariates and m responses, d in all, has the measurements

    x = xi + e_x                            xi ~ N(origin, T), its component
    y = a + B (xi + offset) + eps + e_y     eps ~ N(mean, C), its scatter component

with errors (e_x, e_y) ~ N(0, M). So (x, y) is normal (Kelly 2007). Its density is that of the
residuals about a reference value x0 of the covariates:

    r_x = x - origin                        = (xi - origin) + e_x
    r_y = y - a - B (x0 + offset) - mean    = (eps - mean) + e_y - B u,    where u = x0 - xi

Here a and B are the intercept and slopes, and ``origin`` is the mean of the point's component. The
constant ``offset`` sets where the intercept applies: a is the line's value at xi = -offset. A
scatter component has C = multiplier * Sigma + extra, where Sigma is ``line.scatter``. The code
calls that component's mean ``scatter_offset``.

A measured covariate is *precise* if it is a detection whose error variance is at most
``points.large_error``. Each entry of x0 is the measured covariate if that is precise, and the
origin if not. Any x0 gives the same density. This choice loses no digits when the errors and
scatter are tiny, or when an error is huge.

A *field* of a block is one stored quantity, with a number for each of its points. ``block[j]`` is
measurement j, and ``block[triangle_field(d, j, k)]`` is M_jk. A measurement's status is 0 for a
detection, MISSING for a gap, and FIRST_LIMIT for the one limit of a point that is integrated out. A
lower limit's status is negated. At any further limit, ``block[j]`` is a sampled measurement, and is
conditioned on as a detection is.

Under a flat population the covariates have no density, and ``points.first_scored`` is p in place of
0. Every detected covariate is then precise, and the density is that of r_y alone.

An interaction of covariate j with an exact covariate k adds its coefficient times x_k to B's column
j, so each point may have a B of its own.

Random effects are further fields of the block. Each ``*_field`` is zero if there is no such effect:

    shift_field    is added to the right side of the equation for x
    origin_field   is added to the origin
    height_field   is added to a
    slope_field    is added to B, but multiplies xi without the offset
    scatter_field  is added to the logarithm of Sigma's standard deviations
    width_field    is added to the logarithm of T's standard deviations

A density is returned as a deviance and a determinant. The *deviance* is the quadratic part of
-2 log density, less 2 log P(beyond the limit) if there is a limit. It leaves out the determinant
of the covariance. So, up to a constant factor, the density is
exp(-deviance / 2) / sqrt(determinant).
"""

from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.lanes import Lanes, floor, larger, repeat, smaller, sqrt, total, where
from pymc_lrgs.jit.pointers import LaneMatrix, LaneVector, Matrix, Writes
from pymc_lrgs.jit.records import Record, on_stack
from pymc_lrgs.jit.special import exp, log_normal_cdf
from pymc_lrgs.likelihood.additions import LARGEST_LOG_WIDTH
from pymc_lrgs.mcmc.records.line import (
    Line,
    component_of,
    scatter_component_of,
    scatter_mean,
    scatter_variance,
)
from pymc_lrgs.mcmc.records.points import FIRST_LIMIT, MISSING, Points, triangle_field
from pymc_lrgs.mcmc.records.state import State

# Rounding may take a variance to zero or below. With this floor, its inverse is still finite.
_SMALLEST_VARIANCE = 1e-200
# A wild proposal for a random effect on the log scatter must not overflow. exp(30) is 1e13, which
# is far beyond any plausible factor, and whose square is still far from overflowing.
_LARGEST_LOG_FACTOR = 30.0


class Joint(Record):
    """A normal distribution, built and conditioned in place. Each update has one on its stack.

    The first d rows are (r_x, r_y). Later rows describe other quantities, and ``condition`` turns
    them into their distribution given the measurements.
    """

    cov: LaneMatrix  # (2 d, 2 d): conditioning reads and updates only its lower triangle
    # (2 d,): each row's value less its mean. A quantity that is not observed is given the value
    # zero, so its entry is minus its mean.
    residual: LaneVector
    origin: LaneVector  # by covariate
    width: LaneVector  # by covariate: its `width_factor`
    reference_x: LaneVector  # x0
    is_precise: LaneVector  # 1 where x0 is the measured covariate, else 0
    # Each point's scatter component: its mean, and the multiplier and extra of its C.
    scatter_offset: LaneVector
    scatter_multiplier: LaneVector  # only its first entry is used
    scatter_extra: LaneMatrix
    side: LaneVector  # by variable: 1 for an upper limit that is set aside, -1 for a lower, else 0


# ``stack_joint(d)`` makes one. These are its shapes, in multiples of d.
stack_joint = on_stack(
    Joint,
    cov=(2, 2),
    residual=(2,),
    origin=(1,),
    width=(1,),
    reference_x=(1,),
    is_precise=(1,),
    scatter_offset=(1,),
    scatter_multiplier=(1,),
    scatter_extra=(1, 1),
    side=(1,),
)


@inline
def is_precise_covariate(points: Points, block: LaneVector, j: int) -> Lanes:
    """Return 1 where covariate j is detected, and precisely enough to serve as the reference."""
    is_precise = block[triangle_field(points.d, j, j)] <= points.large_error
    if points.incomplete:
        is_detected = block[points.status_field + j] == 0.0
        is_precise *= is_detected
    return is_precise


@inline
def effect(block: LaneVector, first_field: int, index: int) -> Lanes:
    """Return what random effects add to one quantity, which is zero if it has no fields."""
    return block[first_field + index] if first_field else repeat(0.0)


@inline
def slope_change(line: Line, block: LaneVector, first_field: int, r: int, j: int) -> Lanes:
    """Return what interactions add to B[r, j]. Covariate k is in the field ``first_field + k``."""
    change = repeat(0.0)
    for t in range(line.n_products):
        if line.slope_changes[2 * t] == j:
            exact_factor = block[first_field + line.slope_changes[2 * t + 1]]
            change += line.coefficients[r, 1 + line.p + t] * exact_factor
    return change


@inline
def slope_of(points: Points, line: Line, block: LaneVector, r: int, j: int) -> Lanes:
    """Return B[r, j] for each point, with any interactions and any random effect on it."""
    slope = repeat(line.coefficients[r, 1 + j])
    if line.n_products:
        slope += slope_change(line, block, 0, r, j)
    if points.slope_field:
        return slope + block[points.slope_field + r * points.p + j]
    return slope


@inline
def scatter_factor(points: Points, block: LaneVector, r: int) -> Lanes:
    """Return the factor by which random effects multiply the scatter (an sd) of response r."""
    if points.scatter_field:
        return exp(smaller(block[points.scatter_field + r], _LARGEST_LOG_FACTOR))
    return repeat(1.0)


@inline
def width_factor(points: Points, block: LaneVector, j: int) -> Lanes:
    """Return the factor by which random effects multiply a component's width (an sd) in x_j."""
    if points.width_field:
        log_factor = block[points.width_field + j]
        return exp(larger(smaller(log_factor, LARGEST_LOG_WIDTH), -LARGEST_LOG_WIDTH))
    return repeat(1.0)


@inline
def set_scatter(joint: Writes[Joint], line: Line, s: int) -> None:
    """Give all the points scatter component s."""
    joint.scatter_multiplier[0] = line.scatter_multipliers[s]
    for r in range(line.m):
        joint.scatter_offset[r] = line.scatter_offsets[s, r]
        for t in range(r + 1):
            joint.scatter_extra[r, t] = line.scatter_extras[s, r, t]


@inline
def set_scatter_by_lane(joint: Writes[Joint], line: Line, labels: Lanes) -> None:
    """Give each point the scatter component s of its own label.

    A label is k S + s, for component k and S scatter components. So s is the label modulo S.
    """
    count = line.n_scatter_components
    set_scatter(joint, line, 0)
    for s in range(1, count):
        remainder = labels - count * floor(labels / count)
        chosen = remainder == s
        multiplier = line.scatter_multipliers[s]
        joint.scatter_multiplier[0] = where(chosen, multiplier, joint.scatter_multiplier[0])
        for r in range(line.m):
            offset = line.scatter_offsets[s, r]
            joint.scatter_offset[r] = where(chosen, offset, joint.scatter_offset[r])
            for t in range(r + 1):
                extra = line.scatter_extras[s, r, t]
                joint.scatter_extra[r, t] = where(chosen, extra, joint.scatter_extra[r, t])


@inline
def fill_about_origin(
    joint: Writes[Joint], points: Points, line: Line, block: LaneVector, cov: Matrix
) -> None:
    """Set up (r_x, r_y, u) for true covariates from N(joint.origin, cov), after ``set_scatter``.

    Any random effect on the true covariates is added to the origin, or multiplies the widths. With
    T = ``cov`` after that, and P the diagonal matrix of ``is_precise``,

        Cov(r_x, r_x)   = M_xx + T
        Cov(u_j, r_x,k) = M_jk if j is precise, and -T_jk if not
        Cov(u_j, u_k)   = M_jk if both are precise, T_jk if neither is, and else 0
        Cov(r_y, r_x)   = M_yx - B Cov(u, r_x)
        Cov(r_y, u)     = M_yx P - B Cov(u, u)
        Cov(r_y, r_y)   = M_yy + C - B P M_xy - Cov(r_y, u) B'
    """
    p = points.p
    d = points.d
    is_precise = joint.is_precise

    # The covariates: r_x is in the first p rows, and u in the p rows from d.
    for j in range(p):
        is_precise[j] = is_precise_covariate(points, block, j)
        measured = block[j] - effect(block, points.shift_field, j)
        if points.origin_field:
            joint.origin[j] += block[points.origin_field + j]
        joint.width[j] = width_factor(points, block, j)
        joint.residual[j] = measured - joint.origin[j]
        joint.residual[d + j] = 0.0
        joint.reference_x[j] = where(is_precise[j], measured, joint.origin[j])
    for j in range(p):
        for k in range(p):
            error_cov = block[triangle_field(d, j, k)]
            true_cov = repeat(cov[j, k])
            if points.width_field:
                true_cov *= joint.width[j] * joint.width[k]
            joint.cov[j, k] = error_cov + true_cov
            u_with_x = where(is_precise[j], error_cov, -true_cov)
            joint.cov[d + j, k] = u_with_x
            sign = 2.0 * is_precise[k] - 1.0  # turns -T_jk into T_jk if neither is precise
            joint.cov[d + j, d + k] = where(is_precise[j] == is_precise[k], u_with_x * sign, 0.0)

    # The responses: r_y is in the m rows from p.
    multiplier = joint.scatter_multiplier[0]
    for r in range(points.m):
        row = p + r
        coefficients = line.coefficients[r]
        residual = block[row] - coefficients[0] - joint.scatter_offset[r]
        residual -= effect(block, points.height_field, r)
        for j in range(p):
            residual -= coefficients[1 + j] * (joint.reference_x[j] + line.offset[j])
            if line.n_products:
                residual -= slope_change(line, block, 0, r, j) * joint.reference_x[j]
            if points.slope_field:
                residual -= block[points.slope_field + r * p + j] * joint.reference_x[j]
            y_with_x = block[triangle_field(d, row, j)]
            y_with_u = is_precise[j] * y_with_x
            for k in range(p):
                slope = slope_of(points, line, block, r, k)
                y_with_x -= slope * joint.cov[d + k, j]
                y_with_u -= slope * joint.cov[d + k, d + j]
            joint.cov[row, j] = y_with_x
            joint.cov[d + j, row] = y_with_u
        joint.residual[row] = residual
        for t in range(r + 1):
            factor = multiplier * scatter_factor(points, block, r)
            factor *= scatter_factor(points, block, t)
            y_with_y = block[triangle_field(d, row, p + t)] + factor * line.scatter[r, t]
            for j in range(p):
                slope_if_precise = slope_of(points, line, block, r, j) * is_precise[j]
                y_with_y -= slope_if_precise * block[triangle_field(d, p + t, j)]
                y_with_y -= slope_of(points, line, block, t, j) * joint.cov[d + j, row]
            joint.cov[row, p + t] = y_with_y + joint.scatter_extra[r, t]

    if points.incomplete:
        for j in range(d):
            joint.side[j] = 0.0


@inline
def fill(joint: Writes[Joint], state: State, block: LaneVector, label: int) -> None:
    """Set up (r_x, r_y, u) for a block of points that have this label."""
    line = state.line
    k = component_of(line, label)
    for j in range(state.points.p):
        joint.origin[j] = state.components.means[k, j]
    set_scatter(joint, line, scatter_component_of(line, label))
    fill_about_origin(joint, state.points, line, block, state.components.covs[k])


@inline
def set_aside_limit(
    joint: Writes[Joint], points: Points, block: LaneVector, which: float, first: int, last: int
) -> bool:
    """Make row d the margin of each point's limit of status ``which`` in range(first, last).

        margin = side (limit - measurement)

    The margin is positive when the measurement is on the allowed side. Strictly, row d describes
    minus the margin. A row that is not observed stores minus its mean, so for a limit on j

        residual[d] = the margin's mean = side (limit - the mean of measurement j),
        cov[d, k]   = side cov[j, k].

    This overwrites the first row of u. The measurement itself is then not conditioned on. Returns
    whether any point has such a limit.
    """
    d = points.d
    has_limit = repeat(0.0)
    margin = repeat(0.0)
    variance = repeat(0.0)
    for k in range(d):
        joint.cov[d, k] = 0.0
    # In each lane at most one variable has a side that is not zero, so these sums pick it out.
    for j in range(first, last):
        status = block[points.status_field + j]
        side = (status == which) - (status == -which)
        joint.side[j] = side
        has_limit += abs(side)
        margin += side * (joint.residual[j] + (block[points.limit_field + j] - block[j]))
        variance += abs(side) * joint.cov[j, j]
        for k in range(d):
            joint.cov[d, k] += side * joint.cov[max(j, k), min(j, k)]
    joint.residual[d] = margin
    joint.cov[d, d] = variance + (1.0 - has_limit)  # a harmless 1 where there is no limit
    return total(has_limit) > 0.0


@inline
def eliminate(joint: Writes[Joint], j: int, size: int, inverse: Lanes, deviation: Lanes) -> None:
    """Condition the rows in range(j + 1, size) on row j's deviation from its mean.

        mean_i += V_ij deviation / V_jj,    V_ik -= V_ij V_kj / V_jj

    ``inverse`` is 1 / V_jj, or zero in the lanes that are to be left alone.
    """
    for i in range(j + 1, size):
        row = joint.cov[i]
        gain = row[j] * inverse
        joint.residual[i] -= gain * deviation
        for k in range(j + 1, i + 1):
            row[k] -= gain * joint.cov[k, j]


@inline
def condition(
    joint: Writes[Joint], points: Points, block: LaneVector, size: int
) -> tuple[Lanes, Lanes]:
    """Condition the rows in range(d, size) on the measurements, one measurement at a time.

    Let r_j and v_j be the residual and variance of measurement j, given the earlier measurements.
    This returns chi-square = sum r_j^2 / v_j and determinant = prod v_j. It skips missing values,
    and any limit that ``set_aside_limit`` has marked in ``side``.
    """
    chi_square = repeat(0.0)
    determinant = repeat(1.0)
    for j in range(points.first_scored, points.d):
        variance = larger(joint.cov[j, j], _SMALLEST_VARIANCE)
        inverse = 1.0 / variance
        if points.incomplete:
            is_used = (block[points.status_field + j] != MISSING) * (joint.side[j] == 0.0)
            variance = where(is_used, variance, 1.0)
            inverse = where(is_used, inverse, 0.0)
        deviation = joint.residual[j]
        chi_square += deviation * inverse * deviation
        determinant *= variance
        eliminate(joint, j, size, inverse, deviation)
    return chi_square, determinant


@inline
def margin_in_sigmas(joint: Joint, d: int) -> tuple[Lanes, Lanes]:
    """After ``condition``, return the expected margin in units of its sigma, and that sigma."""
    sigma = sqrt(larger(joint.cov[d, d], _SMALLEST_VARIANCE))
    return joint.residual[d] / sigma, sigma


@inline
def deviance_of(joint: Writes[Joint], points: Points, block: LaneVector) -> tuple[Lanes, Lanes]:
    """Return the deviance and determinant after ``fill``, integrating over any first limit.

    A limit multiplies the other measurements' density by P(margin > 0 | those) = Phi(mean / sigma).
    """
    d = points.d
    first = points.first_limited
    if points.has_limits and set_aside_limit(joint, points, block, FIRST_LIMIT, first, d):
        chi_square, determinant = condition(joint, points, block, d + 1)
        has_limit = repeat(0.0)
        for j in range(first, d):
            has_limit += abs(joint.side[j])
        margin, _ = margin_in_sigmas(joint, d)
        return chi_square - 2.0 * has_limit * log_normal_cdf(margin), determinant
    return condition(joint, points, block, d)


@inline
def _bivariate_density(state: State, block: LaneVector, label: int) -> tuple[Lanes, Lanes]:
    """Use the scalar formulas for one x and one y, arranged so that no large terms cancel.

    With slope b, deviations (dx, dy) from the mean, and (xx, xy, yy) = (M_xx, M_xy, M_yy + C),
    the covariance of (x, y) is [[xx + T, xy + b T], [xy + b T, yy + b^2 T]]. So

        determinant = xx (yy + T b^2) + T yy - xy (xy + 2 b T)
        chi-square  = (T (dy - b dx)^2 + yy dx^2 - 2 xy dx dy + xx dy^2) / determinant
    """
    points = state.points
    line = state.line
    k = component_of(line, label)
    slope = slope_of(points, line, block, 0, 0)
    width = width_factor(points, block, 0)
    variance = state.components.covs[k, 0, 0] * width * width

    mean_x = repeat(state.components.means[k, 0])
    if points.origin_field:
        mean_x += block[points.origin_field]
    on_line = line.coefficients[0, 0] + line.coefficients[0, 1] * (mean_x + line.offset[0])
    if points.slope_field:
        on_line += block[points.slope_field] * mean_x
    mean_y = on_line + scatter_mean(line, label, 0)
    dx = block[0] - effect(block, points.shift_field, 0) - mean_x
    dy = block[1] - effect(block, points.height_field, 0) - mean_y

    # The lower triangle of M follows the two measured values.
    xx = block[2]
    xy = block[3]
    yy = block[4] + scatter_variance(line, label, 0)
    if points.scatter_field:
        factor = scatter_factor(points, block, 0)
        s = scatter_component_of(line, label)
        scaled_variance = line.scatter_multipliers[s] * line.scatter[0, 0] * factor * factor
        yy = block[4] + scaled_variance + line.scatter_extras[s, 0, 0]

    off_line = dy - slope * dx
    determinant = xx * (yy + variance * slope * slope) + variance * yy
    determinant = larger(determinant - xy * (xy + 2.0 * slope * variance), _SMALLEST_VARIANCE)
    numerator = variance * off_line * off_line + dx * (yy * dx - 2.0 * xy * dy) + xx * dy * dy
    return numerator / determinant, determinant


@inline
def density(
    joint: Writes[Joint], state: State, block: LaneVector, label: int
) -> tuple[Lanes, Lanes]:
    """Return the deviance and determinant of a block of points, if they have this label."""
    if state.points.bivariate:
        return _bivariate_density(state, block, label)
    fill(joint, state, block, label)
    return deviance_of(joint, state.points, block)
