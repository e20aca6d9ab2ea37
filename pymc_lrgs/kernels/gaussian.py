"""The normal distribution of eight points' measurements, with their true values integrated out.

Each point's residuals are (x - mean, y - line(anchor)), where the anchor is the measured
covariate if that is trusted and the component's mean if not. Any anchor gives the same density;
this one loses no digits when the errors and scatter are tiny, or when an error is huge.

``system`` holds the lower triangle of the residuals' covariance in its first d rows. Rows after
those describe other quantities, which ``condition`` turns into their conditional distribution.
"""

from .jit import inline, kernel
from .lanes import Lanes, larger, repeat, sqrt, total, where
from .pointers import LaneVector, Matrix
from .special import log_normal_cdf
from .state import FIRST_LIMIT, MISSING, UNIFORM, State

_TINY = 1e-200


@inline
def error_row(d: int, i: int, j: int) -> int:
    """The row of a block that holds the errors' covariance (i, j)."""
    high = max(i, j)
    return d + ((high * (high + 1)) >> 1) + min(i, j)


@inline
def component_of(s: State, group: int) -> int:
    return group >> (s.n_widths - 1)


@inline
def is_wide(s: State, group: int) -> int:
    """1 for a group of outliers, else 0."""
    return group & (s.n_widths - 1)


@inline
def inflation(s: State, group: int) -> float:
    """The factor on the scatter's covariance."""
    return s.outlier_scale * s.outlier_scale if is_wide(s, group) else 1.0


@inline
def scatter_variance(s: State, group: int, r: int) -> float:
    return inflation(s, group) * (s.scatter[r, r] + is_wide(s, group) * s.outlier_floor[r])


@inline
def group_weight(s: State, group: int) -> float:
    weight = s.weights[component_of(s, group)]
    if s.n_widths == 1:
        return weight
    return weight * (s.outlier_fraction if group & 1 else 1.0 - s.outlier_fraction)


@inline
def trust(s: State, block: LaneVector, j: int) -> Lanes:
    trusted = block[error_row(s.d, j, j)] <= s.large_error[j]
    if s.incomplete:
        trusted *= block[s.status_row + j] != MISSING
    return trusted


@kernel
def fill_about_origin(s: State, block: LaneVector, cov: Matrix, wide: Lanes) -> None:
    """Set up the residuals for covariates drawn from N(origin, cov). ``wide`` marks outliers.

    Rows d to d + p describe the slip, anchor minus true covariates.
    """
    p, m, d = s.p, s.m, s.d
    system, residual, trusted, coefficients = s.system, s.residual, s.trusted, s.coefficients
    for j in range(p):
        trusted[j] = trust(s, block, j)
        residual[j] = block[j] - s.origin[j]
        residual[d + j] = 0.0
        s.anchor[j] = where(trusted[j], block[j], s.origin[j])
    for j in range(p):
        for k in range(p):
            error = block[error_row(d, j, k)]
            system[j, k] = error + cov[j, k]
            slip = where(trusted[j], error, -cov[j, k])
            system[d + j, k] = slip
            system[d + j, d + k] = where(
                trusted[j] == trusted[k], slip * (2.0 * trusted[k] - 1.0), 0.0
            )
    inflate = where(wide, s.outlier_scale * s.outlier_scale, 1.0)
    for r in range(m):
        line, row = coefficients[r], p + r
        value = block[row] - line[0]
        for j in range(p):
            value -= line[1 + j] * (s.anchor[j] + s.offset[j])
            with_x = block[error_row(d, row, j)]
            with_slip = trusted[j] * with_x
            for k in range(p):
                with_x -= line[1 + k] * system[d + k, j]
                with_slip -= line[1 + k] * system[d + k, d + j]
            system[row, j] = with_x
            system[d + j, row] = with_slip
        residual[row] = value
        for t in range(r + 1):
            value = block[error_row(d, row, p + t)] + inflate * s.scatter[r, t]
            for j in range(p):
                value -= line[1 + j] * trusted[j] * block[error_row(d, p + t, j)]
                value -= coefficients[t, 1 + j] * system[d + j, row]
            system[row, p + t] = value
        system[row, row] += wide * (inflate * s.outlier_floor[r])
    if s.incomplete:
        for j in range(d):
            s.side[j] = 0.0


