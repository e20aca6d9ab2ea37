"""The population in Report."""

from pymc_lrgs.fitted.report import Report
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.populations.predictive import urn_as_mixture


class PopulationReport(Report):
    def mixture(self) -> Values:
        if self.spec.population.has_clusters:
            return urn_as_mixture(self.fit)
        return self.draws(self.spec.population)
