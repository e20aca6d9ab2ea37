"""Each point's own log likelihood, for moves of random effects that only some points have."""

import math

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.linalg import stack_lane_vector
from pymc_lrgs.jit.pointers import Integers, LaneVector, Vector, Writes, flat, lane_array
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.jit.special import log
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.mcmc.density.gaussian import density, stack_joint
from pymc_lrgs.mcmc.density.labels import (
    log_mixture_density,
    set_densities,
    set_log_priors,
    stack_candidates,
)
from pymc_lrgs.mcmc.records.allocations import new_allocations
from pymc_lrgs.mcmc.records.line import Components, Line
from pymc_lrgs.mcmc.records.points import EffectRows, Points, lay_out_points
from pymc_lrgs.mcmc.records.state import State, count_labels


class PointLikelihoods(Record):
    """Each point's log likelihood, summed over its labels and over any run of rows."""

    by_point: Vector
    by_row: LaneVector
    log_weight: Vector  # by row
    first: Integers  # each point's first row
    power: float  # 1, or -1 for a chance that the likelihood is divided by


@kernel
def weigh_points(own: Writes[PointLikelihoods], state: State) -> float:
    """Fill in the points' log likelihoods, and return their sum."""
    each, by_row, result = stack_candidates(count_labels(state)), flat(own.by_row), 0.0
    set_log_priors(each, state)
    for b in range(state.points.n_blocks):
        set_densities(each, state, state.points.blocks[b], 0)
        own.by_row[b] = log_mixture_density(each)
    for i in range(len(own.by_point)):
        logp = by_row[own.first[i]] + own.log_weight[own.first[i]]
        for row in range(own.first[i] + 1, own.first[i + 1]):
            other = by_row[row] + own.log_weight[row]
            logp = max(logp, other) + math.log(1.0 + math.exp(-abs(logp - other)))
        own.by_point[i] = own.power * logp
        result += own.by_point[i]
    return result


@kernel
def weigh_given_labels(own: Writes[PointLikelihoods], state: State) -> None:
    """Fill in each point's log likelihood under its own label, from the sorted copy."""
    allocations, points, joint = state.allocations, state.points, stack_joint(state.points.d)
    logp = stack_lane_vector(1)
    for label in range(count_labels(state)):
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            deviance, determinant = density(joint, state, block, label)
            logp[0] = -0.5 * (deviance + log(determinant))
            for i in range(WIDTH):
                point = int(flat(block)[points.index_row * WIDTH + i])
                if point >= 0:
                    own.by_point[point] = flat(logp)[i]


class PointSet:
    """Points with a likelihood that depends on random effects."""

    def __init__(self, points: Points, point: np.ndarray) -> None:
        """``point`` says which point each row belongs to. ``weigh`` is to fill in ``by_point``."""
        self.points, self.point = points, point
        self.by_point = np.zeros(point[-1] + 1)
        # The blocks that ``weigh`` reads. The last entry of ``ends`` is the number in use.
        self.blocks = points.blocks
        self.ends = np.array([points.n_blocks])
        self.weigh: Action

    @classmethod
    def about_line(
        cls, state: State, point: np.ndarray, log_weight: np.ndarray, power: float = 1.0
    ) -> "PointSet":
        table = cls(state.points, point)
        own = PointLikelihoods(
            by_point=table.by_point,
            by_row=lane_array(-(-len(point) // WIDTH)),
            log_weight=np.ascontiguousarray(log_weight, float),
            first=np.searchsorted(point, np.arange(point[-1] + 2)),
            power=power,
        )
        table.weigh = weigh_points.bind(own, state)
        return table

    @classmethod
    def given_labels(cls, state: State) -> "PointSet":
        """Describe the chain's sorted copy of its points, each of which keeps its label."""
        points, allocations = state.points, state.allocations
        table = cls(points, np.arange(points.n))
        table.blocks = allocations.blocks
        table.ends = allocations.start
        table.weigh = weigh_given_labels.bind(PointLikelihoods(by_point=table.by_point), state)
        return table

    @classmethod
    def of_rows(
        cls,
        rows: Rows,
        scaling: Standardization,
        effects: EffectRows,
        line: Line,
        components: Components,
        flat_population: bool = False,
        power: float = 1.0,
    ) -> "PointSet":
        """Lay out points that the chain does not otherwise hold."""
        points = lay_out_points(rows.table, scaling, flat_population, effects=effects)
        unsorted = new_allocations(points, 1, 1, np.zeros(0))
        state = State(points=points, allocations=unsorted, line=line, components=components)
        return cls.about_line(state, rows.point, rows.log_weight, power)
