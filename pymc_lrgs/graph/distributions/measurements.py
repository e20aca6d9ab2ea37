"""The distribution of the measurements, which puts the likelihood in the graph."""

from dataclasses import dataclass, replace

import numpy as np

from ...data.dataset import Dataset
from ...data.reader import refuse_rows
from ...likelihood.algebra import Parameters, one_draw
from ...likelihood.simulate import draw_measurements
from ...likelihood.total import Likelihood
from ...matrices import Array
from ...parameters import Values
from ..edits import REBUILD, check_finite_likelihood, check_values, edited_dataset
from .base import Distribution


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurements(Distribution):
    """Its value is the table, and its log density has one term for each point."""

    likelihood: Likelihood
    # The rest is for the Gibbs sampler.
    population: str  # the name of the population's updates
    n_components: int
    other_starts: tuple[Values, ...] = ()  # one for each mode that outliers may make

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.likelihood.relation.label

    def logp(self, value: Array, parents: Parameters) -> Array:
        return self.likelihood.logp(one_draw({**parents, "measured": value}))[0]

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        dataset, parameters = self.likelihood.dataset, dict(parents)
        cov = parameters.pop("error_cov", dataset.cov)
        dataset = replace(dataset, cov=cov) if self.likelihood.editable else dataset
        return draw_measurements(rng, dataset, self.likelihood.relation, one_draw(parameters))

    def check(self, known: Values) -> None:
        self.dataset_with(known)

    def dataset_with(self, known: Values) -> Dataset:
        """Give the dataset with any edits among these fixed values, or refuse them."""
        check_values(known)
        built, relation = self.likelihood.dataset, self.likelihood.relation
        dataset = edited_dataset(built, known, self.likelihood.editable)
        if "population_cov" not in self.parents and dataset is not built:
            exact = (dataset.errors == 0) & (built.errors > 0)
            refuse_rows(exact[:, : dataset.p], "error_cov", "a covariate becomes exact", REBUILD)
        if relation.linear:
            check_finite_likelihood(dataset, relation.scaling, known)
        else:
            # At a node the covariates are exact, so their errors leave the residuals no room.
            check_finite_likelihood(
                dataset.responses_alone(), relation.scaling.of_responses(), known
            )
        return dataset
