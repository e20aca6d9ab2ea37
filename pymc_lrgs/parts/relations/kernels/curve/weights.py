"""The weight of a node: the joint density of a point's true covariates and its measurements.

A row is one normal term of a point's errors, and has nodes of its own. A node x_k is a value of the
vector of true covariates, in standard units. Its weight in scatter component s is

    w_ks = h_k p(measured x | x_k) * p(x_k) * pi_s N(measured y | f(x_k) + e_k + o_s, C_s(x_k) + M)

    h_k          the quadrature's weight, times the weight of the node's row
    p(x)         the population's density
    f            the curve, with any random effects
    pi_s, o_s    the scatter component's probability and offset
    C_s(x)       its covariance
    e_k, M       the mean and covariance of the responses' errors, given the covariates' errors

A missing response is left out of the normal, and a point's first limit is integrated over. Powers
of 2 pi are left out. The grid stores the factors apart, so that a move recomputes only those it
changes:

    log_node_weight   log(h_k p(measured x | x_k))
    log_population    log p(x_k)
    log_defined       NEVER where f is undefined, and else 0
    log_response      log_node_weight + log_defined - deviance / 2. The deviance is the normal's
                      chi-square, less any 2 log P(beyond the limit), without the determinant
    response_factor   pi_s / sqrt(determinant of the normal's covariance)

b numbers a block of eight nodes. Point i has those in range(first_block[i], first_block[i + 1]).
``grid.basis[b]`` is the basis functions u_t(x_k), of which the first p are x_k itself. Every
point must have at least one block.

``curve.rows`` stores a vector of *fields* for each row: the m measured responses, the lower
triangle of M, and then an index, any limits and any random effects. It holds no covariates, so
``rows.d`` must equal ``line.m``. ``measured`` is a copy of that vector, for the row that block b
belongs to. ``slope_field`` and the like give the index in it at which one kind of effect begins,
or zero if there is none.

Response r's ``coefficients`` are (c_0, c_1 ... c_T, delta, x_break, g_1 ... g_p). Only a broken
line has the change of slope delta and the break x_break, and only a scatter trend has g.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import Lanes, larger, repeat, smaller, sqrt
from pymc_lrgs.jit.linalg import clear, invert, stack_lane_vector, stack_vector
from pymc_lrgs.jit.pointers import LaneVector, Vector, Writes
from pymc_lrgs.jit.special import exp, log
from pymc_lrgs.likelihood.additions import LARGEST_LOG_WIDTH
from pymc_lrgs.mcmc.density.gaussian import Joint, deviance_of, effect, scatter_factor, stack_joint
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.records.points import entry, triangle_field
from pymc_lrgs.parts.relations.forms.curve import LARGEST_LOG_FACTOR
from pymc_lrgs.parts.relations.kernels.curve.grid import Grid
from pymc_lrgs.parts.relations.kernels.curve.parameters import CurveParameters

# Caps a scaled log weight, so that neither a weight nor a sum of them overflows, as exp(710) would.
# A sum that reaches the cap is never used: the caller repeats it with a larger ``log_scale``.
_LARGEST_LOG_WEIGHT = 500.0


@inline
def node_weights(grid: Grid, b: int, s: int, log_scale: float) -> Lanes:
    """Return w_ks / exp(log_scale), for the nodes of block b."""
    exponent = grid.log_population[b] + grid.log_response[b, s] - log_scale
    return exp(smaller(_LARGEST_LOG_WEIGHT, exponent)) * grid.response_factor[b, s]


@inline
def _response_mean(
    grid: Grid, curve: CurveParameters, measured: LaneVector, b: int, s: int, r: int
) -> Lanes:
    """Return f(x_k) + e_k + o_s for response r, where

        f(x) = c_0 + sum over t of c_t u_t(x) + added_mean + a + v'x + delta max(x[0] - x_break, 0).

    x[0] is the first covariate. ``added_mean`` is any function of the user's, plus the shift by any
    shared errors. a and v are the point's random effects on the intercept (``height_field``) and on
    the slopes.
    """
    coefficients = curve.coefficients[r]
    basis = grid.basis[b]
    mean = coefficients[0] + curve.line.scatter_offsets[s, r] + grid.mean_error[b, r]
    for t in range(curve.n_basis):
        mean += coefficients[1 + t] * basis[t]
    if curve.has_added_mean:
        mean += grid.added_mean[b, r]
    mean += effect(measured, curve.rows.height_field, r)
    for j in range(curve.n_random_slopes):
        mean += measured[curve.rows.slope_field + r * curve.n_random_slopes + j] * basis[j]
    if curve.n_breaks:
        change_of_slope = coefficients[1 + curve.n_basis]
        break_point = coefficients[2 + curve.n_basis]
        mean += change_of_slope * larger(basis[0] - break_point, 0.0)
    return mean


@inline
def _trend_factor(grid: Grid, curve: CurveParameters, b: int, r: int) -> Lanes:
    """Return exp(min(g'x_k, LARGEST_LOG_FACTOR)), the trend's factor on r's standard deviation.

    The cap keeps far nodes from overflowing.
    """
    if not curve.n_trends:
        return repeat(1.0)
    first = 1 + curve.n_basis + 2 * curve.n_breaks  # the index of g_1
    log_factor = repeat(0.0)
    for j in range(curve.n_trends):
        log_factor += curve.coefficients[r, first + j] * grid.basis[b, j]
    return exp(-larger(-log_factor, -LARGEST_LOG_FACTOR))


@inline
def _set_normal(
    joint: Writes[Joint], grid: Grid, curve: CurveParameters, measured: LaneVector, b: int, s: int
) -> None:
    """Set the responses' residuals at block b, and the lower triangle of C_s(x_k) + M.

        C_s(x)[r, q] = Sigma[r, q] multiplier_s widening_r widening_q + extra_s[r, q]

    Sigma is the covariance ``line.scatter``. The multiplier and the extra covariance define
    scatter component s.

    widening_r multiplies response r's standard deviation: it is the trend's factor times that of
    any random effect on it.
    """
    line = curve.line
    widening = stack_lane_vector(line.m)
    for r in range(line.m):
        joint.residual[r] = measured[r] - _response_mean(grid, curve, measured, b, s, r)
        joint.side[r] = repeat(0.0)  # no limit, until `deviance_of` marks one
        widening[r] = _trend_factor(grid, curve, b, r) * scatter_factor(curve.rows, measured, r)
        for q in range(r + 1):
            error = measured[triangle_field(line.m, r, q)]
            scatter = line.scatter[r, q] * line.scatter_multipliers[s] * widening[r] * widening[q]
            joint.cov[r, q] = error + scatter + line.scatter_extras[s, r, q]


@kernel
def weigh_responses(grid: Writes[Grid], curve: CurveParameters, first: int, last: int) -> None:
    """Recompute ``log_response`` and ``response_factor``, for the points in range(first, last).

    Keeping pi_s / sqrt(determinant) out of the exponent saves a logarithm at each node.
    """
    line = curve.line
    rows = curve.rows
    joint = stack_joint(rows.d)
    measured = stack_lane_vector(rows.n_fields)  # one row's fields, the same in every lane
    for b in range(grid.first_block[first], grid.first_block[last]):
        for a in range(rows.n_fields):
            measured[a] = entry(rows.blocks, grid.row[b], a)
        log_node_weight = grid.log_node_weight[b]
        if curve.has_added_mean:
            log_node_weight += grid.log_defined[b]
        for s in range(line.n_scatter_components):
            _set_normal(joint, grid, curve, measured, b, s)
            deviance, determinant = deviance_of(joint, rows, measured)
            grid.log_response[b, s] = log_node_weight - 0.5 * deviance
            grid.response_factor[b, s] = line.scatter_weights[s] / sqrt(determinant)


@inline
def _read_effects(
    shift: Writes[Vector], inverse_width: Writes[Vector], grid: Grid, index: int, p: int
) -> float:
    """Set one point's shift and the diagonal of its W^-1, and return log det W."""
    log_det = 0.0
    for j in range(p):
        if grid.origin_field:
            shift[j] = entry(grid.population_blocks, index, grid.origin_field + j)
        if grid.width_field:
            log_width = entry(grid.population_blocks, index, grid.width_field + j)
            log_width = max(min(log_width, LARGEST_LOG_WIDTH), -LARGEST_LOG_WIDTH)
            inverse_width[j] = math.exp(-log_width)
            log_det += log_width
    return log_det


@kernel
def weigh_population(grid: Writes[Grid], components: Components, first: int, last: int) -> None:
    """Recompute log p(x_k), for the points in range(first, last).

        p(x) = sum over components n of  weight_n N(x | mean_n + shift, W cov_n W)

    The shift is the point's random effect on the mean of its true covariates, or zero. The diagonal
    matrix W holds its factors on their widths, or is the identity.
    """
    p = components.p
    count = components.count
    log_constants = stack_vector(count)  # log(weight_n / sqrt(det cov_n))
    log_densities = stack_lane_vector(count)
    deviation = stack_lane_vector(p)
    shift = stack_vector(p)
    inverse_width = stack_vector(p)
    for n in range(count):
        log_det = invert(components.covs[n], grid.precisions[n], p)
        log_constants[n] = math.log(components.weights[n]) - 0.5 * log_det
    clear(shift)
    point = first - 1
    log_det_width = 0.0
    for i in range(p):
        inverse_width[i] = 1.0
    for b in range(grid.first_block[first], grid.first_block[last]):
        if (grid.origin_field or grid.width_field) and b == grid.first_block[point + 1]:
            point += 1
            index = grid.row[b] if grid.population_is_by_row else point
            log_det_width = _read_effects(shift, inverse_width, grid, index, p)

        largest = repeat(-math.inf)
        for n in range(count):
            precision = grid.precisions[n]
            log_density = repeat(log_constants[n] - log_det_width)
            # Half of the quadratic form, from the lower triangle of the precision.
            for i in range(p):
                deviation[i] = grid.basis[b, i] - (components.means[n, i] + shift[i])
                deviation[i] *= inverse_width[i]
                weighted = 0.5 * precision[i, i] * deviation[i]
                for j in range(i):
                    weighted += precision[i, j] * deviation[j]
                log_density -= weighted * deviation[i]
            log_densities[n] = log_density
            largest = larger(log_density, largest)

        # The log of the sum over components, with the largest term taken out against underflow.
        log_sum = largest
        if count > 1:
            relative_sum = repeat(0.0)
            for n in range(count):
                relative_sum += exp(log_densities[n] - largest)
            log_sum = largest + log(relative_sum)
        grid.log_population[b] = log_sum
