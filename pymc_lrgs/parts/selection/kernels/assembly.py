"""Divide the target by the sample's chance of selection, Z = product over i of P(selected | z_i).

Here z_i are the covariates that the chance is conditioned on. Beneath a curve, Z is a sum over the
curve's nodes, and the curve's own updates divide by it.
"""

from pymc_lrgs.mcmc.moves.steps import in_turn
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends, Normaliser
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.parts.selection.kernels.censored import censored_points, log_chance_by_point
from pymc_lrgs.parts.selection.kernels.thresholds import lay_out_thresholds
from pymc_lrgs.parts.selection.kernels.updates import SelectionUpdates

_NAME = "chance of selection"


def selection_updates(state: ChainState) -> list[Updates]:
    spec = state.regression.spec
    selection = spec.selection
    assert selection is not None
    # Along a covariate that is not given, a component can hide beyond the cut.
    if state.problem.most_components > 1 and selection.unconditioned(spec.table):
        state.has_hidden_components = True
    if state.problem.spec.selection is None:
        return []

    by_component = selection.depends_on_population(spec)
    depends_on = Depends.POPULATION if by_component else Depends.NOTHING
    if selection.is_on_response(spec.table):
        depends_on |= Depends.COEFFICIENTS | Depends.SCATTER | Depends.SCATTER_MIXTURE

    if state.target.depends_on(Depends.EFFECTS):
        # Each point's chance then depends on its own effects, so no two points can share one.
        point_sets = censored_points(state, by_component)
        log_chance = log_chance_by_point.bind(in_turn([points.weigh for points in point_sets]))
        normaliser = Normaliser(
            _NAME,
            depends_on | Depends.EFFECTS,
            in_moves=log_chance,
            log_constant=lambda: log_chance(0, 0),
            point_sets=point_sets,
        )
        state.target.divide(normaliser)
        return []

    updates = SelectionUpdates(state, lay_out_thresholds(state, by_component))
    state.target.divide(Normaliser(_NAME, depends_on, updates.in_moves, updates.log_chance))
    return [updates]
