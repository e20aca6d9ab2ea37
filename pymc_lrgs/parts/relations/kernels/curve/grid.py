"""The quadrature nodes of all points, in blocks of eight, with room for their weights' factors.

A node is a value x_k of a point's true covariates, in standard units. Each row of a point has
blocks of its own. The blocks of a row are consecutive, and so are the rows of a point. The table's
points ("real" points) come first, and then any censored points, whose likelihoods divide the
sample's.

A point's likelihood is the sum, over its nodes k and the scatter components s, of the weights

    h_k p(measured x | x_k)  *  p(x_k)  *  p(s, measured y | x_k, measured x),

where h_k is the quadrature's weight times the row's, and p(x) is the population's density.

The nodes come from *marginals*: a `CurveMarginal` is the NumPy likelihood of one set of points. If
``relation.resolution`` is None, the nodes are instead an *ensemble*, which is drawn at random in
each sweep. The marginal then has one placeholder block for each row, which the grid repeats.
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
from pymc_lrgs.mcmc.records.points import Points
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.relations.forms.curve import CurvedRelation
from pymc_lrgs.parts.relations.forms.curve_marginal import CurveMarginal

# The blocks in each row of an ensemble. Any number is valid: more nodes mix better, and cost more.
# This one is a convention.
ENSEMBLE_BLOCKS = 2


class Grid(Record):
    """Shapes leave out the last axis of a `LaneVector` or `LaneMatrix`, a block's eight nodes."""

    row: Integers  # (block,): the index of the block's row, among all points' rows
    first_block: Integers  # (point + 1,): point i has range(first_block[i], first_block[i + 1])
    # (point,): the sample's likelihood is the product of the points' likelihoods to these powers.
    # A real point has 1. A censored point has minus the number of real points that share it.
    multiplicity: Vector
    n_real: int  # the number of real points
    # (term,): a censored point's likelihood is the sum of some terms, with these signs. Each term
    # is stored as a point: all the first terms, then all the second ones, and so on.
    signs: Vector

    basis: LaneMatrix  # (block, basis function): the p covariates, then higher powers and products
    # Basis function p + t is the product of the functions basis_pairs[2 t] and [2 t + 1].
    basis_pairs: Integers
    # (block, m): what shared errors, or a function of the user's, add to the responses' means. It
    # has no blocks if the model has neither.
    added_mean: LaneMatrix
    # (block,), beside ``added_mean``: NEVER where the user's function is undefined, and else 0.
    log_defined: LaneVector
    mean_error: LaneMatrix  # (block, m): E(error of y | error of x = measured x - x_k)

    log_node_weight: LaneVector  # (block,): log(h_k p(measured x | x_k))
    log_population: LaneVector  # (block,): log p(x_k)
    # Both are (block, scatter component), and log_response includes log_node_weight. So
    # weight = exp(log_population + log_response) * response_factor, where response_factor is
    # the scatter component's weight over the root of the determinant of measured y's covariance.
    log_response: LaneMatrix
    response_factor: LaneMatrix
    log_scale: Vector  # (point,): subtracted from the point's log weights, to avoid overflow

    precisions: Matrices  # (component, p, p): space for the population's inverse covariances
    # In these blocks each lane is a point, not a node, and the second axis is the points' fields.
    # entry(population_blocks, i, origin_field + j) is the random effect on the mean of point i's
    # true covariate j. If there are no such effects, origin_field is zero.
    population_blocks: LaneMatrix
    population_is_by_row: int  # each of their lanes is a row of a point, and not a whole point
    origin_field: int
    width_field: int  # likewise, for the effect on the logarithm of its components' widths


@inline
def count_points(grid: Grid) -> int:
    """Return the number of points, real and censored."""
    return len(grid.multiplicity)


@inline
def count_censored(grid: Grid) -> int:
    """Return the number of censored points, each with all of its terms."""
    return (count_points(grid) - grid.n_real) // len(grid.signs)


@inline
def count_covariates(grid: Grid) -> int:
    """Return p."""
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
    """Reshape (block, node, ...) to (block, ..., lane).

    The node axis has length 8 or 1. A single node fills all eight lanes, unless ``padding`` is
    given, which then fills the last seven.
    """
    lanes = lane_array(len(array), *array.shape[2:])
    lanes[...] = np.moveaxis(array, 1, -1)
    if padding is not None:
        lanes[..., array.shape[1] :] = padding
    return lanes


