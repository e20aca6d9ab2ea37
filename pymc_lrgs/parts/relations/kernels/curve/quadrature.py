"""Sum over the nodes for a curve's likelihood, and draw the true covariates from among them.

A node x_k is a value of a point's true covariates. Its weight w_ks is the joint density of x_k, the
scatter component s and the point's measurements, times the quadrature's weight. So the integral
over the true covariates gives point i the likelihood

    L_i = sum over its nodes k, and over s, of w_ks.

The sample has log L = sum over i of multiplicity_i log L_i. The first ``n_real`` points are the
table's, and have a multiplicity of 1. Any others are censored points. A censored point's
multiplicity is minus the number of real points that share it, so that its likelihood divides the
sample's once for each of them.

Point i's nodes are the blocks in range(first_block[i], first_block[i + 1]), eight to a block.
Node k is one lane of a block b. In that lane, the grid stores

    w_ks = exp(log_population[b] + log_response[b, s]) * response_factor[b, s],

where log_population is the population's log density at x_k, and the other two hold all the rest.
`weigh_responses` recomputes those two, which depend on the curve.

``node_weights(grid, b, s, c)`` is w_ks / exp(c), for the block's eight nodes. To avoid overflow, c
is a number of the point's own, log_scale[i].
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, lane, larger, repeat, total
from pymc_lrgs.jit.pointers import Vector, Writes
from pymc_lrgs.jit.random import Stream, uniform
from pymc_lrgs.jit.records import Record
from pymc_lrgs.likelihood.rows import LEAST_SIGNED_SHARE
from pymc_lrgs.mcmc.records.points import Points, entry, set_entry
from pymc_lrgs.parts.relations.kernels.curve.grid import Grid, count_censored, count_points
from pymc_lrgs.parts.relations.kernels.curve.parameters import CurveParameters
from pymc_lrgs.parts.relations.kernels.curve.weights import node_weights, weigh_responses

# Sums and products of weights are kept within this factor of 1. A product of two such numbers is
# far from overflow, at 1e308. A much smaller range would need more rescaling and more logarithms.
_SAFE_RANGE = 1e30
# Keeps a draw below the sum of the weights, however the partial sums are rounded. It is far above
# the rounding error of 1e-16, and too small to bias the draw noticeably.
_ROUNDING_MARGIN = 1e-12


@inline
def _is_in_safe_range(value: float) -> bool:
    return 1.0 / _SAFE_RANGE < value < _SAFE_RANGE


@kernel
def _reset_scale(grid: Writes[Grid], i: int) -> None:
    """Set log_scale[i] to the largest log_population + log_response among point i's nodes."""
    by_lane = repeat(-math.inf)
    for b in range(grid.first_block[i], grid.first_block[i + 1]):
        for s in range(len(grid.log_response[b])):
            by_lane = larger(grid.log_population[b] + grid.log_response[b, s], by_lane)
    largest = -math.inf
    for k in range(WIDTH):
        largest = max(largest, lane(by_lane, k))
    grid.log_scale[i] = largest


@inline
def scaled_likelihood(grid: Writes[Grid], i: int) -> float:
    """Return L_i / exp(log_scale[i]).

    The stored scale is tried first, which usually saves a pass over the nodes. If the sum is
    outside the safe range, the scale is reset and the sum repeated. So read log_scale[i] after this
    call.
    """
    likelihood = 0.0
    for attempt in range(2):
        by_lane = repeat(0.0)
        for b in range(grid.first_block[i], grid.first_block[i + 1]):
            for s in range(len(grid.log_response[b])):
                by_lane += node_weights(grid, b, s, grid.log_scale[i])
        likelihood = total(by_lane)
        if attempt == 1 or _is_in_safe_range(likelihood):
            break
        _reset_scale(grid, i)
    return likelihood


