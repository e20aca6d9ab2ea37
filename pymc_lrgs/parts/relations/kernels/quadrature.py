"""The likelihood about a curve, summed over nodes of the true covariate. A block is eight nodes.

    L_i = sum over nodes and scatter components of
          step p(node) N(x_i | node) share N(y_i | curve(node), ...)

The population's factor and the responses' are kept apart, so that a move redoes only its own.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, lane, larger, repeat, smaller, sqrt, total
from pymc_lrgs.jit.linalg import clear, invert, stack_lane_vector, stack_vector
from pymc_lrgs.jit.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Matrices,
    Matrix,
    Vector,
    Writes,
)
from pymc_lrgs.jit.random import Stream, uniform
from pymc_lrgs.jit.records import Fixed, Record
from pymc_lrgs.jit.special import exp, log
from pymc_lrgs.mcmc.density.gaussian import Joint, deviance_of, effect, scatter_factor, stack_joint
from pymc_lrgs.mcmc.records.line import (
    Components,
    Line,
)
from pymc_lrgs.mcmc.records.points import Points, entry, set_entry, triangle_row

_RANGE = 1e30  # of a point's total weight, above or below 1


class CurveParameters(Record):
    """Each response has a constant, the terms' coefficients, any hinge and break, and any trend."""

    coefficients: Matrix
    line: Line  # for its scatter components
    rows: Points  # the measured responses
    n_terms: Fixed
    broken: Fixed
    n_trends: Fixed  # the number of covariates in which the log scatter is linear
    n_slopes: Fixed  # the number of covariates, if there are random slopes
    has_added: Fixed
    low: float  # the ends of the break's range
    high: float


class Grid(Record):
    """Every point's nodes, and the parts of their weights."""

    row: Integers  # each block's row among the responses' points
    first: Integers  # each point's first block
    powers: Vector  # the exponent of each point's likelihood in the sample's
    n_real: int  # the points after these are censored ones, of the normaliser
    terms: LaneMatrix  # the covariates, then their higher powers
    factors: Integers  # for each higher power, the two earlier terms whose product it is
    added: LaneMatrix  # to each response's mean, by a function of the user's or by shared errors
    expected_error: LaneMatrix  # each response's mean error, given the covariates' errors
    log_step: LaneVector  # the quadrature weight, times the measured covariates' likelihood
    log_population: LaneVector
    # For each scatter component, a node's weight is exp(log_population + log_response) factor.
    log_response: LaneMatrix
    factor: LaneMatrix
    peak: Vector  # by point: an exponent that is taken out, to keep its weights in range
    precisions: Matrices  # working space, by component
    # The population's points, and where they hold their random effects. That is zero for nowhere.
    covariates: LaneMatrix
    origin_row: int


@inline
def raise_terms(grid: Writes[Grid], b: int) -> None:
    """Work out the higher powers, after block b's covariates have changed."""
    terms, count = grid.terms[b], len(grid.factors) // 2
    for t in range(count):
        terms[len(terms) - count + t] = terms[grid.factors[2 * t]] * terms[grid.factors[2 * t + 1]]


