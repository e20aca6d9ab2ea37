"""The distribution of the measurements, which puts the likelihood in the graph."""

from dataclasses import replace

import numpy as np

from pymc_lrgs.graph.distributions.base import Distribution, fixed_values
from pymc_lrgs.graph.edits import (
    REBUILD,
    check_break,
    check_finite_likelihood,
    check_values,
    edited_spec,
)
from pymc_lrgs.graph.tensors import is_known
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.likelihood.algebra import Parameters, one_draw
from pymc_lrgs.likelihood.simulate import draw_measurements
from pymc_lrgs.likelihood.total import Likelihood
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import Values
from pymc_lrgs.spec import Spec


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
        spec, parameters = self.likelihood.spec, dict(parents)
        cov = parameters.pop("error_cov", spec.table.stated_cov)
        if self.likelihood.editable:
            spec = replace(spec, table=replace(spec.table, cov=cov))
        else:
            spec = edited_spec(spec, {"error_cov": cov}, editable=False)
        return draw_measurements(rng, spec, self.likelihood.relation, one_draw(parameters))

    def check(self, variables: Parameters) -> None:
        cov = variables.get("error_cov")
        if cov is not None and not self.likelihood.editable and not is_known(cov):
            raise ValueError(
                "error_cov: can be random only for a straight line with normal errors, and no "
                "log= or x_scatter. Give the errors as numbers."
            )
        self.spec_with(fixed_values(variables))

    def spec_with(self, known: Values) -> Spec:
        """Give the spec with any edits among these fixed values, or refuse them."""
        check_values(known)
        built, relation = self.likelihood.spec, self.likelihood.relation
        check_break(relation, built.table, known)
        spec = edited_spec(built, known, self.likelihood.editable)
        if "population_cov" not in self.parents and spec is not built:
            exact = (spec.table.error_sd == 0) & (built.table.error_sd > 0)
            refuse_rows(exact[:, : spec.table.p], "error_cov", "a covariate becomes exact", REBUILD)
        if relation.linear:
            check_finite_likelihood(spec.table, relation.scaling, known)
        else:
            # At a node the covariates are exact, so their errors leave the residuals no room.
            responses = spec.of_table(spec.table.responses_alone())
            check_finite_likelihood(responses.table, relation.scaling.of_responses(), known)
        return spec
