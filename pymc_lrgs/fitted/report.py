"""What one part of the model contributes to summaries, true values and predictions."""

from pymc_lrgs.fitted.fit import Fit


class Report:
    def __init__(self, fit: Fit) -> None:
        self.fit = fit
