"""The random effects in the likelihood, and in simulated measurements.

Given the effects, the points are independent, and each effect only adds something to each point.

A covariate in ``groups.once`` has one true value X_g and one measurement x_g in each group g. The
points' own likelihoods treat it as missing, so that x_g is not counted many times. Instead each of
the n_g points of the group gets the factor p(x_g | X_g)^(1 / n_g). ``groups.codes`` holds each
point's g, and ``groups.sizes`` holds n_g.
"""

from functools import cached_property

import numpy as np

from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.density import Density, rows_of
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.relation import marginal_of
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.effects.covariate_modes import CovariateModeEffect
from pymc_lrgs.parts.effects.effect import Effect
from pymc_lrgs.parts.effects.group_effects import GroupEffects
from pymc_lrgs.parts.effects.shared_effects import shared_effects


class EffectsDensity(Density):
    @cached_property
    def _of_groups(self) -> GroupEffects:
        return GroupEffects(self.spec)

    @cached_property
    def effects(self) -> list[Effect]:
        """Every effect of the model."""
        part = self.spec.effects
        of_errors = shared_effects(part.shared, part.groupings, self.spec.scaling.p)
        if part.shared and part.shared.covariate_modes:
            modes = part.shared.covariate_modes
            of_errors.append(CovariateModeEffect.of_modes(modes, self.spec.scaling.x_scale))
        return [*self._of_groups.effects, *of_errors]

    def additions(self, parameters: Parameters, points: np.ndarray) -> Additions:
        """Sum what all effects add to these points, as arrays that begin (draw, point)."""
        added = (effect.additions(parameters, points) for effect in self.effects)
        return sum(added, start=Additions())

    @cached_property
    def _measured_once(self) -> Marginal:
        """The likelihood of the covariates that are measured once, with a point for each group."""
        by_group = self.spec.effects.measured_once(self.spec)
        return marginal_of(by_group, rows_of(by_group))

    def with_factor(self, logp: Array, parameters: Parameters) -> Array:
        """Add log p(x_g | X_g) / n_g to the points' (draw, n) log likelihoods ``logp``."""
        groups = self.spec.effects.groups
        if groups is None or not groups.once:
            return logp
        true_values = {"x_true": self._of_groups.true_once(parameters)}
        by_group = self._measured_once.log_likelihood(true_values)
        return logp + (by_group / groups.sizes)[:, groups.codes]

    def tie(self, measured: np.ndarray) -> np.ndarray:
        """Make simulated (n, d) measurements have one x_g in each group: its first point's."""
        groups = self.spec.effects.groups
        if groups is None or not groups.once:
            return measured
        once = list(groups.once)
        tied = measured.copy()
        tied[:, once] = measured[groups.first_points[groups.codes]][:, once]
        return tied
