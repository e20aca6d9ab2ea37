"""What is recorded beside each draw of a curve: the quadrature's error, and some probabilities.

Point i's likelihood L_i is the sum of the weights w_ks, over its nodes k and the scatter components
s. So P_ks = w_ks / L_i is the posterior probability of (k, s), and

    P(point i is in scatter component s) = sum over k of P_ks.

The relative error of L_i, from the grid's step and from its finite length, is estimated as

    error_i = A^4 / 8 + (the sum of P_ks over the nodes at the grid's ends),
    A = sum over k and s of (-1)^k P_ks.

The first term is derived for a normal integrand of standard deviation sigma. Let h be the step,
q = exp(-pi^2 sigma^2 / (2 h^2)), and u = (the distance from an even node to the peak) / h. The
trapezoid rule has a relative error of about 2 q^4 cos(2 pi u). The rule with step 2 h, on the even
nodes, gives L_i (1 + A), so A is about 2 q cos(pi u). If the cosines are taken to be 1, the error
is 2 q^4 = A^4 / 8. That is a typical value and no bound: for a peak midway between two nodes A = 0,
while the error is still 2 q^4 in size.

The second term stands for the part of the integral that lies beyond the grid.

The sample has log L = sum over i of multiplicity_i log L_i, where the multiplicity is 1 for the
table's ``n_real`` points. For a censored point it is minus the number of the table's points that
share it. The error of log L is taken to be sqrt(sum over i of (multiplicity_i error_i)^2). That
suits the step's errors, whose signs vary with u. A short grid always makes L_i too small, so the
formula understates that error if many points have it.

There is no grid if a point's covariates are exact (it has one node), or if the nodes are drawn at
random in each sweep (``relation.resolution`` is None). ``parity`` is then 0, so A = 0.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import repeat, total
from pymc_lrgs.jit.pointers import LaneVector, Matrix, Writes
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.relations.kernels.curve.grid import (
    Grid,
    count_censored,
    curve_marginals,
    in_lanes,
    join_blocks,
)
from pymc_lrgs.parts.relations.kernels.curve.quadrature import (
    censored_log_likelihood,
    scaled_likelihood,
)
from pymc_lrgs.parts.relations.kernels.curve.weights import node_weights


class NodeSummary(Record):
    parity: LaneVector  # (block,): (-1)^k, or 0 if there is no grid
    edge: LaneVector  # (block,): 1 at the ends of a grid, and else 0
    error: float  # of log L
    scatter_probability: Matrix  # (scatter component, real point)


def new_summary(state: ChainState, n_scatter_components: int) -> NodeSummary:
    """Make the record, with the nodes' parities and ends in the order of the grid's blocks."""
    marginals = curve_marginals(state)
    return NodeSummary(
        parity=in_lanes(join_blocks(state, [marginal.nodes.parity for marginal in marginals])),
        edge=in_lanes(join_blocks(state, [marginal.nodes.edge for marginal in marginals])),
        scatter_probability=np.zeros((n_scatter_components, state.regression.spec.table.n)),
    )


@inline
def _sums_for_error(
    summary: NodeSummary, grid: Grid, i: int, log_scale: float
) -> tuple[float, float]:
    """Return point i's alternating sum of w_ks, and its sum at the ends, over exp(log_scale)."""
    alternating = repeat(0.0)
    at_ends = repeat(0.0)
    for b in range(grid.first_block[i], grid.first_block[i + 1]):
        for s in range(len(grid.log_response[b])):
            weights = node_weights(grid, b, s, log_scale)
            alternating += weights * summary.parity[b]
            at_ends += weights * summary.edge[b]
    return total(alternating), total(at_ends)


@inline
def _relative_error(alternating: float, at_ends: float) -> float:
    square = alternating * alternating
    return square * square / 8.0 + abs(at_ends)


@kernel
def summarise_nodes(summary: Writes[NodeSummary], grid: Writes[Grid]) -> None:
    """Fill in the error and the probabilities, from the grid's stored weights."""
    n_scatter_components = len(summary.scatter_probability)
    sum_of_squares = 0.0
    for i in range(grid.n_real):
        likelihood = scaled_likelihood(grid, i)  # like the weights, over exp(log_scale[i])
        alternating, at_ends = _sums_for_error(summary, grid, i, grid.log_scale[i])
        sum_of_squares += _relative_error(alternating / likelihood, at_ends / likelihood) ** 2
        summary.scatter_probability[0, i] = 1.0
        for s in range(1, n_scatter_components):
            weights = repeat(0.0)
            for b in range(grid.first_block[i], grid.first_block[i + 1]):
                weights += node_weights(grid, b, s, grid.log_scale[i])
            summary.scatter_probability[s, i] = total(weights) / likelihood
            summary.scatter_probability[0, i] -= total(weights) / likelihood
        summary.scatter_probability[0, i] = max(summary.scatter_probability[0, i], 0.0)

    # A censored point's terms have the same nodes, so their errors cancel as their values do.
    for i in range(grid.n_real, grid.n_real + count_censored(grid)):
        log_likelihood = censored_log_likelihood(grid, i)
        alternating = 0.0
        at_ends = 0.0
        for term in range(len(grid.signs)):
            sums = _sums_for_error(summary, grid, i + term * count_censored(grid), log_likelihood)
            alternating += grid.signs[term] * sums[0]
            at_ends += grid.signs[term] * sums[1]
        sum_of_squares += (grid.multiplicity[i] * _relative_error(alternating, at_ends)) ** 2
    summary.error = math.sqrt(sum_of_squares)
