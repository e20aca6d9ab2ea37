"""The one statement of a regression: its table, its six parts and its priors."""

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
    arguments: dict[str, Any] = field(default_factory=dict)  # what advice quotes of the call
    dependence: Dependence | None = None  # a result has it, from format 5 on

    @property
    def parts(self) -> list[Part]:
        always = [self.population, self.relation, self.scatter, self.effects, self.errors]
        return always if self.selection is None else [*always, self.selection]

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Each variable that its parts may have, with those of the relation first."""
        ordered = [self.relation, *self.parts]
        return {name: kind for part in ordered for name, kind in part.parameters.items()}

    @property
    def reported_parameters(self) -> list[str]:
        """Those that a summary has rows for, if the model has them, in the order of the rows."""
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
        """Whether the relation's posterior depends on the population."""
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
        """Give a model of another table, whose points are independent and all observed."""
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
