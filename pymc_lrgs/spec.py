"""The one statement of a regression: its table, its six parts and its priors.

A *feature* is a named property of a model, such as "a curve". Its value is a bool, or a mask of the
variables or values that it applies to. A *refusal* lists features that cannot be combined.

``effects.once`` lists the covariates that have one true value and one measurement for many points.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parameters import Parameter
from pymc_lrgs.part import Part
from pymc_lrgs.priors import Priors
from pymc_lrgs.refusals import REFUSALS, Features, obstacles

if TYPE_CHECKING:
    from pymc_lrgs.inputs.standardization import Standardization
    from pymc_lrgs.likelihood.relation import Relation
    from pymc_lrgs.parts.effects.part import Effects
    from pymc_lrgs.parts.errors.part import Errors
    from pymc_lrgs.parts.populations.part import Population
    from pymc_lrgs.parts.scatter.part import Scatter
    from pymc_lrgs.parts.selection.part import Selection

# For each variable of the PyMC model, the variables that it is a function of, or None if it is
# random. An entry that is fixed or tied, such as "slope[y, x]", has a key of its own.
Dependence = dict[str, list[str] | None]


@dataclass(frozen=True, eq=False)
class Spec:
    """A regression, as the graph, the sampler, storage and the analysis all know it.

    The parts are listed in the order in which nature would use them to make one point.
    """

    table: Table
    population: Population  # the true covariates are drawn from it
    relation: Relation  # gives the mean of the true responses there
    scatter: Scatter  # moves them off that mean
    effects: Effects  # move many points together
    errors: Errors  # turn the true values into measurements
    selection: Selection | None = None  # decides whether the point is in the table
    priors: Priors = Priors()
    arguments: dict[str, Any] = field(default_factory=dict)  # of ``model``, for advice to quote
    dependence: Dependence | None = None  # known only when read from a result of format 5 or later

    @property
    def parts(self) -> list[Part]:
        """The parts in the order above, without any that is None."""
        always = [self.population, self.relation, self.scatter, self.effects, self.errors]
        return always if self.selection is None else [*always, self.selection]

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Each variable that its parts may have, with those of the relation first."""
        ordered = [self.relation, *self.parts]
        return {name: kind for part in ordered for name, kind in part.parameters.items()}

    @property
    def reported_parameters(self) -> list[str]:
        """The names of the parameters that a summary lists, if the model has them, in order."""
        return [name for name, parameter in self.parameters.items() if parameter.reported]

    @property
    def scaling(self) -> Standardization:
        """The standard units, in which the default priors are stated and the kernels work."""
        return self.relation.scaling

    @property
    def exact(self) -> np.ndarray:
        """Which (n, d) measurements equal their true values."""
        return self.table.exact & ~self.effects.moved(self.table)

    @property
    def population_matters(self) -> bool:
        """Whether the relation's posterior depends on the population.

        It does if any true covariate is uncertain. With exact covariates it does only if the chance
        of selection depends on both the relation and the population.
        """
        if not self.exact[:, : self.table.p].all():
            return True
        return self.selection is not None and self.selection.ties_population(self.table)

    def of_points(self, index: np.ndarray) -> Spec:
        """Give the same model for only these points."""
        return replace(
            self,
            table=self.table.of_points(index),
            effects=self.effects.of_points(index),
            selection=self.selection and self.selection.of_points(index),
        )

    def of_table(self, table: Table, relation: Relation | None = None) -> Spec:
        """Give this model for another table, without its random effects or its selection."""
        return replace(
            self,
            table=table,
            relation=relation or self.relation,
            effects=self.effects.none(),
            selection=None,
        )

    def without_responses(self) -> Spec:
        """Give the model of the measured covariates alone."""
        return replace(
            self,
            table=self.table.columns(range(self.table.p)),
            relation=self.relation.of_covariates(),
            effects=self.effects.of_covariates(self.table),
            selection=self.selection and self.selection.of_covariates(self.table),
        )

    @property
    def per_point_variables(self) -> list[int]:
        """The variables that are measured anew at each point."""
        return [j for j in range(len(self.table.names)) if j not in self.effects.once]

    @cached_property
    def per_point(self) -> Spec:
        """The model of the `per_point_variables` alone."""
        if not self.effects.once:
            return self
        kept = self.per_point_variables
        spec = self.of_table(self.table.columns(kept), self.relation.of_variables(kept))
        return replace(spec, effects=self.effects.of_variables(kept))

    @cached_property
    def features(self) -> Features:
        """What the model has, in the words of the table of refusals."""
        features: dict[str, bool | np.ndarray] = {
            f"Priors({name}=...)": True for name in self.priors._stated
        }
        features["x=None"] = self.table.p == 0
        for part in self.parts:
            features.update(part.features(self))
        return features

    def has(self, feature: str) -> bool:
        """Say whether the model has this feature, for any variable or value."""
        return bool(np.any(self.features.get(feature, False)))

    def validate(self) -> None:
        """Refuse features that cannot be combined, and parts that the table cannot support."""
        for refusal in REFUSALS:
            refusal.check(self.features, self.table.names)
        for part in self.parts:
            part.check(self)

    def obstacles_to(self, feature: str) -> list[str]:
        """Name what in this model would make `validate` refuse this further feature."""
        return obstacles(self.features, feature)
