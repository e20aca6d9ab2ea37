"""What is recorded beside each draw of a curve: the quadrature's error, and some probabilities.

A node's share is w_ks / L_i, as in ``quadrature``. A point's probability of being in scatter
component s is the sum of its shares over k. The relative error of L_i is estimated as

    error_i = A^4 / 8 + (the share at the ends of its grid),

where A is the alternating sum of its shares: see `CurveMarginal.quadrature_errors`. The errors'
signs vary, so that of log L is taken to be sqrt(sum over i of (multiplicity_i error_i)^2).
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
    parity: LaneVector  # (block,): 1 and -1 by turns, or 0 if there is nothing to integrate
    edge: LaneVector  # (block,): 1 at the ends of a grid, and else 0
    error: float  # of log L
    scatter_probability: Matrix  # (scatter component, real point)


def new_summary(state: ChainState, n_scatter_components: int) -> NodeSummary:
    marginals = curve_marginals(state)
    return NodeSummary(
        parity=in_lanes(join_blocks(state, [marginal.nodes.parity for marginal in marginals])),
        edge=in_lanes(join_blocks(state, [marginal.nodes.edge for marginal in marginals])),
        scatter_probability=np.zeros((n_scatter_components, state.regression.spec.table.n)),
    )


@kernel
def summarise_nodes(summary: Writes[NodeSummary], grid: Writes[Grid]) -> None:
    """Fill in the error and the probabilities, from the weights as they stand."""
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
        alternating_share = total(alternating) / likelihood  # A
        square = alternating_share * alternating_share
        error = grid.multiplicity[i] * (square * square / 8.0 + total(at_ends) / likelihood)
        sum_of_squares += error * error
        if i < grid.n_real:
            for s in range(n_scatter_components):
                summary.scatter_probability[s, i] = total(by_scatter_component[s]) / likelihood
    summary.error = math.sqrt(sum_of_squares)
