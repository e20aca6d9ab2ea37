"""Choose the updates of the random effects: those of groups, and shared errors' amplitudes."""

from dataclasses import replace

from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends, Factor
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.group_effects import GroupEffects
from pymc_lrgs.parts.effects.kernels.context import EffectContext, line_context
from pymc_lrgs.parts.effects.kernels.layout import Layout, effect_rows, layouts_of
from pymc_lrgs.parts.effects.kernels.shared import SharedUpdates
from pymc_lrgs.parts.effects.kernels.updates import GroupUpdates
from pymc_lrgs.parts.effects.kernels.values import effect_values
from pymc_lrgs.spec import Spec

# A spread between fewer groups than this makes rare long excursions, which tuning can miss. The
# line's width grows with the spread. Both numbers were chosen by simulation.
_FEW_GROUPS = 10
_FEW_GROUPS_FEWEST_SWEEPS = 8  # in each draw


def effects_updates(state: ChainState) -> list[Updates]:
    """Make those updates, and tell the ``state`` what they do to its points and its target."""
    values = effect_values(state)
    layouts = reserve_effect_rows(state)
    updates: list[Updates] = [EffectsInGeneral(state)]
    if layouts:
        context = line_context(state)
        updates.append(GroupUpdates(state, state.regression, layouts, context, values))
        _add_factors(state, context)
    modes = state.problem.spec.effects.shared
    if modes and modes.n_additive:
        updates.append(SharedUpdates(state, values.views["shared_error"], values.sizes))
        state.points_move = True
    return updates


def reserve_effect_rows(state: ChainState) -> list[Layout]:
    """Lay out the groupings that act on the state's points, and make room for them there."""
    problem = state.regression
    if problem.relation.linear:
        layouts = layouts_of(problem.spec)
    else:
        layouts = curve_layouts(problem, on_relation=False)
    state.reserve_rows(effect_rows(layouts, problem.spec.table))
    return layouts


def curve_layouts(problem: Problem, on_relation: bool) -> list[Layout]:
    """Lay out the groupings that act on a curve, or else on the true covariates beneath it.

    A curve shifts its own nodes by any shared errors, so those are left out.
    """
    if not problem.is_compiled:
        return []
    spec = replace(problem.spec, effects=replace(problem.spec.effects, shared=None))
    return layouts_of(spec, on_relation=on_relation, on_covariates=not on_relation)


def _add_factors(state: ChainState, context: EffectContext) -> None:
    """Tell the target which parameters lose their conjugate draws because of the groups.

    Those draws use sums of squares of the true values, which give all points the same scatter and
    leave out their groups' means of the covariates.
    """
    depends_on = Depends.EFFECTS
    if state.effect_rows.origin or context.once:
        depends_on |= Depends.COEFFICIENTS
    if state.effect_rows.scatter:
        depends_on |= Depends.COEFFICIENTS | Depends.SCATTER
    state.target.multiply(Factor("groups' effects on the points", depends_on))
    if context.once:
        state.target.multiply(Factor("measured once", Depends.EFFECTS, context.once.weigh))


def _derive_group_values(spec: Spec, values: Values, recorded: Values) -> Values:
    """Give each group's line, and the spreads between those."""
    if not (spec.effects.groups and "group_effect" in values):
        return {}
    chains_and_draws = recorded["sweeps"].shape
    stacked = {name: array.reshape(-1, *array.shape[2:]) for name, array in values.items()}
    reported = GroupEffects(spec).reported(stacked)
    return {
        name: array.reshape(*chains_and_draws, *array.shape[1:]) for name, array in reported.items()
    }


class EffectsInGeneral(Updates):
    """What tuning and the results need to know of the effects, whichever updates move them."""

    order = Order.EFFECTS
    covariances = ("group_cov",)
    long_parameters = ("shared_error", "group_effect")
    derivations = (_derive_group_values,)

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        effects = state.regression.spec.effects
        self._effects = effects
        self.relation_parameters = ("group_cov", "scatter_spread", "shared_size")
        if effects.plain_means:
            # Free groups' effects are what is reported of the line.
            self.relation_parameters += ("group_effect",)
        has_fitted_size = "shared_size" in state.regression.free
        for grouping in effects.groupings:
            has_spread = has_fitted_size or (grouping.pooled and grouping.coefficients)
            if has_spread and grouping.count < _FEW_GROUPS:
                self.fewest_sweeps = _FEW_GROUPS_FEWEST_SWEEPS

    def translate(self, given: Values) -> Values:
        """Drop the means of free groups' values, which the chain measures from the centre."""
        means = self._effects.plain_means
        return {name: value for name, value in given.items() if name not in means}
