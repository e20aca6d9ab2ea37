"""Each point's own log likelihood, for moves of random effects that only some points have.

    L_i = sum over its rows r of v_r (sum over labels l of w_l N(row r | l))

A row is one normal term of a point's errors, so a point with normal errors has one row, of weight
v = 1. w_l is the prior probability of label l. N(row | l) is the row's normal density under that
label, with the true values integrated out. ``density`` gives N as a pair, with
N = exp(-deviance / 2) / sqrt(determinant) up to a constant. The *deviance* is the quadratic part of
-2 log N, with any limit's term, and without the determinant.

``Candidates`` is space for w_l and N at every label, and ``log_mixture_density`` gives the
logarithm of the inner sum. To *weigh* points is to evaluate their log likelihoods.
A `PointSet` holds some points, with the compiled callback ``weigh`` that does so. The constant that
N omits is omitted from those log likelihoods too.

The points are *sorted* when ``allocations.blocks`` holds a current copy of them in which label l
has the blocks in range(start[l], start[l + 1]). A lane whose index is -1 is padding.
"""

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
from pymc_lrgs.mcmc.records.points import EffectFields, Points, lay_out_points
from pymc_lrgs.mcmc.records.state import State, count_labels


class PointLikelihoods(Record):
    """The points' log likelihoods, and which rows make up each point's likelihood."""

    by_point: Vector  # (point,): power x log L_i
    by_row: LaneVector  # the logarithm of each row's sum over the labels
    log_weight: Vector  # (row,): log v
    first: Integers  # (point + 1,): each point's first row, and then the number of rows
    power: float  # 1, or -1 for a probability that the likelihood is divided by


@kernel
def weigh_points(likelihoods: Writes[PointLikelihoods], state: State) -> float:
    """Fill in ``by_point``, and return its sum. The state has a lane for each row."""
    candidates = stack_candidates(count_labels(state))
    set_log_priors(candidates, state)
    for b in range(state.points.n_blocks):
        set_densities(candidates, state, state.points.blocks[b], 0)  # from label 0 on
        likelihoods.by_row[b] = log_mixture_density(candidates)

    by_row = flat(likelihoods.by_row)
    log_likelihood = 0.0
    for i in range(len(likelihoods.by_point)):
        first_row = likelihoods.first[i]
        log_sum = by_row[first_row] + likelihoods.log_weight[first_row]
        for row in range(first_row + 1, likelihoods.first[i + 1]):
            log_term = by_row[row] + likelihoods.log_weight[row]
            # log(exp(log_sum) + exp(log_term)), with no overflow
            log_sum = max(log_sum, log_term) + math.log(1.0 + math.exp(-abs(log_sum - log_term)))
        likelihoods.by_point[i] = likelihoods.power * log_sum
        log_likelihood += likelihoods.by_point[i]
    return log_likelihood


@kernel
def weigh_given_labels(likelihoods: Writes[PointLikelihoods], state: State) -> None:
    """Fill ``by_point`` with log N(point | its own label). The points must be sorted."""
    allocations = state.allocations
    points = state.points
    joint = stack_joint(points.d)  # scratch space for ``density``
    log_density = stack_lane_vector(1)
    for label in range(count_labels(state)):
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            deviance, determinant = density(joint, state, block, label)
            log_density[0] = -0.5 * (deviance + log(determinant))
            for i in range(WIDTH):
                point = int(flat(block)[points.index_field * WIDTH + i])
                if point >= 0:
                    likelihoods.by_point[point] = flat(log_density)[i]


class PointSet:
    """Points whose likelihoods depend on random effects, and the action that evaluates them."""

    def __init__(self, points: Points, point: np.ndarray) -> None:
        """``points`` has a lane for each row. ``point`` gives each row's point, in rising order."""
        self.points = points
        self.point = point
        self.by_point = np.zeros(point[-1] + 1)  # the log likelihoods
        # The blocks that ``weigh`` reads. The last entry of ``ends`` is the number in use.
        self.blocks = points.blocks
        self.ends = np.array([points.n_blocks])
        self.weigh: Action  # fills in ``by_point``. Whoever makes the set must provide it

    @classmethod
    def about_line(
        cls, state: State, point: np.ndarray, log_weight: np.ndarray, power: float = 1.0
    ) -> "PointSet":
        """Make a set whose ``weigh`` gives power x log L_i, for the state's rows and line."""
        point_set = cls(state.points, point)
        n_points = len(point_set.by_point)
        likelihoods = PointLikelihoods(
            by_point=point_set.by_point,
            by_row=lane_array(math.ceil(len(point) / WIDTH)),
            log_weight=np.ascontiguousarray(log_weight, float),
            first=np.searchsorted(point, np.arange(n_points + 1)),
            power=power,
        )
        point_set.weigh = weigh_points.bind(likelihoods, state)
        return point_set

    @classmethod
    def given_labels(cls, state: State) -> "PointSet":
        """Make a set whose ``weigh`` gives log N(point | its label), from the sorted points."""
        point_set = cls(state.points, np.arange(state.points.n))
        point_set.blocks = state.allocations.blocks
        point_set.ends = state.allocations.start
        likelihoods = PointLikelihoods(by_point=point_set.by_point)
        point_set.weigh = weigh_given_labels.bind(likelihoods, state)
        return point_set

    @classmethod
    def of_rows(
        cls,
        rows: Rows,
        scaling: Standardization,
        effects: EffectFields,
        line: Line,
        components: Components,
        flat_population: bool = False,
        power: float = 1.0,
    ) -> "PointSet":
        """Do as ``about_line``, after laying out rows that the chain does not hold.

        Censored points are an example. ``effects`` says which fields the blocks need for random
        effects. ``flat_population`` says that the true covariates have a flat prior.
        """
        points = lay_out_points(rows.table, scaling, flat_population, effects=effects)
        # A state must have allocations, although a sum over the labels never reads them.
        unused = new_allocations(points, capacity=1, n_scatter_components=1, limited=np.zeros(0))
        state = State(points=points, allocations=unused, line=line, components=components)
        return cls.about_line(state, rows.point, rows.log_weight, power)
