"""Lay a curve's nodes out in blocks."""

from typing import cast

import numpy as np

from pymc_lrgs.jit.pointers import lane_array
from pymc_lrgs.likelihood.algebra import NEVER
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.parts.relations.forms.curve import CurvedRelation
from pymc_lrgs.parts.relations.forms.curve_marginal import CurveMarginal
from pymc_lrgs.parts.relations.kernels.ensemble import BLOCKS_PER_ROW
from pymc_lrgs.parts.relations.kernels.quadrature import Grid, Reports


def in_lanes(array: np.ndarray, padding: float | None = None) -> np.ndarray:
    """Reshape (block, node, ...) to (block, ..., lane). A lone node is repeated, or padded."""
    found = lane_array(len(array), *array.shape[2:])
    found[...] = np.moveaxis(array, 1, -1)
    if padding is not None:
        found[..., array.shape[1] :] = padding
    return found


def _factors(powers: tuple[tuple[int, int], ...]) -> np.ndarray:
    pairs = [(powers.index((j, k - 1)), powers.index((j, 1))) for j, k in powers if k > 1]
    return np.array(pairs, np.int64).ravel()


def lay_out_grid(
    problem: Problem, n_scatter_components: int, n_components: int
) -> tuple[Grid, Reports]:
    """Put the nodes of the real points, and then of any censored ones, in blocks.

    Where the true covariates are variables, each row gets room for an `Ensemble`.
    """
    relation, spec = cast(CurvedRelation, problem.relation), problem.spec
    copies = 1 if relation.resolution else BLOCKS_PER_ROW
    first, parts, n_rows, n_blocks = [], [], 0, 0
    for part in cast(list[CurveMarginal], problem.likelihood.marginals):
        nodes = part.nodes
        log_x, expected_error = part.covariate_errors.at(nodes.row, nodes.x)
        terms = np.stack(relation.basis_functions(nodes.x), axis=-1)
        own = terms, expected_error / problem.scaling.y_scale, log_x + nodes.log_step
        parts.append((n_rows + nodes.row, *own, nodes.parity, nodes.edge))
        first.append(n_blocks + copies * part.rows.first[:-1])
        n_rows, n_blocks = n_rows + nodes.row[-1] + 1, n_blocks + copies * len(nodes.row)
    joined = (np.concatenate(each).repeat(copies, axis=0) for each in zip(*parts, strict=True))
    row, terms, errors, log_step, parity, edge = joined
    grid = Grid(
        row=row,
        first=np.concatenate([*first, [n_blocks]]),
        powers=np.concatenate(
            [np.ones(spec.table.n), *(-d.counts for d in problem.likelihood.divisors)]
        ),
        n_real=spec.table.n,
        terms=in_lanes(terms),
        factors=_factors(relation.powers),
        added=lane_array(
            n_blocks * bool(spec.effects.shared or not relation.built_in), spec.table.m
        ),
        expected_error=in_lanes(errors),
        log_step=in_lanes(log_step, NEVER),
        log_population=lane_array(n_blocks),
        log_response=lane_array(n_blocks, n_scatter_components),
        factor=in_lanes(np.ones((n_blocks, 1, n_scatter_components))),
        peak=np.zeros(sum(map(len, first))),
        precisions=np.zeros((n_components, spec.table.p, spec.table.p)),
    )
    marks = {"parity": in_lanes(parity), "edge": in_lanes(edge)}
    return grid, Reports(
        **marks, scatter_probability=np.zeros((n_scatter_components, spec.table.n))
    )
