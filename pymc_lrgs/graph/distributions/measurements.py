"""The distribution of the measurements, which puts the likelihood in the graph.

The mathematics is in `Likelihood`. This file joins it to PyMC, and keeps what the Gibbs sampler
must know of the regression as a whole.

The parents are the likelihood's parameters, and the (n, d, d) ``error_cov``. The user may *edit*
the model with ``pm.do`` or ``pm.observe``, which can fix a parameter or replace the measurements
or their errors. The last two may change only if the likelihood is ``editable``: that is, if no
quadrature or sum of normals was precomputed from them.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from pymc_lrgs.graph.distributions.base import Distribution, fixed_values
from pymc_lrgs.graph.edits import REBUILD, check_finite_likelihood, check_values, edited_spec
from pymc_lrgs.graph.interpreter.rewrite import marked
from pymc_lrgs.graph.statements import Statement, captions
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.graph.tensors import is_known
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.likelihood.algebra import Parameters, one_draw
from pymc_lrgs.likelihood.likelihood import Likelihood
from pymc_lrgs.likelihood.simulate import simulate
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import Values
from pymc_lrgs.spec import Spec

# A part's checks, which raise an error if it objects. They are pickled with the model.
# This one takes the spec as it was built, and the values that are fixed.
EditCheck = Callable[[Spec, Values], None]
# This one takes the names of the variables that the Gibbs sampler samples, and the reason for each
# that it does not.
AssignmentCheck = Callable[[Collection[str], Mapping[str, str]], None]


class Measurements(Distribution):
    """The value is the (n, d) measurements, and the log density has an entry for each point."""

    likelihood: Likelihood
    edit_checks: tuple[EditCheck, ...] = ()
    assignment_checks: tuple[AssignmentCheck, ...] = ()
    other_starts: tuple[
        Values, ...
    ] = ()  # candidates for the posterior's modes, the likeliest first

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.likelihood.spec.relation.label

    @property
    def node_label(self) -> str:
        return "\n".join([self.label, *captions(self.printed)])

    @property
    def summary(self) -> str:
        return self.label

    def statements(self, symbols: Symbols) -> list[Statement]:
        """Give each part's equations. Without responses, this is the prior of the true x."""
        spec = self.likelihood.spec
        parts = spec.parts if spec.table.m else [spec.population]
        return [statement for part in parts for statement in part.statements(spec, symbols)]

    def logp(self, value: Array, parents: Parameters) -> Array:
        """Give the (n,) log likelihoods. `one_draw` adds an axis of draws, and [0] removes it."""
        return marked(self.likelihood.logp(one_draw({**parents, "measured": value}))[0])

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        """Simulate new measurements at these parameters, with the errors that the graph now has."""
        spec = self.likelihood.spec
        parameters = dict(parents)
        cov = parameters.pop("error_cov", spec.table.stated_cov)
        if self.likelihood.editable:
            spec = replace(spec, table=replace(spec.table, cov=cov))
        else:
            spec = edited_spec(spec, {"error_cov": cov}, editable=False)  # refuses any change
        return simulate(rng, spec, one_draw(parameters))

    def check(self, variables: Parameters) -> None:
        """Refuse an impossible edit. ``variables`` has the measurements and the parents."""
        for name in ("error_cov", "measured"):
            if name in variables and not self.likelihood.editable and not is_known(variables[name]):
                raise ValueError(
                    f"{name}: can be random or symbolic only for a straight line with normal "
                    "errors, and no log= or x_scatter. Give it as numbers."
                )
        self.spec_with(fixed_values(variables))

    def spec_with(self, fixed: Values) -> Spec:
        """Give the spec with any edits of its table among these fixed values, or refuse them.

        These are refused, in order:

        1. a value outside its parameter's range;
        2. whatever a part's own check objects to;
        3. a change to the table that the likelihood cannot take;
        4. a covariate's error set to zero, if the population has no covariance; and
        5. a singular fixed scatter that leaves some point's residual with no variance.
        """
        built = self.likelihood.spec
        check_values(fixed, self.parameters)
        for check in self.edit_checks:
            check(built, fixed)
        spec = edited_spec(built, fixed, self.likelihood.editable)
        table = spec.table

        if spec is not built and "population_cov" not in self.parents:
            # With no spread in the population either, an exact covariate has no density.
            newly_exact = ((table.error_sd == 0) & (built.table.error_sd > 0))[:, : table.p]
            refuse_rows(newly_exact, "error_cov", "a covariate becomes exact", REBUILD)
        if spec.relation.linear:
            check_finite_likelihood(table, spec.scaling, fixed)
        else:
            # A curve is evaluated at given true covariates, so only the responses' errors add to
            # the variance of a residual.
            check_finite_likelihood(table.responses_alone(), spec.scaling.of_responses(), fixed)
        return spec