@inline
def fill(s: State, block: LaneVector, group: int) -> None:
    k = component_of(s, group)
    for j in range(s.p):
        s.origin[j] = s.means[k, j]
    fill_about_origin(s, block, s.covs[k], repeat(is_wide(s, group)))


@kernel
def set_aside_limit(s: State, block: LaneVector, kind: float, first: int, last: int) -> bool:
    """Make row d the margin of each point's limit of this kind among variables first to last.

    The margin is positive when the measurement is on the allowed side. The measurement itself
    is then not conditioned on. Returns whether any of the points has such a limit.
    """
    d, system = s.d, s.system
    found, margin, variance = repeat(0.0), repeat(0.0), repeat(0.0)
    for k in range(d):
        system[d, k] = 0.0
    for j in range(first, last):
        status = block[s.status_row + j]
        side = (status == kind) - (status == -kind)
        s.side[j] = side
        found += abs(side)
        margin += side * (s.residual[j] + (block[s.limit_row + j] - block[j]))
        variance += abs(side) * system[j, j]
        for k in range(d):
            system[d, k] += side * system[max(j, k), min(j, k)]
    s.residual[d] = margin
    system[d, d] = variance + (1.0 - found)
    return total(found) > 0.0


@kernel
def condition(s: State, block: LaneVector, size: int) -> tuple[Lanes, Lanes]:
    """Condition rows d to size on the measurements. Returns chi-square and the determinant."""
    system, residual = s.system, s.residual
    chi_square, determinant = repeat(0.0), repeat(1.0)
    # Under a flat population, measured covariates say nothing about their own errors.
    for j in range(s.p if s.population == UNIFORM else 0, s.d):
        pivot = larger(system[j, j], _TINY)
        inverse = 1.0 / pivot
        if s.incomplete:
            seen = (block[s.status_row + j] != MISSING) * (s.side[j] == 0.0)
            pivot, inverse = where(seen, pivot, 1.0), inverse * seen
        deviation = residual[j]
        chi_square += deviation * inverse * deviation
        determinant *= pivot
        for i in range(j + 1, size):
            row = system[i]
            gain = row[j] * inverse
            residual[i] -= gain * deviation
            for k in range(j + 1, i + 1):
                row[k] -= gain * system[k, j]
    return chi_square, determinant


@inline
def margin_in_sigmas(s: State) -> tuple[Lanes, Lanes]:
    """After conditioning: the expected margin over its standard deviation, and the latter."""
    sigma = sqrt(larger(s.system[s.d, s.d], _TINY))
    return s.residual[s.d] / sigma, sigma


@kernel
def density(s: State, block: LaneVector, group: int) -> tuple[Lanes, Lanes]:
    """Score and determinant: the density is proportional to exp(-score / 2) / sqrt(determinant)."""
    fill(s, block, group)
    if s.has_limits and set_aside_limit(s, block, FIRST_LIMIT, s.p, s.d):
        score, determinant = condition(s, block, s.d + 1)
        limited = repeat(0.0)
        for j in range(s.p, s.d):
            limited += abs(s.side[j])
        margin, _ = margin_in_sigmas(s)
        return score - 2.0 * limited * log_normal_cdf(margin), determinant
    return condition(s, block, s.d)


Line = tuple[float, float, float, float, float]


@inline
def line_of(s: State, group: int) -> Line:
    """A group's mean x, mean y, slope, variance of x and scatter variance, for a plain line."""
    k = component_of(s, group)
    mean, slope = s.means[k, 0], s.coefficients[0, 1]
    mean_y = s.coefficients[0, 0] + slope * (mean + s.offset[0])
    return mean, mean_y, slope, s.covs[k, 0, 0], scatter_variance(s, group, 0)


@inline
def line_density(block: LaneVector, line: Line) -> tuple[Lanes, Lanes]:
    """``density`` for a plain line, in scalar formulas that have no large cancelling terms."""
    mean_x, mean_y, slope, variance, scatter = line
    dx, dy = block[0] - mean_x, block[1] - mean_y
    xx, xy, yy = block[2], block[3], block[4] + scatter
    across = dy - slope * dx
    determinant = xx * (yy + variance * slope * slope) + variance * yy
    determinant = larger(determinant - xy * (xy + 2.0 * slope * variance), _TINY)
    form = variance * across * across + dx * (yy * dx - 2.0 * xy * dy) + xx * dy * dy
    return form / determinant, determinant
