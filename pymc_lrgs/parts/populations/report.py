"""What the population contributes to true values, predictions and the covariates' moments."""

from collections.abc import Collection

import numpy as np

from pymc_lrgs.fitted.report import Report, UnknownPopulation
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.populations.predictive import log_factor_without_point, urn_as_mixture

# The variables that say where the true covariates lie.
_NEEDED = ("cluster", "population_weight", "population_mean", "population_cov")


class PopulationReport(Report):
    """The distribution of the true covariates."""

    def mixture(self) -> Values:
        """Give draws of a new point's distribution, as a mixture of normals, unless it is flat."""
        if self.spec.population.has_clusters:
            return urn_as_mixture(self.fit)
        return self.draws(self.spec.population)

    def log_factor_without_point(self, values: Values) -> np.ndarray | None:
        """Give the (draw, n, component) log factors that take each point out of that mixture.

        Only a mixture that is made of the points' clusters needs any.
        """
        if not self.spec.population.has_clusters:
            return None
        return log_factor_without_point(values["cluster"], values["population_weight"].shape[1])

    def internal_names(self) -> set[str]:
        # A single normal has no weights, and no hyperparameters either.
        has_weights = "population_weight" in self.fit.parameters
        return {"hyper_mean", "hyper_cov", "hyper_scale"} if has_weights else set()

    def why_no_population(self, held: Collection[int]) -> UnknownPopulation | None:
        covariates = range(self.table.p)
        if self.spec.population.is_flat and self.spec.per_point.table.p:
            reason = "under Uniform() the covariates have no distribution."
            return UnknownPopulation(f"{reason} Fit with GaussianMixture().", covariates)
        for name in self.fit.parameters:
            if name in _NEEDED and not self.fit.holds(name):
                reason = f"{name} is not in the posterior. Sample without var_names."
                return UnknownPopulation(reason, covariates)
        return None

    def memberships(self, component: np.ndarray, scatter_component: np.ndarray) -> Values:
        population = self.spec.population
        if population.has_clusters:
            return {"cluster": np.array(self.fit.draws_of("cluster"))}
        # Under a curve, the likelihood's terms are the nodes of a quadrature, and not components.
        if population.is_flat or not self.spec.relation.linear:
            return {}
        return {"component": component}
