"""The effects in the likelihood, and in simulated measurements.

Given the effects, the points are independent. A covariate that is measured once for each group is
a gap in every point's rows, and its one measurement is a factor of its own.
"""

from functools import cached_property

import numpy as np

from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.density import Density, rows_of
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.relation import marginal_of
from pymc_lrgs.matrices import Array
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
        return [*self._of_groups.effects, *of_errors]

    def additions(self, parameters: Parameters, points: np.ndarray) -> Additions:
        added = (effect.additions(parameters, points) for effect in self.effects)
        return sum(added, start=Additions())

    @cached_property
    def _measured_once(self) -> Marginal:
        """The likelihood of the covariates that are measured once, with a point for each group."""
        by_group = self.spec.effects.measured_once(self.spec)
        return marginal_of(by_group, rows_of(by_group))

    def with_factor(self, logp: Array, parameters: Parameters) -> Array:
        """Give a group's points equal shares in the log likelihood of its one measurement."""
        groups = self.spec.effects.groups
        if groups is None or not groups.once:
            return logp
        true_values = {"x_true": self._of_groups.true_once(parameters)}
        by_group = self._measured_once.log_likelihood(true_values)
        return logp + (by_group / groups.sizes)[:, groups.codes]

    def tie(self, measured: np.ndarray) -> np.ndarray:
        """Give every point its group's first measurement of what is measured once."""
        groups = self.spec.effects.groups
        if groups is None or not groups.once:
            return measured
        once = list(groups.once)
        tied = measured.copy()
        tied[:, once] = measured[groups.first_points[groups.codes]][:, once]
        return tied
