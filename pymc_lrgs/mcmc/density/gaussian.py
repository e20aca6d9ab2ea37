"""The normal distribution of eight points' measurements, with their true values integrated out.

In a component N(mu, T), with lift L = (I, B), the measurements are normal with mean
(mu, a + B mu) and covariance L T L' + diag(0, Sigma) + M (Kelly 2007).

Each point's residuals are (x - mu, y - line(x0)). The reference x0 is the measured covariate if
that is precise, and the component's mean if not. Any x0 gives the same density; this one
loses no digits when the errors and scatter are tiny, or when an error is huge.

A density is returned as a deviance and a determinant: it is exp(-deviance / 2) / sqrt(determinant).
"""

from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.lanes import Lanes, floor, larger, repeat, smaller, sqrt, total, where
from pymc_lrgs.jit.pointers import LaneMatrix, LaneVector, Matrix, Writes
from pymc_lrgs.jit.records import Record, on_stack
from pymc_lrgs.jit.special import exp, log_normal_cdf
from pymc_lrgs.mcmc.records.line import (
    Line,
    component_of,
    scatter_component_of,
    scatter_mean,
    scatter_variance,
)
from pymc_lrgs.mcmc.records.points import FIRST_LIMIT, MISSING, Points, triangle_row
from pymc_lrgs.mcmc.records.state import State

_TINY = 1e-200


class Joint(Record):
    """A normal distribution, built and conditioned in place. Each update has one on its stack.

    The first d rows are the residuals. Rows after those describe other quantities, which
    ``condition`` turns into their distribution given the measurements.
    """

    cov: LaneMatrix  # its lower triangle
    residual: LaneVector
    origin: LaneVector  # the covariates' mean
    reference_x: LaneVector
    is_precise: LaneVector  # 1 where that is the measured covariate
    # Each point's scatter component, as in ``Line``.
    scatter_offset: LaneVector
    scatter_multiplier: LaneVector  # only its first entry is used
    scatter_extra: LaneMatrix
    side: LaneVector  # by variable: 1 or -1 for a limit that is set aside, else 0