@kernel
def censored_log_likelihood(grid: Writes[Grid], i: int) -> float:
    """Return the logarithm of the signed sum of censored point i's terms."""
    signed_sum = scaled_likelihood(grid, i)
    sum_of_sizes = signed_sum
    for term in range(1, len(grid.signs)):
        other = i + term * count_censored(grid)
        size = scaled_likelihood(grid, other)
        size *= math.exp(grid.log_scale[other] - grid.log_scale[i])
        signed_sum += grid.signs[term] * size
        sum_of_sizes += size
    return grid.log_scale[i] + math.log(max(signed_sum, LEAST_SIGNED_SHARE * sum_of_sizes))


@kernel
def sum_nodes(grid: Writes[Grid], first: int, last: int) -> float:
    """Return the sum of multiplicity_i log L_i over range(first, last), from the stored weights."""
    log_likelihood = 0.0
    product = 1.0  # real points' scaled likelihoods are multiplied, to take fewer logarithms
    for i in range(max(first, grid.n_real), min(last, grid.n_real + count_censored(grid))):
        log_likelihood += grid.multiplicity[i] * censored_log_likelihood(grid, i)
    for i in range(first, min(last, grid.n_real)):
        likelihood = scaled_likelihood(grid, i)
        log_likelihood += grid.log_scale[i]
        if _is_in_safe_range(product):
            product *= likelihood
        else:
            log_likelihood += math.log(product)
            product = likelihood
    return log_likelihood + math.log(product)


@kernel
def curve_log_likelihood(grid: Writes[Grid], curve: CurveParameters) -> float:
    """Reweigh the nodes for the present curve, and return log L.

    A broken line's break has a uniform prior. Outside that prior's range, return minus infinity.
    """
    if curve.n_breaks:
        for r in range(curve.line.m):
            # The row holds a constant, n_basis coefficients, the change of slope, and the break.
            break_point = curve.coefficients[r, 2 + curve.n_basis]
            if not curve.lowest_break < break_point < curve.highest_break:
                return -math.inf
    weigh_responses(grid, curve, 0, count_points(grid))
    return sum_nodes(grid, 0, count_points(grid))


class ByPoint(Record):
    log_likelihood: Vector  # (real point,)


@kernel
def weigh_each_point(by_point: Writes[ByPoint], grid: Writes[Grid], curve: CurveParameters) -> None:
    """Fill in log L_i for each real point, after the curve or the random effects have changed."""
    weigh_responses(grid, curve, 0, count_points(grid))
    for i in range(grid.n_real):
        by_point.log_likelihood[i] = sum_nodes(grid, i, i + 1)


@inline
def _choose_node(rng: Writes[Stream], grid: Writes[Grid], i: int) -> int:
    """Draw one of point i's nodes, and return its index in the grid, WIDTH * block + lane.

    With u uniform on (0, L_i), it is the first node at which the cumulative weight reaches u.
    """
    remaining = uniform(rng) * scaled_likelihood(grid, i) * (1.0 - _ROUNDING_MARGIN)
    log_scale = grid.log_scale[i]
    for b in range(grid.first_block[i], grid.first_block[i + 1]):
        weights = repeat(0.0)
        for s in range(len(grid.log_response[b])):
            weights += node_weights(grid, b, s, log_scale)
        if remaining <= total(weights):
            n_passed = 0  # the lanes whose cumulative weight is still below u
            for k in range(WIDTH - 1):
                remaining -= lane(weights, k)
                if remaining > 0.0:
                    n_passed += 1
            return b * WIDTH + n_passed
        remaining -= total(weights)
    return grid.first_block[i] * WIDTH  # reached only if the weights are not finite


@kernel
def draw_covariates(rng: Writes[Stream], points: Writes[Points], grid: Writes[Grid]) -> None:
    """Draw each point's true covariates from their full conditional, with s summed over.

        P(x_i = x_k | measurements, parameters) = (sum over s of w_ks) / L_i

    The draw is written to ``points``. A node's first p basis functions are its covariates.
    """
    for i in range(points.n):
        node = _choose_node(rng, grid, i)
        for j in range(points.p):
            set_entry(points.blocks, i, j, entry(grid.basis, node, j))
