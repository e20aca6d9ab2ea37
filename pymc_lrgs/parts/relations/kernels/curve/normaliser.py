"""The chance of selection Z beneath a curve, as a function of the population.

    log Z = sum over censored points of count log p(selected, z) - sum over points of log p(z)

z are the covariates on which the chance is conditioned, and a censored point stands for ``count``
real ones. Each p(selected, z) is a sum over that point's nodes. The curve's own moves need no more,
since their likelihood includes the first sum and the second does not depend on the curve.
"""

import numpy as np

from pymc_lrgs.inputs.table import Table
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
from pymc_lrgs.parts.relations.kernels.curve.grid import Grid, count_points
from pymc_lrgs.parts.relations.kernels.curve.quadrature import sum_nodes
from pymc_lrgs.parts.relations.kernels.curve.weights import weigh_population


@kernel
def log_normaliser(
    grid: Writes[Grid], components: Components, log_density_of_z: Action, first: int, last: int
) -> float:
    """Return log Z. It is computed afresh, whichever labels, ``first`` to ``last``, changed."""
    weigh_population(grid, components, grid.n_real, count_points(grid))
    first_sum = -sum_nodes(grid, grid.n_real, count_points(grid))  # the multiplicities are -count
    return first_sum - log_density_of_z()


def _log_density_of(z: Table, state: ChainState) -> Action:
    """Give the action that sums log p(z) over the points, under the state's population."""
    points = lay_out_points(z, state.problem.scaling, False)
    unsorted = new_allocations(points, state.components.count, 1, np.zeros(z.n))
    unsorted.blocks = points.blocks
    if not z.detected.any():
        # Where nothing is given, the population's whole mass is 1 and no point need be scored.
        unsorted.start[:] = 0
    scored = State(
        points=points, allocations=unsorted, line=state.line, components=state.components
    )
    return marginal_log_likelihood.bind(scored, 0)


def divide_population_target(state: ChainState, grid: Grid) -> None:
    """Divide the population's likelihood by Z, if that depends on the population."""
    spec = state.regression.spec
    if spec.selection is None or not spec.selection.depends_on_population(spec):
        return
    z = spec.selection.density(spec).given.table
    log_z = log_normaliser.bind(grid, state.components, _log_density_of(z, state))
    state.target.divide(
        Normaliser(
            name="chance of selection",
            depends_on=Depends.POPULATION,
            in_moves=log_z,
            log_constant=lambda: log_z(0, 0),
        )
    )
