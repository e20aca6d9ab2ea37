"""What one part of the model contributes to summaries, true values and predictions."""

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.parameters import Values
from pymc_lrgs.part import Part


class Report:
    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.spec = fit.spec
        self.table = fit.table

    def draws(self, part: Part) -> Values:
        """Give the draws that the likelihood takes from the part, less any for each point."""
        names = [name for name, parameter in part.parameters.items() if not parameter.per_point]
        return self.fit.parameter_draws(*names)
