"""Choose a term of each point's error mixture, after which its errors are normal.

    P(term c | point) is proportional to weight_c sum over labels l of w_l N(row c | l)

with N as in ``gaussian``. The labels are summed over, so this comes first in a sweep. Where
points have many terms, this would be most of the sweep's work, so they take turns.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, repeat, smaller
from pymc_lrgs.jit.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Matrix,
    Writes,
    flat,
    lane_array,
)
from pymc_lrgs.jit.random import Stream, uniform
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.jit.special import exp
from pymc_lrgs.mcmc.density.gaussian import deviance_of, fill_about_origin, set_scatter, stack_joint
from pymc_lrgs.mcmc.density.labels import log_mixture_density, set_log_priors, stack_candidates
from pymc_lrgs.mcmc.records.allocations import cluster_of
from pymc_lrgs.mcmc.records.line import component_of, scatter_component_of
from pymc_lrgs.mcmc.records.points import Points, entry, lay_out_points, set_entry
from pymc_lrgs.mcmc.records.state import State
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, Updates

_ROWS_FOR_A_TURN, _MOST_TURNS = 8, 3


class ErrorTerms(Record):
    """The terms of the points that have several, as rows laid out like the points."""

    blocks: LaneMatrix
    # Only their differences are used, so a row follows whatever else has moved its point.
    centres: Matrix
    log_weight: LaneVector
    points: Integers  # the indices of those points
    first: Integers  # each such point's first row
    chosen: Integers  # and its current row
    by_cluster: int  # whether each point keeps its component, as in a Dirichlet process
    origins: LaneMatrix  # the mean of that component, by row
    chance: LaneVector
    turns: int  # the number of sweeps in which each point chooses once
    turn: int


@inline
def _this_turn(terms: ErrorTerms) -> tuple[int, int, int, int]:
    """Return the range of the points whose turn it is, and that of their blocks."""
    count = len(terms.points)
    start, stop = terms.turn * count // terms.turns, (terms.turn + 1) * count // terms.turns
    return start, stop, terms.first[start] // WIDTH, (terms.first[stop] + WIDTH - 1) // WIDTH


@inline
def _follow_points(terms: Writes[ErrorTerms], state: State) -> None:
    """Shift each point's terms by as much as other updates have shifted the chosen one."""
    points, allocations, components = state.points, state.allocations, state.components
    start, stop, _, _ = _this_turn(terms)
    for s in range(start, stop):
        i, now = terms.points[s], terms.centres[terms.chosen[s]]
        for r in range(terms.first[s], terms.first[s + 1]):
            for j in range(points.d):
                change = terms.centres[r, j] - now[j]
                set_entry(terms.blocks, r, j, entry(points.blocks, i, j) + change)
                if points.has_limits:
                    row = points.limit_row + j
                    set_entry(terms.blocks, r, row, entry(points.blocks, i, row) + change)
            for row in range(points.effect_row, points.n_rows):
                set_entry(terms.blocks, r, row, entry(points.blocks, i, row))
            for j in range(points.p * terms.by_cluster):
                set_entry(terms.origins, r, j, components.means[cluster_of(allocations, i), j])


@kernel
def weigh_terms(terms: Writes[ErrorTerms], state: State) -> None:
    """Set ``chance`` to each term's log probability, up to a constant for each point."""
    points, line, components = state.points, state.line, state.components
    count = line.n_scatter_components * (1 if terms.by_cluster else components.count)
    joint, each = stack_joint(points.d), stack_candidates(count)
    set_log_priors(each, state)
    _follow_points(terms, state)
    _, _, first_block, last_block = _this_turn(terms)
    for b in range(first_block, last_block):
        block = terms.blocks[b]
        for label in range(count):
            k = component_of(line, label)
            set_scatter(joint, line, scatter_component_of(line, label))
            for j in range(points.p):
                mean = repeat(components.means[k, j])
                joint.origin[j] = terms.origins[b, j] if terms.by_cluster else mean
            fill_about_origin(joint, points, line, block, components.covs[k])
            each.deviance[label], each.determinant[label] = deviance_of(joint, points, block)
        terms.chance[b] = terms.log_weight[b] + log_mixture_density(each)


@kernel
def choose_terms(rng: Writes[Stream], terms: Writes[ErrorTerms], points: Writes[Points]) -> None:
    """Draw a term for each point, and copy its values and errors into the point's place."""
    chance = flat(terms.chance)
    start, stop, first_block, last_block = _this_turn(terms)
    terms.turn = (terms.turn + 1) % terms.turns
    for s in range(start, stop):
        highest = -math.inf
        for r in range(terms.first[s], terms.first[s + 1]):
            highest = max(highest, chance[r])
        for r in range(terms.first[s], terms.first[s + 1]):
            chance[r] -= highest
    for b in range(first_block, last_block):
        terms.chance[b] = exp(smaller(terms.chance[b], 0.0))
    for s in range(start, stop):
        chosen, whole = terms.first[s], 0.0
        for r in range(terms.first[s], terms.first[s + 1]):
            whole += chance[r]
            chance[r] = whole
        target = uniform(rng) * whole
        for r in range(terms.first[s], terms.first[s + 1] - 1):
            chosen += chance[r] < target
        terms.chosen[s] = chosen
        for row in range(points.effect_row):
            if row < points.index_row or row >= points.limit_row:
                set_entry(points.blocks, terms.points[s], row, entry(terms.blocks, chosen, row))


class ErrorTermUpdates(Updates):
    order = Order.MEASUREMENTS

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        problem, mixture = state.problem, state.problem.likelihood.rows
        counts = np.diff(mixture.first)
        own = np.flatnonzero(counts[mixture.point] > 1)
        rows = mixture.table.of_points(own)
        laid = lay_out_points(
            rows, problem.scaling, problem.flat, problem.spec.table, state.effect_rows
        )
        first, log_weight = np.r_[0, counts[counts > 1].cumsum()], lane_array(laid.n_blocks)
        log_weight.flat[: len(own)] = mixture.log_weight[own]
        self.rows = own  # their places in the error mixture
        self.record = ErrorTerms(
            blocks=laid.blocks,
            centres=np.ascontiguousarray(np.nan_to_num(rows.values / problem.scaling.scale)),
            log_weight=log_weight,
            points=np.flatnonzero(counts > 1),
            first=first,
            chosen=first[:-1].copy(),
            by_cluster=problem.has_clusters,
            origins=lane_array(laid.n_blocks, rows.p),
            chance=lane_array(laid.n_blocks),
            turns=int(
                np.clip(np.ceil(len(own) / len(counts) / _ROWS_FOR_A_TURN - 0.5), 1, _MOST_TURNS)
            ),
        )

    def cost(self) -> float:
        state = self.state
        per_row = state.points.d**2 * 6 * min(state.problem.most_components, 4)
        return len(self.rows) * per_row / self.record.turns

    def labels(self) -> list[Action]:
        s = self.state
        weigh = weigh_terms.bind(self.record, s.record)
        return [weigh, choose_terms.bind(s.rng, self.record, s.points)]
