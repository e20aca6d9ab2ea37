"""What is recorded beside each draw of a curve: the quadrature's error, and some probabilities.

Point i's likelihood L_i is the sum of the weights w_ks, over its nodes k and the scatter components
s. So P_ks = w_ks / L_i is the posterior probability of (k, s), and

    P(point i is in scatter component s) = sum over k of P_ks.

The relative error of L_i, from the grid's step and from its finite length, is estimated as

    error_i = A^4 / 8 + (the sum of P_ks over the nodes at the grid's ends),
    A = sum over k and s of (-1)^k P_ks.

The first term is derived for a normal integrand of standard deviation sigma. The trapezoid rule
with step h then has a relative error of about 2 q^4, where q = exp(-pi^2 sigma^2 / (2 h^2)). With
step 2 h the error is about 2 q. That coarser rule, on every other node, gives L_i (1 + A). So |A|
is about 2 q, and 2 q^4 = A^4 / 8.

The sample has log L = sum over i of multiplicity_i log L_i, where the multiplicity is 1 for the
table's ``n_real`` points and negative for censored points. The errors' signs vary between points,
so the error of log L is taken to be sqrt(sum over i of (multiplicity_i error_i)^2).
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
    count_points,
    curve_marginals,
    in_lanes,
    join_blocks,
)
from pymc_lrgs.parts.relations.kernels.curve.quadrature import scaled_likelihood
from pymc_lrgs.parts.relations.kernels.curve.weights import node_weights


class NodeSummary(Record):
    parity: LaneVector  # (block,): (-1)^k, or 0 if the covariates are exact or the nodes random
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
        sum_of_squares += error * error
        if i < grid.n_real:
            for s in range(n_scatter_components):
                summary.scatter_probability[s, i] = total(by_scatter_component[s]) / likelihood
    summary.error = math.sqrt(sum_of_squares)
