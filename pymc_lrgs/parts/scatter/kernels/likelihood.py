"""The points' likelihood with their scatter components summed out.

Given the labels, components that overlap can change only slowly, since each is held by its own
points. A move on this likelihood is free of that. The scatter components must be drawn again before
anything conditions on them (van Dyk and Park 2008).
"""

import math

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import repeat, total, where
from pymc_lrgs.mcmc.density.labels import log_mixture_density, set_densities, stack_candidates
from pymc_lrgs.mcmc.records.line import scatter_component_of
from pymc_lrgs.mcmc.records.state import State, count_labels


@kernel
def summed_over_scatter(state: State, first: int, last: int) -> float:
    """Return the sum over points of log(sum over s of w_s N(point | its component, s)).

    The points are those whose labels are in range(first, last), and they must be sorted. Each stays
    in its component of the population.
    """
    line = state.line
    allocations = state.allocations
    candidates = stack_candidates(line.n_scatter_components)
    for s in range(line.n_scatter_components):
        candidates.log_prior[s] = math.log(line.scatter_weights[s])
    log_likelihood = repeat(0.0)
    for label in range(first, last):
        first_candidate = label - scatter_component_of(line, label)
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            set_densities(candidates, state, block, first_candidate)
            is_point = block[state.points.index_field] >= 0.0
            log_likelihood += where(is_point, log_mixture_density(candidates), 0.0)
    return total(log_likelihood)


@kernel
def all_summed_over_scatter(state: State) -> float:
    """Return `summed_over_scatter` for all the points."""
    return summed_over_scatter(state, 0, count_labels(state))
