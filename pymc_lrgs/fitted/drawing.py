"""What one part of the model contributes to figures."""

from pymc_lrgs.fitted.fit import Fit


class Drawing:
    def __init__(self, fit: Fit) -> None:
        self.fit = fit
