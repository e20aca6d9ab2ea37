"""The chance of selection beneath a curve, as a function of the population.

    log Z = sum over censored points of log p(beyond the cut, z) - sum over points of log p(z)

where z are the covariates that the chance is conditioned on. The first sum is over the nodes.
"""

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Writes
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.labels import marginal_log_likelihood
from pymc_lrgs.mcmc.records.allocations import new_allocations
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.records.points import lay_out_points
from pymc_lrgs.mcmc.records.state import State
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends, Normaliser
from pymc_lrgs.parts.relations.kernels.quadrature import Grid, sum_nodes, weigh_population


@kernel
def log_chances(
    grid: Writes[Grid], components: Components, given: Action, first: int, last: int
) -> float:
    """Return log Z, whichever components have changed. ``given`` is its second sum."""
    weigh_population(grid, components, grid.n_real, len(grid.powers))
    return -sum_nodes(grid, grid.n_real, len(grid.powers)) - given()


def divide_population_target(state: ChainState, grid: Grid) -> None:
    """Divide the population's likelihood by Z, if that depends on the population."""
    spec = state.regression.spec
    if spec.selection is None or not spec.selection.depends_on_population(spec):
        return
    covariates = spec.selection.density(spec).given.table
    points = lay_out_points(covariates, state.problem.scaling, False)
    unsorted = new_allocations(points, state.components.count, 1, np.zeros(covariates.n))
    unsorted.blocks = points.blocks
    if not covariates.detected.any():
        # Where nothing is given, the population's whole mass is 1 and no point need be scored.
        unsorted.start[:] = 0
    scored = State(
        points=points, allocations=unsorted, line=state.line, components=state.components
    )
    log_chance = log_chances.bind(grid, state.components, marginal_log_likelihood.bind(scored, 0))
    normaliser = Normaliser(
        "chance of selection", Depends.POPULATION, log_chance, lambda: log_chance(0, 0)
    )
    state.target.divide(normaliser)
