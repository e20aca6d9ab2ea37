"""A flat population, which adds no variable."""

from ...data.columns import refuse_rows
from ...kernels.populations.base import Flat
from .base import PopulationPart, refuse_combination


class FlatPart(PopulationPart):
    sampler = Flat

    def check(self, own_relation: bool) -> None:
        sample, remedy = self.sample, "Use GaussianMixture."
        refuse_combination(sample.cut and sample.p, "selection", "Uniform", remedy)
        problem = "Uniform cannot be combined with a missing covariate, or a limit on one, as"
        refuse_rows(~sample.detected[:, : sample.p], "x", problem, remedy)
