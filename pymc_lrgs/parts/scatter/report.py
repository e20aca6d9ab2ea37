"""The scatter in Report."""

from pymc_lrgs.fitted.report import Report
from pymc_lrgs.format import migrated_outliers
from pymc_lrgs.parameters import Values
from pymc_lrgs.part import Part
from pymc_lrgs.parts.scatter.density import scatter_cov_from


class ScatterReport(Report):
    def draws(self, part: Part) -> Values:
        """Give the core's covariance as ``scatter_cov``, however the model states it."""
        if self.fit.samples_true_responses:
            return {}
        m = self.table.m
        names = [name for name, parameter in part.parameters.items() if not parameter.per_point]
        if m == 1:
            names.remove("scatter_corr")  # ``sel`` may have left only one of several responses
        draws = self.fit.parameter_draws(*names)
        if self.spec.scatter.outliers and "outlier_offset" not in draws:  # TEMPORARY
            draws |= migrated_outliers(draws, m)
        draws["scatter_cov"] = scatter_cov_from(draws, m)
        draws.pop("scatter", None)
        draws.pop("scatter_corr", None)
        return draws
