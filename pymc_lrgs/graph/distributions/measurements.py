"""The distribution of the measurements, which puts the likelihood in the graph."""

from dataclasses import replace

import numpy as np

from pymc_lrgs.graph.distributions.base import Distribution, fixed_values
from pymc_lrgs.graph.edits import (
    REBUILD,
    check_break,
    check_finite_likelihood,
    check_values,
    edited_dataset,
)
from pymc_lrgs.graph.tensors import is_known
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.inputs.table import Dataset
from pymc_lrgs.likelihood.algebra import Parameters, one_draw
from pymc_lrgs.likelihood.simulate import draw_measurements
from pymc_lrgs.likelihood.total import Likelihood
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import Values


class Measurements(Distribution):
    """The value is the table of measurements, and the log density has an entry for each point."""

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
        cov = parameters.pop("error_cov", dataset.table_cov)
        if self.likelihood.editable:
            dataset = replace(dataset, cov=cov)
        else:
            dataset = edited_dataset(dataset, {"error_cov": cov}, editable=False)
        return draw_measurements(rng, dataset, self.likelihood.relation, one_draw(parameters))

    def check(self, variables: Parameters) -> None:
        cov = variables.get("error_cov")
        if cov is not None and not self.likelihood.editable and not is_known(cov):
            raise ValueError(
                "error_cov: can be random only for a straight line with normal errors, and no "
                "log= or x_scatter. Give the errors as numbers."
            )
        self.dataset_with(fixed_values(variables))

    def dataset_with(self, known: Values) -> Dataset:
        """Give the dataset with any edits among these fixed values, or refuse them."""
        check_values(known)
        built, relation = self.likelihood.dataset, self.likelihood.relation
        check_break(relation, built, known)
        dataset = edited_dataset(built, known, self.likelihood.editable)
        if "population_cov" not in self.parents and dataset is not built:
            exact = (dataset.errors == 0) & (built.errors > 0)
            refuse_rows(exact[:, : dataset.p], "error_cov", "a covariate becomes exact", REBUILD)
        if relation.linear:
            check_finite_likelihood(dataset, relation.scaling, known)
        else:
            # At a node the covariates are exact, so their errors leave the residuals no room.
            responses = dataset.responses_alone()
            check_finite_likelihood(responses, relation.scaling.of_responses(), known)
        return dataset
