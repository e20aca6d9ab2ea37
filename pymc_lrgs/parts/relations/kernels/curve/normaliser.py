"""The chance of selection Z under a curve, as a function of the population.

The likelihood of a selected sample is divided by Z, the product over the real points i of
P(selected | z_i). z_i is the point's measurements of the given covariates. By Bayes's rule,

    log Z = sum over censored points of count log p(selected, z) - sum over points of log p(z_i).

p(selected, z) is the likelihood of a censored point, which is a sum over its nodes. Real points
with identical censored points share one, and ``count`` is their number. In the grid, the censored
points follow the ``n_real`` real points, and `sum_nodes` weights each log likelihood by -count.

Only the population's moves use this file. The curve's moves have the first sum in their likelihood
already, and the second sum does not depend on the curve.
"""

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Writes
from pymc_lrgs.jit.records import Action, Record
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


class Given(Record):
    log_density: Action  # gives the second sum
    power: float  # with which p(z) enters the likelihood


@kernel
def log_normaliser(
    grid: Writes[Grid], components: Components, given: Given, first: int, last: int
) -> float:
    """Return log Z for the population ``components``.

    A move passes the range of labels that it has changed as ``first`` and ``last``. They are
    ignored, since Z is not a sum over labels and must be computed whole.
    """
    weigh_population(grid, components, grid.n_real, count_points(grid))
    first_sum = -sum_nodes(grid, grid.n_real, count_points(grid))
    return first_sum - given.power * given.log_density()


def _log_density_of(z: Table, state: ChainState) -> Action:
    """Give the action that returns the sum of log p(z_i), under the state's present population.

    ``z`` is the table of covariates, with those that are not given marked as missing.
    """
    points = lay_out_points(z, state.problem.scaling, False)  # False: the population is not flat
    # p(z_i) sums over all components, so the points can all stay under the first label, unsorted.
    # The last two arguments say that there is one scatter component, and mark no point as a limit.
    unsorted = new_allocations(points, state.components.count, 1, np.zeros(z.n))
    unsorted.blocks = points.blocks
    if not z.detected.any():
        # With nothing given, every p(z_i) is 1. Label k has the blocks start[k] : start[k + 1], so
        # this leaves every label empty, and the sum is zero.
        unsorted.start[:] = 0
    scored = State(
        points=points, allocations=unsorted, line=state.line, components=state.components
    )
    return marginal_log_likelihood.bind(scored, 0)  # 0: sum over all components, for every point


def divide_population_target(state: ChainState, grid: Grid) -> None:
    """Divide the population's likelihood by Z, if Z depends on the population.

    The population's moves subtract ``in_moves(first, last)`` from their log likelihood.
    ``log_constant()`` gives the same log Z to callers outside a move.
    """
    spec = state.regression.spec
    if spec.selection is None or not spec.selection.depends_on_population(spec):
        return
    z = spec.selection.density(spec).given.table
    given = Given(log_density=_log_density_of(z, state), power=spec.selection.power_of_given(spec))
    log_z = log_normaliser.bind(grid, state.components, given)
    state.target.divide(
        Normaliser(
            name="chance of selection",
            depends_on=Depends.POPULATION,
            in_moves=log_z,
            log_constant=log_normaliser.bind(grid, state.components, given, 0, 0),
        )
    )
