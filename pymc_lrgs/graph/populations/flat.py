"""A flat population, which adds no variable."""

from ...data.reader import refuse_rows
from .base import PopulationBuilder, refuse_combination


class FlatBuilder(PopulationBuilder):
    sampler = "flat"

    def check(self, own_relation: bool) -> None:
        dataset, remedy = self.dataset, "Use GaussianMixture."
        refuse_combination(dataset.cut and dataset.p, "selection", "Uniform", remedy)
        problem = "Uniform cannot be combined with a missing covariate, or a limit on one, as"
        refuse_rows(~dataset.detected[:, : dataset.p], "x", problem, remedy)
