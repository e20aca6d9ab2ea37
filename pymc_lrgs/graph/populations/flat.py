"""A flat population, which adds no variable."""

from ...data.reader import refuse_combination, refuse_rows
from .base import PopulationBuilder


class FlatBuilder(PopulationBuilder):
    updates = "flat"

    def check(self, own_relation: bool) -> None:
        dataset, remedy = self.dataset, "Use GaussianMixture."
        refuse_combination(dataset.selection and dataset.p, "selection", "Uniform", remedy)
        problem = "Uniform cannot be combined with a missing covariate, or a limit on one, as"
        refuse_rows(~dataset.detected[:, : dataset.p], "x", problem, remedy)