# Takes d.
stack_joint = on_stack(
    Joint,
    cov=(2, 2),
    residual=(2,),
    origin=(1,),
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
    trusted = block[triangle_row(points.d, j, j)] <= points.large_error
    if points.incomplete:
        trusted *= block[points.status_row + j] == 0.0
    return trusted


@inline
def effect(block: LaneVector, first_row: int, place: int) -> Lanes:
    """Return one thing that random effects add, which is zero if it has no rows."""
    return block[first_row + place] if first_row else repeat(0.0)


@inline
def slope_of(points: Points, line: Line, block: LaneVector, r: int, j: int) -> Lanes:
    slope = repeat(line.coefficients[r, 1 + j])
    return slope + block[points.slope_row + r * points.p + j] if points.slope_row else slope


@inline
def scatter_factor(points: Points, block: LaneVector, r: int) -> Lanes:
    if points.scatter_row:
        return exp(smaller(block[points.scatter_row + r], 30.0))  # a proposal must not overflow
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
    """Give each point the scatter component of its own label."""
    count = line.n_scatter_components
    set_scatter(joint, line, 0)
    for s in range(1, count):
        chosen = labels - count * floor(labels / count) == s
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
    """Set up the residuals for covariates drawn from N(origin, cov), after ``set_scatter``.

    Rows d to d + p describe the reference x0 minus the true covariates. Any random effect on the
    covariates is added to the origin.
    """
    p, m, d, coefficients = points.p, points.m, points.d, line.coefficients
    system, residual, trusted = joint.cov, joint.residual, joint.is_precise
    for j in range(p):
        trusted[j] = is_precise_covariate(points, block, j)
        measured = block[j] - effect(block, points.shift_row, j)
        if points.origin_row:
            joint.origin[j] += block[points.origin_row + j]
        residual[j] = measured - joint.origin[j]
        residual[d + j] = 0.0
        joint.reference_x[j] = where(trusted[j], measured, joint.origin[j])
    for j in range(p):
        for k in range(p):
            error = block[triangle_row(d, j, k)]
            system[j, k] = error + cov[j, k]
            slip = where(trusted[j], error, -cov[j, k])
            system[d + j, k] = slip
            system[d + j, d + k] = where(
                trusted[j] == trusted[k], slip * (2.0 * trusted[k] - 1.0), 0.0
            )
    inflate = joint.scatter_multiplier[0]
    for r in range(m):
        own, row = coefficients[r], p + r
        value = block[row] - own[0] - joint.scatter_offset[r]
        value -= effect(block, points.height_row, r)
        for j in range(p):
            value -= own[1 + j] * (joint.reference_x[j] + line.offset[j])
            if points.slope_row:
                value -= block[points.slope_row + r * p + j] * joint.reference_x[j]
            with_x = block[triangle_row(d, row, j)]
            with_slip = trusted[j] * with_x
            for k in range(p):
                slope = slope_of(points, line, block, r, k)
                with_x -= slope * system[d + k, j]
                with_slip -= slope * system[d + k, d + j]
            system[row, j] = with_x
            system[d + j, row] = with_slip
        residual[row] = value
        for t in range(r + 1):
            factor = inflate * scatter_factor(points, block, r) * scatter_factor(points, block, t)
            value = block[triangle_row(d, row, p + t)] + factor * line.scatter[r, t]
            for j in range(p):
                value -= (
                    slope_of(points, line, block, r, j)
                    * trusted[j]
                    * block[triangle_row(d, p + t, j)]
                )
                value -= slope_of(points, line, block, t, j) * system[d + j, row]
            system[row, p + t] = value + joint.scatter_extra[r, t]
    if points.incomplete:
        for j in range(d):
            joint.side[j] = 0.0


@inline
def fill(joint: Writes[Joint], state: State, block: LaneVector, label: int) -> None:
    """Set up the residuals of a block of points that have this label."""
    points, line, components = state.points, state.line, state.components
    k = component_of(line, label)
    for j in range(points.p):
        joint.origin[j] = components.means[k, j]
    set_scatter(joint, line, scatter_component_of(line, label))
    fill_about_origin(joint, points, line, block, components.covs[k])


@inline
def set_aside_limit(
    joint: Writes[Joint], points: Points, block: LaneVector, which: float, first: int, last: int
) -> bool:
    """Make row d the margin of each point's limit of status ``which`` in range(first, last).

    The margin is positive when the measurement is on the allowed side. The measurement itself
    is then not conditioned on. Returns whether any of the points has such a limit.
    """
    d, system = points.d, joint.cov
    found, margin, variance = repeat(0.0), repeat(0.0), repeat(0.0)
    for k in range(d):
        system[d, k] = 0.0
    for j in range(first, last):
        status = block[points.status_row + j]
        side = (status == which) - (status == -which)
        joint.side[j] = side
        found += abs(side)
        margin += side * (joint.residual[j] + (block[points.limit_row + j] - block[j]))
        variance += abs(side) * system[j, j]
        for k in range(d):
            system[d, k] += side * system[max(j, k), min(j, k)]
    joint.residual[d] = margin
    system[d, d] = variance + (1.0 - found)
    return total(found) > 0.0


@inline
def eliminate(joint: Writes[Joint], j: int, size: int, inverse: Lanes, deviation: Lanes) -> None:
    """Condition the rows after j on its deviation. ``inverse`` is its precision, or zero."""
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
    """Condition rows d to size on the measurements. Returns chi-square and the determinant."""
    chi_square, determinant = repeat(0.0), repeat(1.0)
    for j in range(points.first_scored, points.d):
        pivot = larger(joint.cov[j, j], _TINY)
        inverse = 1.0 / pivot
        if points.incomplete:
            seen = (block[points.status_row + j] != MISSING) * (joint.side[j] == 0.0)
            pivot, inverse = where(seen, pivot, 1.0), inverse * seen
        deviation = joint.residual[j]
        chi_square += deviation * inverse * deviation
        determinant *= pivot
        eliminate(joint, j, size, inverse, deviation)
    return chi_square, determinant


@inline
def margin_in_sigmas(joint: Joint, d: int) -> tuple[Lanes, Lanes]:
    """After ``condition``, return the expected margin in units of its sigma, and that sigma."""
    sigma = sqrt(larger(joint.cov[d, d], _TINY))
    return joint.residual[d] / sigma, sigma


@inline
def deviance_of(joint: Writes[Joint], points: Points, block: LaneVector) -> tuple[Lanes, Lanes]:
    """Return the deviance and determinant after ``fill``, integrating over any first limit."""
    first, d = points.first_limited, points.d
    if points.has_limits and set_aside_limit(joint, points, block, FIRST_LIMIT, first, d):
        deviance, determinant = condition(joint, points, block, d + 1)
        limited = repeat(0.0)
        for j in range(first, d):
            limited += abs(joint.side[j])
        margin, _ = margin_in_sigmas(joint, d)
        return deviance - 2.0 * limited * log_normal_cdf(margin), determinant
    return condition(joint, points, block, d)


@inline
def _bivariate_density(state: State, block: LaneVector, label: int) -> tuple[Lanes, Lanes]:
    """Use the scalar formulas for one x and one y, arranged so that no large terms cancel."""
    points, line, components = state.points, state.line, state.components
    k, slope = component_of(line, label), slope_of(points, line, block, 0, 0)
    mean_x, variance = repeat(components.means[k, 0]), components.covs[k, 0, 0]
    if points.origin_row:
        mean_x += block[points.origin_row]
    on_line = line.coefficients[0, 0] + line.coefficients[0, 1] * (mean_x + line.offset[0])
    if points.slope_row:
        on_line += block[points.slope_row] * mean_x
    dx = block[0] - effect(block, points.shift_row, 0) - mean_x
    dy = block[1] - effect(block, points.height_row, 0) - (on_line + scatter_mean(line, label, 0))
    xx, xy, yy = block[2], block[3], block[4] + scatter_variance(line, label, 0)
    if points.scatter_row:
        factor = scatter_factor(points, block, 0)
        s = scatter_component_of(line, label)
        core = line.scatter_multipliers[s] * line.scatter[0, 0] * factor * factor
        yy = block[4] + core + line.scatter_extras[s, 0, 0]
    across = dy - slope * dx
    determinant = xx * (yy + variance * slope * slope) + variance * yy
    determinant = larger(determinant - xy * (xy + 2.0 * slope * variance), _TINY)
    form = variance * across * across + dx * (yy * dx - 2.0 * xy * dy) + xx * dy * dy
    return form / determinant, determinant


@inline
def density(
    joint: Writes[Joint], state: State, block: LaneVector, label: int
) -> tuple[Lanes, Lanes]:
    """Return the deviance and determinant of a block of points, if they have this label."""
    if state.points.bivariate:
        return _bivariate_density(state, block, label)
    fill(joint, state, block, label)
    return deviance_of(joint, state.points, block)
