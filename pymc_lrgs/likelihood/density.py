"""What one part of the model contributes to the likelihood."""

from pymc_lrgs.spec import Spec


class Density:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
