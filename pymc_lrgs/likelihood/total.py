"""The likelihood of a whole spec under a relation: its errors, limits and selection together."""

from dataclasses import dataclass
from functools import cached_property

from pymc_lrgs.inputs.table import places_among
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.covariates_alone import log_mass_of_covariates
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.marginal.line import LineMarginal
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.errors.rows import ErrorMixture, error_mixture_of
from pymc_lrgs.parts.selection.density import SelectionChance
from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Its methods take the model's variables by name, each with a leading axis of draws."""

    spec: Spec

    @property
    def relation(self) -> Relation:
        return self.spec.relation

    @cached_property
    def rows(self) -> ErrorMixture:
        return error_mixture_of(self.spec)

    error_mixture = property(lambda self: self.rows)  # TEMPORARY

    @cached_property
    def marginal(self) -> Marginal:
        return self.relation.marginal(self.error_mixture, self.spec)

    @cached_property
    def of_once(self) -> Marginal:
        """The likelihood of the covariates that are measured once, with a point for each group."""
        mixture = error_mixture_of(self.spec.group_by_group)
        return LineMarginal(mixture, self.relation.scaling.of(self.spec.effects.once))

    @cached_property
    def chance(self) -> SelectionChance | None:
        return SelectionChance(self.spec, self.relation) if self.spec.selection else None

    @cached_property
    def _log_mass_of_covariates(self) -> Array:
        return log_mass_of_covariates(self.spec)

    @property
    def marginals(self) -> list[Marginal]:
        """The likelihoods of the real points, and of any that are made up for the selection."""
        return [self.marginal, self.chance.passing] if self.chance else [self.marginal]

    @property
    def editable(self) -> bool:
        """Whether ``measured`` and ``error_cov`` may change, as no grid or sum rests on them."""
        return self.relation.linear and self.spec.table.raw is None and not self.spec.effects.once

    def used(self, parameters: Parameters) -> Parameters:
        """Drop ``measured`` and ``error_cov``, unless they are editable."""
        ignored = () if self.editable else ("measured", "error_cov")
        return {name: value for name, value in parameters.items() if name not in ignored}

    def logp(self, parameters: Parameters) -> Array:
        """Give each point's log likelihood, as (draw, n)."""
        parameters, selection = self.used(parameters), self.spec.selection
        logp = self.marginal.log_likelihood(parameters)
        if (
            self.spec.table.raw
            and self.spec.table.p
            and {"population_mean", "x_true"}.isdisjoint(parameters)
        ):
            # A flat population scores y given x, so the units of x must cancel.
            logp = logp - self._log_mass_of_covariates
        if (further := self.marginal.further_limits).any():
            # A depth needs a flat measure, so this cancels the Exponential(1) prior that it has.
            depths = parameters["limit_depth"][:, places_among(further)]
            logp = logp + (depths * further).sum(axis=2)
        if (groups := self.spec.effects.groups) and groups.once and self.marginal.effects:
            # A group's points have equal shares in the likelihood of its one measurement.
            once = self.of_once.log_likelihood(
                {"x_true": self.marginal.effects.true_once(parameters)}
            )
            logp = logp + (once / groups.sizes)[:, groups.codes]
        if selection is None or self.chance is None:
            return logp
        measured = parameters.get("measured", self.spec.table.stated_values)[
            ..., selection.variable
        ]
        # p(data | selected) = p(data) P(selected | data) / P(selected | given covariates)
        return logp + selection.log_chance(measured) - self.chance.log_chance(parameters)

    def reports(self, parameters: Parameters) -> dict[str, Array]:
        """Give the log likelihood's quadrature error, and each point's outlier probability."""
        parameters, found = self.used(parameters), {}
        if (errors := self.marginal.quadrature_errors(parameters)) is not None:
            squares = (errors**2).sum(axis=1)
            if self.chance:
                errors = self.chance.counts * self.chance.passing.quadrature_errors(parameters)
                squares = squares + (errors**2).sum(axis=1)
            found["quadrature_error"] = squares**0.5
        if "outlier_scale" in parameters:
            outlying = self.marginal.probabilities(parameters)[:, :, 1:]
            found["outlier_probability"] = self.marginal.by_point(outlying)
        return found
