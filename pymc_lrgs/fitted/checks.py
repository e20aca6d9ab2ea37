"""What one part of the model contributes to ``diagnose``."""

from pymc_lrgs.fitted.fit import Fit


class Checks:
    def __init__(self, fit: Fit) -> None:
        self.fit = fit