@inline
def _fill(
    joint: Writes[Joint], grid: Grid, curve: CurveParameters, block: LaneVector, b: int, s: int
) -> None:
    """Set up the responses' residuals about the curve, and their covariance, at block b."""
    line, terms, widening = curve.line, grid.terms[b], stack_lane_vector(curve.line.m)
    for r in range(line.m):
        own = curve.coefficients[r]
        mean = own[0] + line.scatter_offsets[s, r] + grid.expected_error[b, r]
        for t in range(curve.n_terms):
            mean += own[1 + t] * terms[t]
        if curve.has_added:
            mean += grid.added[b, r]
        mean += effect(block, curve.rows.height_row, r)
        for j in range(curve.n_slopes):
            mean += block[curve.rows.slope_row + r * curve.n_slopes + j] * terms[j]
        if curve.broken:
            mean += own[1 + curve.n_terms] * larger(terms[0] - own[2 + curve.n_terms], 0.0)
        joint.residual[r], joint.side[r], trend = block[r] - mean, repeat(0.0), repeat(0.0)
        for j in range(curve.n_trends):
            trend += own[1 + curve.n_terms + 2 * curve.broken + j] * terms[j]
        widening[r] = exp(-larger(-trend, -100.0)) if curve.n_trends else repeat(1.0)
        widening[r] *= scatter_factor(curve.rows, block, r)
        for t in range(r + 1):
            scatter = line.scatter[r, t] * line.scatter_multipliers[s] * widening[r] * widening[t]
            joint.cov[r, t] = (
                block[triangle_row(line.m, r, t)] + scatter + line.scatter_extras[s, r, t]
            )


@kernel
def weigh_responses(grid: Writes[Grid], curve: CurveParameters, first: int, last: int) -> None:
    """Recompute the responses' part of the weights, for the points in range(first, last)."""
    line, rows = curve.line, curve.rows
    joint, block = stack_joint(rows.d), stack_lane_vector(rows.n_rows)
    for b in range(grid.first[first], grid.first[last]):
        for k in range(rows.n_rows):
            block[k] = entry(rows.blocks, grid.row[b], k)
        for s in range(line.n_scatter_components):
            _fill(joint, grid, curve, block, b, s)
            deviance, determinant = deviance_of(joint, rows, block)
            grid.log_response[b, s] = grid.log_step[b] - 0.5 * deviance
            grid.factor[b, s] = line.scatter_weights[s] / sqrt(determinant)


@kernel
def weigh_population(grid: Writes[Grid], components: Components, first: int, last: int) -> None:
    """Recompute the population's log density, for the points in range(first, last)."""
    p, count = components.p, components.count
    log_weights = stack_vector(count)
    each, deviation = stack_lane_vector(count), stack_lane_vector(p)
    for k in range(count):
        log_det = invert(components.covs[k], grid.precisions[k], p)
        log_weights[k] = math.log(components.weights[k]) - 0.5 * log_det
    point, origin = first, stack_vector(p)
    clear(origin)
    for b in range(grid.first[first], grid.first[last]):
        best, density = repeat(-math.inf), repeat(0.0)
        point += b == grid.first[point + 1]
        for i in range(p if grid.origin_row else 0):
            origin[i] = entry(grid.covariates, point, grid.origin_row + i)
        for k in range(count):
            logp, precision = repeat(log_weights[k]), grid.precisions[k]
            for i in range(p):
                deviation[i] = grid.terms[b, i] - (components.means[k, i] + origin[i])
                weighted = 0.5 * precision[i, i] * deviation[i]
                for j in range(i):
                    weighted += precision[i, j] * deviation[j]
                logp -= weighted * deviation[i]
            each[k], best = logp, larger(logp, best)
        if count > 1:
            for k in range(count):
                density += exp(each[k] - best)
            best += log(density)
        grid.log_population[b] = best


@kernel
def _find_peak(grid: Writes[Grid], i: int) -> None:
    highest, peak = repeat(-math.inf), -math.inf
    for b in range(grid.first[i], grid.first[i + 1]):
        for s in range(len(grid.log_response[b])):
            highest = larger(grid.log_population[b] + grid.log_response[b, s], highest)
    for k in range(WIDTH):
        peak = max(peak, lane(highest, k))
    grid.peak[i] = peak


@inline
def _node_weights(grid: Grid, b: int, s: int, peak: float) -> Lanes:
    """Return the weights of block b's nodes for scatter component s, divided by exp(peak)."""
    exponent = grid.log_population[b] + grid.log_response[b, s] - peak
    return exp(smaller(500.0, exponent)) * grid.factor[b, s]


