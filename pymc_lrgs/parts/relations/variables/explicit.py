"""True values as variables of the model, for relations that cannot integrate them out."""

from dataclasses import replace

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.measurements import Measurements
from pymc_lrgs.graph.distributions.transforms import NearMeasured
from pymc_lrgs.graph.distributions.vectors import Flat
from pymc_lrgs.graph.priors.user import check_distribution, resized
from pymc_lrgs.graph.starting import Start, estimate_start
from pymc_lrgs.inputs.messages import refuse_combination, refuse_rows
from pymc_lrgs.inputs.standardization import Standardization, choose_standardization
from pymc_lrgs.inputs.table import Table, exact_table
from pymc_lrgs.likelihood.line import LinearRelation
from pymc_lrgs.likelihood.total import Likelihood
from pymc_lrgs.matrices import Array, fully_correlated
from pymc_lrgs.parameters import COMPONENTS
from pymc_lrgs.parts.populations.variables.base import PopulationBuilder
from pymc_lrgs.parts.relations.variables.base import RelationBuilder
from pymc_lrgs.spec import Spec


def near_measured(table: Table, scaling: Standardization, columns: slice | int) -> NearMeasured:
    """Make the transform that puts these columns' true values in units of their errors."""
    exact_limit = table.limits * (table.error_sd == 0)
    loose = table.missing | (table.limits != 0)
    scale = np.where(loose, scaling.scale, np.minimum(table.error_sd, scaling.scale))
    center = np.where(table.missing, scaling.center, table.values)
    units = scaling.center[columns], scaling.scale[columns]
    return NearMeasured(center[:, columns], scale[:, columns], exact_limit[:, columns], units)


def add_x_true(build: Builder, spec: Spec, start: Start, population: str) -> Array:
    p, scaling = spec.table.p, build.scaling
    dims, transform = ("point", "covariate"), near_measured(spec.table, scaling, slice(p))
    parents = build.present(*COMPONENTS)
    if not parents:
        return build.add(Flat(name="x_true", dims=dims, start=start.x, transform=transform))
    # The population sees the true covariates as a table with no errors and no responses.
    table = exact_table(start.x, spec.table.covariates)
    distribution = Measurements(
        name="x_true",
        dims=dims,
        start=start.x,
        parents=parents,
        transform=transform,
        likelihood=Likelihood(spec.of_table(table, LinearRelation(scaling.of_covariates()))),
        population=population,
        n_components=len(build.labels["component"]),
    )
    return build.add(distribution)


def check_true_values(spec: Spec, intercept: bool, explicit: int) -> None:
    """Refuse what cannot be fitted when true values are variables or quadrature nodes.

    The first ``explicit`` columns are variables.
    """
    refuse_combination(not spec.table.p, "relation", "x=None", "Use a plain PyMC model.")
    remedy = "Put that in a function of your own."
    refuse_combination(not intercept, "relation", "intercept=False", remedy)
    problem = "fully correlated errors are not supported, and occur"
    remedy = "Use a correlation a little short of 1."
    refuse_rows(fully_correlated(spec.table.cov), "relation", problem, remedy)
    if spec.effects.shared:
        pinned = spec.effects.shared.moved & (spec.table.error_sd == 0)
        problem = "a shared error on a value with no error of its own is not supported, and occurs"
        refuse_rows(pinned[:, :explicit], "relation", problem, "Give it a small one.")


class ExplicitBuilder(RelationBuilder):
    """Adds a relation that is a bare function, which gives the true responses' distribution."""

    @classmethod
    def has_true_covariates(cls, spec: Spec) -> bool:
        return True

    def prepare(self) -> None:
        spec, remedy = self.spec, "Use Curve(function)"
        check_true_values(spec, self.intercept, len(spec.table.names))
        refuse_combination(spec.selection, "relation", "selection", f"{remedy}.")
        refuse_combination(spec.effects.groups, "relation", "groups", f"{remedy}.")
        remedy += ", or give the relation Student-t scatter."
        refuse_combination(self.outliers, "relation", "outliers=True", remedy)
        remedy = "Put that in the relation."
        for name in ("intercept", "slope", "coefficients", "scatter", "scatter_corr"):
            given = getattr(self.priors, name) is not None
            refuse_combination(given, "relation", f"Priors({name}=...)", remedy)
        self.scaling = choose_standardization(spec.table, self.priors, spec.effects.once)
        self.relation = replace(self.spec.relation, scaling=self.scaling)

    def add(self, build: Builder, population: PopulationBuilder) -> tuple[str, ...]:
        spec, (n, p, m) = self.spec, (self.spec.table.n, self.spec.table.p, self.spec.table.m)
        start = estimate_start(spec, self.scaling, np.full((m, 1 + p), np.nan))
        population.add(build, start, self.priors)
        x_true, model = add_x_true(build, spec, start, population.updates), build.model.root
        dist = self.description(x_true)
        self.per_point = tuple(
            variable.name.removeprefix(build.prefix)
            for variable in (*model.basic_RVs, *model.deterministics)
            if variable is not x_true and x_true in ancestors([variable])
        )
        if any(dist is rv for rv in build.model.basic_RVs):
            raise TypeError(
                "relation: must return an unnamed distribution. Write pm.Normal.dist(mu, sigma), "
                "not pm.Normal('name', mu, sigma)."
            )
        check_distribution(dist, "relation: its result")
        rank = 1 if m == 1 and dist.ndim == 1 and dist.owner.op.ndim_supp == 0 else 2
        transform = near_measured(spec.table, self.scaling, slice(p, None) if rank == 2 else p)
        y_true = resized(dist, (n, m)[:rank], "relation: its result")
        build.random("y_true", y_true, ("point", "response")[:rank], default_transform=transform)
        return ("y_true",)


def add_explicit_variables(builder: Builder) -> None:
    pass
