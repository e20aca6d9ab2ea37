"""Add a relation that is a bare function, which gives the distribution of the true responses."""

import numpy as np

from ...data.reader import refuse_combination
from ...data.standardization import choose_standardization
from ...likelihood.relations.explicit import ExplicitRelation
from ..builder import Builder
from ..populations.base import PopulationBuilder
from ..priors.user import check_distribution, resized
from ..starting import estimate_start
from .base import RelationBuilder
from .true_values import add_x_true, check_true_values, near_measured


class ExplicitBuilder(RelationBuilder):
    def prepare(self) -> None:
        dataset, remedy = self.dataset, "Use Curve(function)"
        check_true_values(dataset, self.intercept, len(dataset.names))
        refuse_combination(dataset.selection, "relation", "selection", f"{remedy}.")
        remedy += ", or give the relation Student-t scatter."
        refuse_combination(self.outliers, "relation", "outliers=True", remedy)
        for name in ("intercept", "slope", "coefficients", "scatter", "scatter_corr"):
            given = getattr(self.priors, name) is not None
            refuse_combination(
                given, "relation", f"Priors({name}=...)", "Put that in the relation."
            )
        self.scaling = choose_standardization(dataset, self.priors)
        self.relation = ExplicitRelation(self.scaling)

    def add(self, build: Builder, population: PopulationBuilder) -> tuple[str, ...]:
        dataset, (n, p, m) = self.dataset, (self.dataset.n, self.dataset.p, self.dataset.m)
        start = estimate_start(dataset, self.scaling, np.full((m, 1 + p), np.nan))
        population.add(build, start, self.priors)
        dist = self.description(add_x_true(build, dataset, start, population.updates))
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
