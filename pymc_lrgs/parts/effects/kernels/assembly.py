"""Choose the updates of the random effects: those of groups, and shared errors' amplitudes.

A grouping's `Layout` lists which of its groups' parameters vary. The points hold what the effects
add to them in extra fields, whose numbers are in ``state.effect_fields``: ``origin`` counts those
for the true covariates' mean, and ``scatter`` those for the log scatter. A covariate that is
*measured once* has one measurement and one true value for a whole group. ``context.once`` holds any
such measurements.

``state.regression`` is the whole model. ``state.problem`` describes the *state's points*, which the
kernels hold. Under a line those are the table's points, less any covariate that is measured once.
Under a curve they are the true covariates alone.
"""

from dataclasses import replace

import numpy as np

from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends, Factor
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.group_effects import GroupEffects
from pymc_lrgs.parts.effects.grouping import effect_indices
from pymc_lrgs.parts.effects.kernels.context import EffectContext, line_context
from pymc_lrgs.parts.effects.kernels.layout import Layout, effect_fields, layouts_of
from pymc_lrgs.parts.effects.kernels.shared import SharedUpdates
from pymc_lrgs.parts.effects.kernels.updates import GroupUpdates
from pymc_lrgs.parts.effects.kernels.values import effect_values
from pymc_lrgs.spec import Spec

# A spread between fewer groups than this makes rare long excursions, which tuning can miss. The
# line's width grows with the spread. Both numbers were chosen by simulation.
_FEW_GROUPS = 10
_FEW_GROUPS_FEWEST_SWEEPS = 8  # in each draw


def effects_updates(state: ChainState) -> list[Updates]:
    """Make the updates, and tell the ``state`` what they do to its points and its target.

    - `GroupUpdates` is needed if any grouping acts on the state's points.
    - `SharedUpdates` is needed if a shared error has modes that add to the measurements and are not
      tied to one group each. ``n_additive`` counts those modes.
    """
    values = effect_values(state)
    layouts = reserve_effect_fields(state)
    updates: list[Updates] = [EffectsInGeneral(state)]
    modes = state.problem.spec.effects.shared
    of_modes = None
    if modes and modes.n_additive:
        of_modes = SharedUpdates(state, values.views["shared_error"], values.sizes)
    origins = of_modes.origins() if of_modes else None
    if layouts:
        context = replace(line_context(state), origins=origins)
        updates.append(GroupUpdates(state, state.regression, layouts, context, values))
        _add_factors(state, context)
    if of_modes:
        updates.append(of_modes)
        state.points_move = True
    if origins is not None:  # the line's conjugate draw would leave them out of the true covariates
        state.target.multiply(Factor("modes of the covariates", Depends.COEFFICIENTS))
    return updates


def reserve_effect_fields(state: ChainState) -> list[Layout]:
    """Lay out the groupings that act on the state's points, and make room for them there."""
    problem = state.regression
    if problem.relation.closed_form:
        layouts = layouts_of(problem.spec)
    else:
        layouts = curve_layouts(problem, on_relation=False)
    fields = effect_fields(layouts, problem.spec.table)
    shared = problem.spec.effects.shared
    if shared and shared.covariate_modes:
        fields = fields._replace(origin=state.problem.spec.table.p)
    if problem.spec.effects.covariates_with_widths and not problem.is_compiled:
        fields = fields._replace(width=problem.spec.table.p)  # the graph fills these in
    state.reserve_fields(fields)
    return layouts


def shifts_covariates_by_group(spec: Spec) -> bool:
    """Say whether a shared error by group acts on a covariate."""
    errors = spec.effects.shared.by_group if spec.effects.shared else ()
    return any(error.shifts[:, : spec.table.p].any() for error in errors)


