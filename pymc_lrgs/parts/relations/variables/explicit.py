"""True values as variables of the model, for relations that cannot integrate them out."""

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
from pymc_lrgs.inputs.table import Dataset, exact_dataset
from pymc_lrgs.likelihood.line import LinearRelation
from pymc_lrgs.likelihood.total import Likelihood
from pymc_lrgs.matrices import Array, fully_correlated
from pymc_lrgs.parameters import COMPONENTS
from pymc_lrgs.parts.populations.variables.base import PopulationBuilder
from pymc_lrgs.parts.relations.forms.explicit import ExplicitRelation
from pymc_lrgs.parts.relations.variables.base import RelationBuilder


def near_measured(dataset: Dataset, scaling: Standardization, columns: slice | int) -> NearMeasured:
    """Make the transform that puts these columns' true values in units of their errors."""
    exact_limit = dataset.limits * (dataset.errors == 0)
    loose = dataset.missing | (dataset.limits != 0)
    scale = np.where(loose, scaling.scale, np.minimum(dataset.errors, scaling.scale))
    center = np.where(dataset.missing, scaling.center, dataset.values)
    units = scaling.center[columns], scaling.scale[columns]
    return NearMeasured(center[:, columns], scale[:, columns], exact_limit[:, columns], units)


def add_x_true(build: Builder, dataset: Dataset, start: Start, population: str) -> Array:
    p, scaling = dataset.p, build.scaling
    dims, transform = ("point", "covariate"), near_measured(dataset, scaling, slice(p))
    parents = build.present(*COMPONENTS)
    if not parents:
        return build.add(Flat(name="x_true", dims=dims, start=start.x, transform=transform))
    # The population sees the true covariates as a table with no errors and no responses.
    table = exact_dataset(start.x, dataset.covariates)
    distribution = Measurements(
        name="x_true",
        dims=dims,
        start=start.x,
        parents=parents,
        transform=transform,
        likelihood=Likelihood(table, LinearRelation(scaling.of_covariates())),
        population=population,
        n_components=len(build.labels["component"]),
    )
    return build.add(distribution)


def check_true_values(dataset: Dataset, intercept: bool, explicit: int) -> None:
    """Refuse what cannot be fitted when true values are variables or quadrature nodes.

    The first ``explicit`` columns are variables.
    """
    refuse_combination(not dataset.p, "relation", "x=None", "Use a plain PyMC model.")
    remedy = "Put that in a function of your own."
    refuse_combination(not intercept, "relation", "intercept=False", remedy)
    problem = "fully correlated errors are not supported, and occur"
    remedy = "Use a correlation a little short of 1."
    refuse_rows(fully_correlated(dataset.cov), "relation", problem, remedy)
    if dataset.shared:
        pinned = dataset.shared.moved & (dataset.errors == 0)
        problem = "a shared error on a value with no error of its own is not supported, and occurs"
        refuse_rows(pinned[:, :explicit], "relation", problem, "Give it a small one.")


class ExplicitBuilder(RelationBuilder):
    """Adds a relation that is a bare function, which gives the true responses' distribution."""

    @classmethod
    def has_true_covariates(cls, dataset: Dataset) -> bool:
        return True

    def prepare(self) -> None:
        dataset, remedy = self.dataset, "Use Curve(function)"
        check_true_values(dataset, self.intercept, len(dataset.names))
        refuse_combination(dataset.selection, "relation", "selection", f"{remedy}.")
        refuse_combination(dataset.groups, "relation", "groups", f"{remedy}.")
        remedy += ", or give the relation Student-t scatter."
        refuse_combination(self.outliers, "relation", "outliers=True", remedy)
        remedy = "Put that in the relation."
        for name in ("intercept", "slope", "coefficients", "scatter", "scatter_corr"):
            given = getattr(self.priors, name) is not None
            refuse_combination(given, "relation", f"Priors({name}=...)", remedy)
        self.scaling = choose_standardization(dataset, self.priors)
        self.relation = ExplicitRelation(self.scaling)

    def add(self, build: Builder, population: PopulationBuilder) -> tuple[str, ...]:
        dataset, (n, p, m) = self.dataset, (self.dataset.n, self.dataset.p, self.dataset.m)
        start = estimate_start(dataset, self.scaling, np.full((m, 1 + p), np.nan))
        population.add(build, start, self.priors)
        x_true, model = add_x_true(build, dataset, start, population.updates), build.model.root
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
        transform = near_measured(dataset, self.scaling, slice(p, None) if rank == 2 else p)
        y_true = resized(dist, (n, m)[:rank], "relation: its result")
        build.random("y_true", y_true, ("point", "response")[:rank], default_transform=transform)
        return ("y_true",)
