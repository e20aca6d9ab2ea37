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

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import repeat, total
from pymc_lrgs.jit.linalg import stack_lane_vector
from pymc_lrgs.jit.pointers import LaneVector, Matrix, Writes
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.relations.kernels.curve.grid import (
    Grid,
    count_censored,
    count_points,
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


@kernel
def summarise_nodes(summary: Writes[NodeSummary], grid: Writes[Grid]) -> None:
    """Fill in the error and the probabilities, from the grid's stored weights.

    ``likelihood`` and ``weights`` are both divided by exp(log_scale[i]), which cancels in P_ks.
    """
    n_scatter_components = len(summary.scatter_probability)
    by_scatter_component = stack_lane_vector(n_scatter_components)
    sum_of_squares = 0.0
    for i in range(count_points(grid)):
        likelihood = scaled_likelihood(grid, i)
        alternating = repeat(0.0)
        at_ends = repeat(0.0)
        for s in range(n_scatter_components):
            by_scatter_component[s] = 0.0
        for b in range(grid.first_block[i], grid.first_block[i + 1]):
            for s in range(len(grid.log_response[b])):
                weights = node_weights(grid, b, s, grid.log_scale[i])
                alternating += weights * summary.parity[b]
                at_ends += weights * summary.edge[b]
                by_scatter_component[s] += weights
        alternating_sum = total(alternating) / likelihood  # A
        square = alternating_sum * alternating_sum
        error = grid.multiplicity[i] * (square * square / 8.0 + total(at_ends) / likelihood)
        if i >= grid.n_real and len(grid.signs) > 1:
            # A term's relative error grows by its ratio to the signed sum that it is in.
            first_term = grid.n_real + (i - grid.n_real) % count_censored(grid)
            log_sum = censored_log_likelihood(grid, first_term)
            error *= likelihood * math.exp(grid.log_scale[i] - log_sum)
        sum_of_squares += error * error
        if i < grid.n_real:
            for s in range(n_scatter_components):
                summary.scatter_probability[s, i] = total(by_scatter_component[s]) / likelihood
    summary.error = math.sqrt(sum_of_squares)
