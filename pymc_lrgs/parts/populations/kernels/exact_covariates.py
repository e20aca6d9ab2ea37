"""A population of exact covariates, which cannot affect the relation and so is fitted separately.

The posterior is then p(population | x) p(relation | x, y), and the relation is sampled as under a
flat population. With no errors to add, one inverse of a component's covariance serves for all the
points, so the labels have a quicker draw of their own (Kelly 2007):

    P(point i is in component k) is proportional to w_k N(x_i | mu_k, T_k)

Here w_k, mu_k and T_k are component k's weight, mean and covariance. The first p fields of a block
of points hold x, and ``index_field`` is -1 in a lane that is only padding. In `partial_sweeps`,
a point may have factors w on T_k's standard deviations. Its x - mu_k is then divided by w. That
changes its density by the same factor in every component.
"""

import math
from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import repeat, total, where
from pymc_lrgs.jit.linalg import clear, invert, stack_lane_matrix, stack_lane_vector
from pymc_lrgs.jit.pointers import LaneMatrix, Matrices, Writes, flat, lane_array, write_row
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.density.labels import choose, mixture_log_likelihood, stack_candidates
from pymc_lrgs.mcmc.density.true_values import Moments, add_weighted, set_inverse_widths
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.allocations import Allocations
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.records.points import Points
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends, Factor
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates


class Workspace(Record):
    precisions: Matrices  # (component, p, p): T_k^-1
    # (component, field), summed over its points. Field 0 counts them, the next p have x - mu_k,
    # and the rest have the lower triangle of (x - mu_k) (x - mu_k)'.
    sums: LaneMatrix


@kernel
def draw_exact_labels(
    rng: Writes[Stream],
    moments: Writes[Moments],
    allocations: Writes[Allocations],
    work: Writes[Workspace],
    points: Points,
    components: Components,
) -> None:
    """Draw each point's component, and keep only the components' counts and moments.

    ``choose`` draws k with a probability proportional to exp(log_prior - deviance / 2) /
    sqrt(determinant). The counts go to ``allocations.size``. The sums of x - mu_k and of its outer
    product go to ``member_sum`` and ``member_outer``, of which only the lower triangle is set.
    """
    p = points.p
    count = components.count
    candidates = stack_candidates(count)
    deviation = stack_lane_matrix(count, p)
    member_deviation = stack_lane_vector(p)
    inverse_width = stack_lane_vector(p)
    clear(flat(work.sums))
    clear(flat(moments.weight_sum))
    clear(flat(moments.weighted_sum))

    # All the points share |T_k|, so it goes with the weight.
    for k in range(count):
        log_det = invert(components.covs[k], work.precisions[k], p)  # log |T_k|
        candidates.log_prior[k] = math.log(components.weights[k]) - 0.5 * log_det
        candidates.determinant[k] = repeat(1.0)

    for b in range(points.n_blocks):
        block = points.blocks[b]
        set_inverse_widths(inverse_width, points, block)
        # The deviance is (x - mu_k)' T_k^-1 (x - mu_k), without the determinant.
        for k in range(count):
            precision = work.precisions[k]
            deviance = repeat(0.0)
            for i in range(p):
                deviation[k, i] = (block[i] - components.means[k, i]) * inverse_width[i]
                weighted = precision[i, i] * deviation[k, i]
                for j in range(i):
                    weighted += 2.0 * precision[i, j] * deviation[k, j]
                deviance += weighted * deviation[k, i]
            candidates.deviance[k] = deviance
        chosen, _ = choose(rng, candidates)

        # Add each point to its component's sums.
        is_point = block[points.index_field] >= 0.0
        for k in range(count):
            is_member = (chosen == k) * is_point
            if total(is_member) == 0.0:
                continue
            if moments.widths_differ:
                add_weighted(moments, k, is_member, inverse_width, deviation[k], p)
            sums = work.sums[k]
            sums[0] += is_member
            field = 1 + p
            for i in range(p):
                member_deviation[i] = where(is_member, deviation[k, i], 0.0)
                sums[1 + i] += member_deviation[i]
                for j in range(i + 1):
                    sums[field] += member_deviation[i] * member_deviation[j]
                    field += 1

    # Add up the lanes.
    for k in range(count):
        allocations.size[k] = int(total(work.sums[k, 0]))
        field = 1 + p
        for i in range(p):
            moments.member_sum[k, i] = total(work.sums[k, 1 + i])
            for j in range(i + 1):
                moments.member_outer[k, i, j] = total(work.sums[k, field])
                field += 1