def curve_layouts(problem: Problem, on_relation: bool) -> list[Layout]:
    """Lay out the groupings that act on a curve, or else on the true covariates beneath it.

    A group's shift of the measured x trades off against its mean of the true x. So if there is such
    a shift, the curve's layouts have the effects on the covariates too. A curve that is not
    compiled is evaluated by the PyMC graph and not by the kernels, and gets no layouts.
    """
    if not problem.is_compiled:
        return []
    on_covariates = not on_relation or shifts_covariates_by_group(problem.spec)
    return layouts_of(problem.spec, on_relation, on_covariates)


def _add_factors(state: ChainState, context: EffectContext) -> None:
    """Tell the target which parameters lose their conjugate draws because of the groups.

    The conjugate draws use sums of squares of the true values. Those sums assume one scatter for
    all points, and leave out what the groups add to the covariates. So:

    1. If groups have their own means of x, or a covariate measured once, the coefficients lose it.
    2. If groups have their own scatters, both the coefficients and the scatter lose it.

    The likelihood of the covariates measured once is a further factor, which the effects change.
    The first factor has no function of its own. It only declares these dependencies.
    """
    depends_on = Depends.EFFECTS
    if state.effect_fields.origin or context.once:
        depends_on |= Depends.COEFFICIENTS
    if state.effect_fields.scatter:
        depends_on |= Depends.COEFFICIENTS | Depends.SCATTER
    state.target.multiply(Factor("groups' effects on the points", depends_on))
    if context.once:
        state.target.multiply(Factor("measured once", Depends.EFFECTS, context.once.weigh))


def _derive_group_values(spec: Spec, values: Values, recorded: Values) -> Values:
    """Give each group's line and the spreads between groups, as (chain, draw, ...) arrays."""
    if not (spec.effects.groups and "group_effect" in values):
        return {}
    chains_and_draws = recorded["sweeps"].shape  # that statistic has one number for each draw
    stacked = {name: array.reshape(-1, *array.shape[2:]) for name, array in values.items()}
    reported = GroupEffects(spec).reported(stacked)
    return {
        name: array.reshape(*chains_and_draws, *array.shape[1:]) for name, array in reported.items()
    }


class EffectsInGeneral(Updates):
    """What tuning and the results need to know of the effects, whichever updates move them."""

    order = Order.EFFECTS
    long_parameters = ("shared_error", "shared_x_effect", "group_effect")  # skipped if long
    derivations = (_derive_group_values,)

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        effects = state.regression.spec.effects
        self._effects = effects
        # Tuning monitors the mixing of these, together with that of the relation's parameters.
        self.relation_parameters = ("group_cov", "scatter_spread", "shared_size")
        if effects.plain_means:
            # Free groups' effects are what is reported of the line.
            self.relation_parameters += ("group_effect",)
        has_fitted_size = "shared_size" in state.regression.free
        for grouping in effects.groupings:
            has_spread = has_fitted_size or (grouping.pooled and grouping.coefficients)
            if has_spread and grouping.count < _FEW_GROUPS:
                self.fewest_sweeps = _FEW_GROUPS_FEWEST_SWEEPS

    def unmonitored_entries(self) -> dict[str, np.ndarray]:
        """Give the effects on widths and x slopes, which mix as slowly as the population.

        Among free groups' effects they would count as the relation's, and set its sweeps.
        """
        if not self._effects.covariates_with_widths:
            return {}
        groupings = self._effects.groupings
        counts = groupings[0].effect_counts
        n_last = counts.widths + counts.x_slopes
        return {"group_effect": effect_indices(groupings)[0][:, -n_last:].ravel()}

    def translate(self, given: Values) -> Values:
        """Turn the model's variables into the chain's, by dropping those that are only averages.

        If groups are free, the model's intercept, slope or scatter is just the mean of the groups'
        values, and ``plain_means`` names it. The chain holds the groups' values in their effects,
        so it must not load the mean as well.
        """
        means = self._effects.plain_means
        return {name: value for name, value in given.items() if name not in means}
