"""The checks of groups and shared errors, and how those bear on the other checks."""

import numpy as np

from pymc_lrgs.fitted.checks import Check, Checks
from pymc_lrgs.fitted.findings import POPULATION_FIT, Finding, bonferroni
from pymc_lrgs.fitted.log_priors import log_half_t
from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.likelihood.scatter import scatter_of
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.advice import categories_as_groups
from pymc_lrgs.parts.effects.cluster_checks import (
    DifferingScatters,
    DifferingSlopes,
    RepeatedObjects,
)
from pymc_lrgs.parts.effects.grouping import Grouping, effect_indices
from pymc_lrgs.parts.effects.new_groups import fitted_effects, group_draws
from pymc_lrgs.parts.effects.pooled_checks import GroupOffsets, pooled_tests
from pymc_lrgs.parts.effects.priors import SCATTER_SPREAD_SCALE
from pymc_lrgs.parts.effects.shared_checks import SharedErrors
from pymc_lrgs.priors import HALF_T_SCALE


class EffectsChecks(Checks):
    def checks(self) -> list[Check]:
        return [
            RepeatedObjects(self.fit),
            DifferingSlopes(self.fit),
            DifferingScatters(self.fit),
            GroupOffsets(self.fit),
            SharedErrors(self.fit),
        ]

    def further_findings(self, residuals: Residuals, n_responses: int) -> list[Finding]:
        return [
            Finding(check, bonferroni(p_values, n_responses), residuals=residuals)
            for check, p_values in pooled_tests(self.fit, residuals)
            if p_values
        ]

    def remedy(self, finding: Finding) -> str | None:
        """Mend a population with one column of categories by free groups, which have own means."""
        columns = list(self.spec.table.metadata.categories)
        if finding.check != POPULATION_FIT or len(columns) != 1:
            return None
        if self.spec.effects.groups or self.spec.obstacles_to("free groups"):
            return None
        return categories_as_groups(self.spec, columns[0], pooled=False)

    def why_unscored(self) -> str | None:
        if self.spec.effects.once and not self.spec.per_point.population_matters:
            return "the noisy covariates have only one value for each group"
        return None

    def allows_york(self) -> bool:
        return not (self.spec.effects.groupings or self.spec.effects.shared)

    def log_prior(self, settings: Values, free: set[str]) -> np.ndarray:
        """Sum the half-t priors of pooled groups' spreads, or the priors of free groups' values."""
        fit = self.fit
        groups = self.spec.effects.groups
        log_prior = np.zeros(fit.n_draws)
        if groups is None:
            return log_prior
        if "group_cov" in fit.posterior:
            log_prior += log_half_t(self._spreads(groups), HALF_T_SCALE)
        if "scatter_spread" in fit.posterior:
            log_prior += log_half_t(fit.draws_of("scatter_spread"), SCATTER_SPREAD_SCALE)
        if groups.pooled:
            return log_prior
        # A free group's coefficients are standard normal effects, times the prior's width.
        values = group_draws(fit)
        indices = effect_indices([groups])[0][:, : len(groups.coefficients)]
        log_prior -= (values["group_effect"][:, indices] ** 2).sum(axis=(1, 2)) / 2
        if groups.scatters:
            scatters = fitted_effects(fit).reported(values)["group_scatter"]
            log_prior += log_half_t(scatters / self.spec.scaling.y_scale, HALF_T_SCALE)
        return log_prior

    def log_hyperpriors(self) -> Values:
        """Give the log prior of the spreads behind each label: a spread, or the mean beside it.

        With very few groups, only that prior keeps either from being as wide as one likes.
        """
        fit = self.fit
        table = self.spec.table
        groups = self.spec.effects.groups
        if groups is None:
            return {}
        by_mean: dict[tuple[str, str], np.ndarray] = {}  # by name, and what is in the brackets
        if "group_cov" in fit.posterior:
            for (r, term), spread in zip(groups.coefficients, self._spreads(groups).T, strict=True):
                y = table.responses[r]
                log_prior = log_half_t(spread, HALF_T_SCALE)
                # The intercept is taken at x = 0, so the slopes' spreads widen it too.
                by_mean["intercept", y] = by_mean.get(("intercept", y), 0.0) + log_prior
                if term > 0:
                    by_mean["slope", f"{y}, {table.covariates[term - 1]}"] = log_prior
        if "scatter_spread" in fit.posterior:
            for y, spread in zip(table.responses, fit.draws_of("scatter_spread").T, strict=True):
                by_mean["scatter", y] = log_half_t(spread, SCATTER_SPREAD_SCALE)
        by_label = {}
        for (name, variables), log_prior in by_mean.items():
            by_label[f"{name}[{variables}]"] = log_prior
            by_label[f"{name}_spread[{variables}]"] = log_prior
        return by_label

    def _spreads(self, groups: Grouping) -> np.ndarray:
        """Give the (draw, coefficient) standard deviations between groups, in standard units."""
        return scatter_of(self.fit.draws_of("group_cov"), len(groups.coefficients))