@inline
def _total_weight(grid: Writes[Grid], i: int) -> float:
    """Add up point i's weights. Its peak seldom has to be found again, which saves a pass."""
    whole = 0.0
    for attempt in range(2):
        mass = repeat(0.0)
        for b in range(grid.first[i], grid.first[i + 1]):
            for s in range(len(grid.log_response[b])):
                mass += _node_weights(grid, b, s, grid.peak[i])
        whole = total(mass)
        if attempt or 1.0 / _RANGE < whole < _RANGE:
            break
        _find_peak(grid, i)
    return whole


@kernel
def sum_nodes(grid: Writes[Grid], first: int, last: int) -> float:
    """Return the log likelihood of the points in range(first, last), up to a constant."""
    result, product = 0.0, 1.0  # one logarithm serves many points
    for i in range(first, last):
        whole = _total_weight(grid, i)
        result += grid.powers[i] * grid.peak[i]
        if i >= grid.n_real:
            result += grid.powers[i] * math.log(whole)
        elif 1.0 / _RANGE < product < _RANGE:
            product *= whole
        else:
            result, product = result + math.log(product), whole
    return result + math.log(product)


class ByPoint(Record):
    log_likelihood: Vector


@kernel
def weigh_each_point(own: Writes[ByPoint], grid: Writes[Grid], curve: CurveParameters) -> None:
    weigh_responses(grid, curve, 0, len(grid.powers))
    for i in range(grid.n_real):
        own.log_likelihood[i] = sum_nodes(grid, i, i + 1)


@inline
def _choose_node(rng: Writes[Stream], grid: Writes[Grid], i: int) -> int:
    """Draw one of point i's nodes, by inversion."""
    target = uniform(rng) * _total_weight(grid, i) * (1.0 - 1e-12)
    peak = grid.peak[i]
    for b in range(grid.first[i], grid.first[i + 1]):
        weights = repeat(0.0)
        for s in range(len(grid.log_response[b])):
            weights += _node_weights(grid, b, s, peak)
        if target <= total(weights):
            chosen = 0
            for k in range(WIDTH - 1):
                target -= lane(weights, k)
                chosen += target > 0.0
            return b * WIDTH + chosen
        target -= total(weights)
    return grid.first[i] * WIDTH


@kernel
def draw_covariates(rng: Writes[Stream], points: Writes[Points], grid: Writes[Grid]) -> None:
    """Draw each point's true covariates from its nodes, in proportion to their weights."""
    for i in range(points.n):
        node = _choose_node(rng, grid, i)
        for j in range(points.p):
            set_entry(points.blocks, i, j, entry(grid.terms, node, j))


class Reports(Record):
    """What is recorded beside a draw. ``parity`` and ``edge`` are as in ``Nodes``."""

    parity: LaneVector
    edge: LaneVector
    error: float
    scatter_probability: Matrix  # (scatter component, real point)


@kernel
def report(reports: Writes[Reports], grid: Writes[Grid]) -> None:
    """Estimate the error as the graph does, and find the scatter components' probabilities."""
    squares, count = 0.0, len(reports.scatter_probability)
    by_component = stack_lane_vector(count)
    for i in range(len(grid.powers)):
        mass = _total_weight(grid, i)
        alternating, at_edges = repeat(0.0), repeat(0.0)
        for s in range(count):
            by_component[s] = 0.0
        for b in range(grid.first[i], grid.first[i + 1]):
            for s in range(len(grid.log_response[b])):
                part = _node_weights(grid, b, s, grid.peak[i])
                alternating += part * reports.parity[b]
                at_edges += part * reports.edge[b]
                by_component[s] += part
        square = (total(alternating) / mass) * (total(alternating) / mass)
        error = grid.powers[i] * (square * square / 8.0 + total(at_edges) / mass)
        squares += error * error
        if i < grid.n_real:
            for s in range(count):
                reports.scatter_probability[s, i] = total(by_component[s]) / mass
    reports.error = math.sqrt(squares)
