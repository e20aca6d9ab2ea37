"""Divide the target by the sample's chance of selection, Z = product over i of P(selected | z_i).

Here z_i are the covariates that the chance is conditioned on. Beneath a curve, Z is a sum over the
curve's nodes, and the curve's updates divide by it.

For a line, Z is computed in one of two ways. Usually many points have the same chance, and
`SelectionUpdates` computes it once for them all. If random effects change the chance, each point's
is computed from a censored point. For a cut at y > c,

    P(selected | z_i) = p(y > c, z_i) / p(z_i).

`censored_points` gives the numerators with the power -1, and the denominators with the power +1,
unless those are constant. ``weigh`` gives a set's log likelihood times its power, so the sets add
up to -log Z. `log_chance_by_point` changes the sign.

A `Normaliser` names the parameters that Z depends on, which so lose their conjugate draws. Its
``in_moves(first, last)`` gives log Z when only the parameters of the mixture's labels in
range(first, last) have changed. Its ``log_constant()`` gives log Z afresh.

``by_component`` says whether Z depends on the population. ``state.regression`` is the whole model,
and ``state.problem`` describes the points that the kernels hold. Beneath a curve, those points are
the true covariates alone, and their spec has no selection.
"""

from pymc_lrgs.mcmc.moves.steps import in_turn
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends, Normaliser
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.parts.selection.kernels.censored import censored_points, log_chance_by_point
from pymc_lrgs.parts.selection.kernels.updates import SelectionUpdates

_NAME = "chance of selection"


def _normaliser_by_point(state: ChainState, depends_on: Depends, by_component: bool) -> Normaliser:
    """Give Z where each point's chance depends on its random effects."""
    point_sets = censored_points(state, by_component)
    minus_log_chance = in_turn([points.weigh for points in point_sets])
    log_chance = log_chance_by_point.bind(minus_log_chance)
    return Normaliser(
        _NAME,
        depends_on | Depends.EFFECTS,
        in_moves=log_chance,
        log_constant=log_chance_by_point.bind(
            minus_log_chance, 0, 0
        ),  # it ignores the range of labels
        point_sets=point_sets,
    )


def selection_updates(state: ChainState) -> list[Updates]:
    """Add Z to the chain's target, and give any updates that keep it up to date."""
    spec = state.regression.spec
    selection = spec.selection
    assert selection is not None
    # Along a covariate that is not given, a component can lie where no point would be selected.
    # It then mixes slowly, so tuning is told to make more sweeps.
    if state.problem.most_components > 1 and selection.unconditioned(spec.table):
        state.has_unobservable_components = True
    if state.problem.spec.selection is None:
        return []  # this state's points are not the ones that Z divides, as beneath a curve

    by_component = selection.depends_on_population(spec)
    depends_on = Depends.POPULATION if by_component else Depends.NOTHING
    if selection.is_on_response(spec.table):
        depends_on |= Depends.COEFFICIENTS | Depends.SCATTER | Depends.SCATTER_MIXTURE

    if state.target.depends_on(Depends.EFFECTS):
        state.target.divide(_normaliser_by_point(state, depends_on, by_component))
        return []

    updates = SelectionUpdates(state, by_component)
    state.target.divide(
        Normaliser(
            _NAME,
            depends_on,
            in_moves=updates.in_moves,
            log_constant=updates.log_chance,
            test=updates.test,
        )
    )
    return [updates]
