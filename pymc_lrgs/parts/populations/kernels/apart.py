"""A population of exact covariates, which cannot affect the relation and so is fitted apart.

The relation is then sampled as under a flat population. The components need only a plain mixture
of normals, whose precisions serve for all points.
"""

import math
from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import repeat, total
from pymc_lrgs.jit.linalg import clear, invert, stack_lane_matrix, stack_lane_vector
from pymc_lrgs.jit.pointers import LaneMatrix, Matrices, Writes, flat, lane_array, write_row
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.density.labels import choose, stack_candidates
from pymc_lrgs.mcmc.density.true_values import Moments
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.allocations import Allocations
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.records.points import Points
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends, Factor
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates
from pymc_lrgs.parts.populations.kernels.transplant import mixture_log_likelihood


class Workspace(Record):
    precisions: Matrices
    sums: LaneMatrix  # by component: the count, the deviations, and then their products


@kernel
def draw_exact_labels(
    rng: Writes[Stream],
    moments: Writes[Moments],
    allocations: Writes[Allocations],
    work: Writes[Workspace],
    points: Points,
    components: Components,
) -> None:
    """Draw each point's component, and keep only the components' counts and moments."""
    p, count = points.p, components.count
    each, deviation = stack_candidates(count), stack_lane_matrix(count, p)
    own = stack_lane_vector(p)
    clear(flat(work.sums))
    for k in range(count):
        log_det = invert(components.covs[k], work.precisions[k], p)
        each.log_prior[k] = math.log(components.weights[k]) - 0.5 * log_det
        each.determinant[k] = repeat(1.0)
    for b in range(points.n_blocks):
        block = points.blocks[b]
        for k in range(count):
            precision, form = work.precisions[k], repeat(0.0)
            for i in range(p):
                deviation[k, i] = block[i] - components.means[k, i]
                weighted = precision[i, i] * deviation[k, i]
                for j in range(i):
                    weighted += 2.0 * precision[i, j] * deviation[k, j]
                form += weighted * deviation[k, i]
            each.deviance[k] = form
        chosen, _ = choose(rng, each)
        for k in range(count):
            member, sums, at = (chosen == k) * (block[points.index_row] >= 0.0), work.sums[k], 1 + p
            if not total(member):
                continue
            sums[0] += member
            for i in range(p):
                own[i] = member * deviation[k, i]
                sums[1 + i] += own[i]
                for j in range(i + 1):
                    sums[at] += own[i] * own[j]
                    at += 1
    for k in range(count):
        allocations.size[k], at = int(total(work.sums[k, 0])), 1 + p
        for i in range(p):
            moments.member_sum[k, i] = total(work.sums[k, 1 + i])
            for j in range(i + 1):
                moments.member_outer[k, i, j] = total(work.sums[k, at])
                at += 1


def stands_apart(problem: Problem) -> bool:
    """Say whether a mixture only describes the covariates, and no other update needs it."""
    spec = problem.spec
    if not (problem.relation.linear and spec.table.m):
        return False
    is_needed = spec.population_matters or problem.moved_covariates or spec.selection
    return not (is_needed or "x_scatter" in spec.errors.fitted)


class PopulationApart(Updates):
    """Makes all of the population's updates in one stage. Its state holds the covariates alone."""

    order = Order.POPULATION

    def __init__(self, population: PopulationUpdates, regression: ChainState) -> None:
        super().__init__(s := population.state)
        self.population, self.values = population, population.values
        count, p = s.components.count, s.points.p
        self._work = Workspace(
            precisions=np.zeros((count, p, p)), sums=lane_array(count, 1 + p + p * (p + 1) // 2)
        )
        self.set_covariates(regression.regression.spec.table.values)
        # No move evaluates it, so it is compiled only if it is asked for.
        factor = Factor(
            "exact covariates",
            Depends.EXACT_COVARIATES,
            lambda: mixture_log_likelihood.bind(s.record)(),
        )
        regression.target.multiply(factor)

    def cost(self) -> float:
        points = self.state.points
        return points.n * self.state.components.count * (2 + points.p**2 / 8)

    def set_covariates(self, measured: np.ndarray) -> None:
        """Put like points together, so that most blocks hold only one component's."""
        points = self.state.points
        x = self.state.problem.scaling.standard_x(measured[:, : points.p])
        for j, column in enumerate(x[np.lexsort(x.T)].T):
            write_row(points.blocks, j, column)

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        if "measured" in given:
            self.set_covariates(given["measured"])

    def given_components(self) -> list[Action]:
        s, population = self.state, self.population
        own = s.moments, s.allocations, self._work, s.points, s.components
        labels = draw_exact_labels.bind(s.rng, *own)
        return [labels, *population.given_true_values(), *population.given_components()]

    def before_record(self) -> list[Action]:
        return self.population.before_record()