def label_draw(state: ChainState) -> Action:
    """Bind `draw_exact_labels` to a state whose points are exact covariates."""
    count = state.components.count
    p = state.points.p
    work = Workspace(
        precisions=np.zeros((count, p, p)),
        sums=lane_array(count, 1 + p + p * (p + 1) // 2),
    )
    return draw_exact_labels.bind(
        state.rng, state.moments, state.allocations, work, state.points, state.components
    )


def cost_of_labels(state: ChainState) -> float:
    """Estimate the nanoseconds that `draw_exact_labels` takes."""
    points = state.points
    per_point_and_component = 2 + points.p**2 / 8  # in nanoseconds, roughly
    return points.n * state.components.count * per_point_and_component


def can_fit_separately(problem: Problem) -> bool:
    """Say whether the population can be sampled apart from the relation. It can if

    1. the relation is a line, with at least one response;
    2. the relation's posterior does not depend on the population;
    3. ``moved_covariates`` is empty; and
    4. no other part's updates read the population's components.

    For a covariate in ``moved_covariates``, the line's elliptical move also changes the mean and
    the spread of the whole population, and so needs the population in its own state.
    """
    spec = problem.spec
    if not (problem.relation.closed_form and spec.table.m):
        return False
    if spec.population_matters or problem.moved_covariates:
        return False
    return not any(part.kernels_read_population for part in spec.parts)


class ExactCovariateUpdates(Updates):
    """Makes all of the population's updates in one stage. Its state holds the covariates alone.

    ``population`` has the usual updates, on that separate state. ``relation_state`` is the state of
    the rest of the chain, whose target gains the factor p(x | population).
    """

    order = Order.POPULATION

    def __init__(self, population: PopulationUpdates, relation_state: ChainState) -> None:
        state = population.state
        super().__init__(state)
        self.population = population
        self.values = population.values
        self.set_covariates(relation_state.regression.spec.table.values)
        # The factor makes the target the whole posterior. No move evaluates it, so the lambda
        # compiles it only if it is asked for.
        factor = Factor(
            "exact covariates",
            Depends.EXACT_COVARIATES,
            lambda: mixture_log_likelihood.bind(state.record)(),
        )
        relation_state.target.multiply(factor)

    def cost(self) -> float:
        """Estimate the nanoseconds that the labels' draw adds to a sweep, for tuning's budget."""
        return cost_of_labels(self.state)

    def set_covariates(self, measured: np.ndarray) -> None:
        """Copy the covariates from ``measured``, which is (n, d) in fit units, into the points.

        Their order does not matter here. Sorting them puts neighbours in one block, so that
        ``draw_exact_labels`` can skip most components when it adds up a block.
        """
        points = self.state.points
        x = self.state.problem.scaling.standard_x(measured[:, : points.p])
        sorted_x = x[np.lexsort(x.T)]
        for j in range(points.p):
            write_row(points.blocks, j, sorted_x[:, j])

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Take the covariates afresh if the values set from outside include new measurements."""
        if "measured" in given:
            self.set_covariates(given["measured"])

    def given_components(self) -> list[Action]:
        """Return the draws of the labels, the components and the hyperparameters, in that order.

        A hook is named for what its draws are conditioned on. So the population's
        ``given_true_values`` draws the components, and its ``given_components`` the rest.
        """
        labels = label_draw(self.state)
        return [labels, *self.population.given_true_values(), *self.population.given_components()]

    def before_record(self) -> list[Action]:
        """Return the population's own steps before a draw is recorded, such as a sort."""
        return self.population.before_record()
