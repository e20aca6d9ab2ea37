"""The nodes of all points, in blocks of eight, with room for the factors of their weights.

A node is a value x_k of a point's true covariates, in standard units. Each row of a point has nodes
of its own. Those of a row are consecutive, and so are those of a point. The real points come first,
and then the censored points of any normaliser. ``weights`` has the formula for the weights.
"""

from typing import cast

import numpy as np

from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Matrices,
    Vector,
    Writes,
    lane_array,
)
from pymc_lrgs.jit.records import Record
from pymc_lrgs.likelihood.algebra import NEVER
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.relations.forms.curve import CurvedRelation
from pymc_lrgs.parts.relations.forms.curve_marginal import CurveMarginal

# Of each row, where the nodes are an ensemble. Any number is valid, and this is a convention.
ENSEMBLE_BLOCKS = 2


class Grid(Record):
    """Shapes leave out the last axis, of lanes."""

    row: Integers  # (block,): its row among the measured responses
    first_block: Integers  # (point + 1,)
    # (point,): the power of each point's likelihood in the sample's. It is 1 for a real point, and
    # for a censored one it is minus the number of points that it stands for.
    multiplicity: Vector
    n_real: int

    basis: LaneMatrix  # (block, basis function): the p covariates, and then their higher powers
    basis_pairs: Integers  # for each higher power, the two earlier functions whose product it is
    added_mean: LaneMatrix  # (block, m): see ``node_means``. It is empty if nothing is added
    mean_error: LaneMatrix  # (block, m): of each response, given the covariates' errors

    log_node_weight: LaneVector  # (block,): log h_k p(measured x | x_k)
    log_population: LaneVector  # (block,): log p(x_k)
    # Both (block, scatter component). The rest of a weight is exp(log_response) response_factor.
    log_response: LaneMatrix
    response_factor: LaneMatrix
    log_scale: Vector  # (point,): is taken out of its log weights, against overflow

    precisions: Matrices  # (component, p, p): working space
    # The blocks of the population's points, and where in a block the random effects on the true
    # covariates begin. That is zero if there are none.
    population_blocks: LaneMatrix
    origin_row: int


@inline
def count_points(grid: Grid) -> int:
    """Return the number of points, real and censored."""
    return len(grid.multiplicity)


@inline
def count_covariates(grid: Grid) -> int:
    return len(grid.precisions[0])


@inline
def set_higher_powers(grid: Writes[Grid], b: int) -> None:
    """Work out the rest of block b's basis functions, after its covariates have changed."""
    basis = grid.basis[b]
    pairs = grid.basis_pairs
    n_higher = len(pairs) // 2
    p = len(basis) - n_higher
    for t in range(n_higher):
        basis[p + t] = basis[pairs[2 * t]] * basis[pairs[2 * t + 1]]


def in_lanes(array: np.ndarray, padding: float | None = None) -> np.ndarray:
    """Reshape (block, node, ...) to (block, ..., lane). A lone node is repeated, or padded."""
    lanes = lane_array(len(array), *array.shape[2:])
    lanes[...] = np.moveaxis(array, 1, -1)
    if padding is not None:
        lanes[..., array.shape[1] :] = padding
    return lanes


def curve_marginals(state: ChainState) -> list[CurveMarginal]:
    """Give the likelihood of the real points, and then those of any censored ones."""
    return cast(list[CurveMarginal], state.regression.likelihood.marginals)


def _blocks_per_block(state: ChainState) -> int:
    """Give the grid's blocks for each of a marginal's. For an ensemble, that has one in a row."""
    relation = cast(CurvedRelation, state.regression.relation)
    return ENSEMBLE_BLOCKS if relation.resolution is None else 1


def join_blocks(state: ChainState, by_marginal: list[np.ndarray]) -> np.ndarray:
    """Join the marginals' (block, ...) arrays into one, with an entry for each of the grid's."""
    return np.concatenate(by_marginal).repeat(_blocks_per_block(state), axis=0)


def _basis_pairs(powers: tuple[tuple[int, int], ...]) -> np.ndarray:
    """Write each x_j^k with k > 1 as x_j^(k - 1) times x_j, and list the indices of those."""
    pairs = [(powers.index((j, k - 1)), powers.index((j, 1))) for j, k in powers if k > 1]
    return np.array(pairs, np.int64).ravel()


def lay_out_grid(state: ChainState, n_scatter_components: int) -> Grid:
    """Make the grid from the marginals' nodes. An ensemble's nodes are yet to be drawn."""
    problem = state.regression
    relation = cast(CurvedRelation, problem.relation)
    table = problem.spec.table
    copies = _blocks_per_block(state)

    rows, first_blocks, bases, mean_errors, log_weights = [], [], [], [], []
    n_rows = 0
    n_blocks = 0
    for marginal in curve_marginals(state):
        nodes = marginal.nodes
        log_measured_x, mean_error = marginal.covariate_errors.at(nodes.row, nodes.x)
        rows.append(n_rows + nodes.row)
        first_blocks.append(n_blocks + copies * marginal.rows.first[:-1])
        bases.append(np.stack(relation.basis_functions(nodes.x), axis=-1))
        mean_errors.append(mean_error / problem.scaling.y_scale)
        log_weights.append(log_measured_x + nodes.log_step)
        n_rows += nodes.row[-1] + 1
        n_blocks += copies * len(nodes.row)

    first_block = np.concatenate([*first_blocks, [n_blocks]])
    of_censored = [-divisor.counts for divisor in problem.likelihood.divisors]
    has_added_mean = problem.spec.effects.shared or not relation.built_in
    return Grid(
        row=join_blocks(state, rows),
        first_block=first_block,
        multiplicity=np.concatenate([np.ones(table.n), *of_censored]),
        n_real=table.n,
        basis=in_lanes(join_blocks(state, bases)),
        basis_pairs=_basis_pairs(relation.powers),
        added_mean=lane_array(n_blocks if has_added_mean else 0, table.m),
        mean_error=in_lanes(join_blocks(state, mean_errors)),
        log_node_weight=in_lanes(join_blocks(state, log_weights), padding=NEVER),
        log_population=lane_array(n_blocks),
        log_response=lane_array(n_blocks, n_scatter_components),
        response_factor=in_lanes(np.ones((n_blocks, 1, n_scatter_components))),
        log_scale=np.zeros(len(first_block) - 1),
        precisions=np.zeros((state.components.count, table.p, table.p)),
        population_blocks=state.points.blocks,
        origin_row=state.points.origin_row,
    )