def curve_marginals(state: ChainState) -> list[CurveMarginal]:
    """Give the marginal of the real points, and then that of each set of censored points."""
    return cast(list[CurveMarginal], state.regression.likelihood.marginals)


def _blocks_per_block(state: ChainState) -> int:
    """Give the number of times that the grid repeats each block of a marginal."""
    relation = cast(CurvedRelation, state.regression.relation)
    return ENSEMBLE_BLOCKS if relation.resolution is None else 1


def join_blocks(state: ChainState, by_marginal: list[np.ndarray]) -> np.ndarray:
    """Concatenate the marginals' (block, ...) arrays, and repeat blocks as the grid does."""
    return np.concatenate(by_marginal).repeat(_blocks_per_block(state), axis=0)


def _basis_pairs(relation: CurvedRelation) -> np.ndarray:
    """Give `Grid.basis_pairs`. ``powers`` has a pair (j, k) for each basis function x_j^k.

    Here j numbers a covariate, and k is a power, not a node. Each x_j^k with k > 1 is written as
    x_j^(k - 1) times x_j. For the basis (x, x^2, x^3), the result is [0, 0, 1, 0]. The products of
    two covariates come last.
    """
    powers = relation.powers
    pairs = [(powers.index((j, k - 1)), powers.index((j, 1))) for j, k in powers if k > 1]
    return np.array([*pairs, *relation.products], np.int64).ravel()


def lay_out_grid(state: ChainState, n_scatter_components: int, of_rows: Points) -> Grid:
    """Make the grid from the marginals' nodes. An ensemble's nodes are yet to be drawn.

    The effects on the true covariates are read from ``of_rows``, if that has fields for them.
    """
    problem = state.regression
    relation = cast(CurvedRelation, problem.relation)
    table = problem.spec.table
    copies = _blocks_per_block(state)

    rows, first_blocks, bases, mean_errors, log_weights = [], [], [], [], []
    n_rows = 0
    n_blocks = 0
    for marginal in curve_marginals(state):
        nodes = marginal.nodes  # ``row`` is (block,), ``x`` (block, node, p), ``log_step`` log h_k
        log_measured_x, mean_error = marginal.covariate_errors.at(nodes.row, nodes.x)
        rows.append(n_rows + nodes.row)
        first_blocks.append(n_blocks + copies * marginal.rows.first[:-1])
        bases.append(np.stack(relation.basis_functions(nodes.x), axis=-1))
        mean_errors.append(mean_error / problem.scaling.y_scale)
        log_weights.append(log_measured_x + nodes.log_step)
        n_rows += nodes.row[-1] + 1
        n_blocks += copies * len(nodes.row)

    first_block = np.concatenate([*first_blocks, [n_blocks]])
    divisors = problem.likelihood.divisors
    assert len(divisors) <= 1
    censored_multiplicities = [-each.counts for each in divisors for _ in each.signs]
    with_effects = of_rows if of_rows.origin_field else state.points
    has_added_mean = problem.spec.effects.shared or not relation.built_in
    # The padding NEVER is a log weight of practically minus infinity, for lanes with no node.
    return Grid(
        row=join_blocks(state, rows),
        first_block=first_block,
        multiplicity=np.concatenate([np.ones(table.n), *censored_multiplicities]),
        n_real=table.n,
        signs=np.array(divisors[0].signs if divisors else [1], float),
        basis=in_lanes(join_blocks(state, bases)),
        basis_pairs=_basis_pairs(relation),
        added_mean=lane_array(n_blocks if has_added_mean else 0, table.m),
        log_defined=lane_array(n_blocks if has_added_mean else 0),
        mean_error=in_lanes(join_blocks(state, mean_errors)),
        log_node_weight=in_lanes(join_blocks(state, log_weights), padding=NEVER),
        log_population=lane_array(n_blocks),
        log_response=lane_array(n_blocks, n_scatter_components),
        response_factor=in_lanes(np.ones((n_blocks, 1, n_scatter_components))),
        log_scale=np.zeros(len(first_block) - 1),
        precisions=np.zeros((state.components.count, table.p, table.p)),
        population_blocks=with_effects.blocks,
        population_is_by_row=with_effects is of_rows,
        origin_field=with_effects.origin_field,
        width_field=with_effects.width_field,
    )
