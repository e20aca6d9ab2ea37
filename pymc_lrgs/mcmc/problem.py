"""What a chain is asked to sample: a model, its priors, and the variables that are free.

A variable is *free* if this sampler updates it. The others are fixed, or are moved by NUTS.

A regression's *inputs* are the quantities that it reads and does not sample, such as a tied slope.

For each j in ``moved_covariates``, the line's elliptical move also shifts and stretches the whole
population. To take the population's mean from c to c', and multiply its spread by s_j, changes
every component's mean and covariance:

    mu[j] -> c' + s_j (mu[j] - c),    T[i, j] -> s_i s_j T[i, j].

Here s_i = 1 for a covariate i that is not moved. The hyperparameters change in the same way.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_lrgs.inputs.spread import centre_and_spread, error_shares
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import exact_table
from pymc_lrgs.likelihood.likelihood import Likelihood
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.spec import Spec

# If errors make up a fraction f of a covariate's variance, they attenuate the slope by about f.
# Below 2%, the slope and the population hardly trade off, and a joint move is not worth its cost.
# This affects only the speed of mixing.
_NOTICEABLE_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class Problem:
    """The spec is in the units of the fit, and the priors are in standard units."""

    spec: Spec
    free: tuple[str, ...] = ()  # the variables that are sampled
    # By variable, the settings of each prior that is in the model.
    priors: dict[str, dict[str, Any]] = field(default_factory=dict)
    # The covariates whose population is shifted and stretched in the line's elliptical move.
    moved_covariates: tuple[int, ...] = ()
    has_traced_inputs: bool = False  # some inputs are functions of traced variables
    ignores_population: bool = False  # the population is fitted separately, so is flat here
    sorted_by: str | None = None  # stands in for `sorting_covariate` if the table has placeholders

    @property
    def relation(self) -> Relation:
        return self.spec.relation

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.spec)

    @property
    def scaling(self) -> Standardization:
        return self.relation.scaling

    @property
    def flat(self) -> bool:
        """Whether the true covariates have no distribution of their own."""
        return self.ignores_population or self.spec.population.is_flat

    @property
    def has_clusters(self) -> bool:
        """Whether each point's component is a parameter, as under the Dirichlet process."""
        return not self.flat and self.spec.population.has_clusters

    @property
    def n_components(self) -> int:
        """The population's number of components, or 1 if it has no fixed number."""
        return 1 if self.flat else self.spec.population.n_components

    @property
    def most_components(self) -> int:
        """The number of components that the chain needs room for."""
        return self.spec.table.n if self.has_clusters else self.n_components

    @property
    def sorting_covariate(self) -> str:
        """The covariate by whose mean the population's components are numbered.

        It is the first that takes more than two values, if any does. Several components may share
        one value of a column of 0 and 1, so that would leave their order to chance.
        """
        if self.sorted_by is not None:
            return self.sorted_by
        table = self.spec.per_point.table
        for j, name in enumerate(table.covariates):
            values = table.values[~table.missing[:, j], j]
            # A third value lies between the extremes. To count the values would take a sort.
            lowest = values.min(initial=np.inf)
            highest = values.max(initial=-np.inf)
            if ((lowest < values) & (values < highest)).any():
                return name
        return table.covariates[0] if table.p else ""

    @property
    def n_scatter_components(self) -> int:
        return self.spec.scatter.n_components if self.spec.table.m else 1

    @property
    def is_compiled(self) -> bool:
        """Whether the kernels have the relation. If not, the graph evaluates it for them."""
        return not self.relation.not_compiled

    @property
    def centred(self) -> bool:
        """Whether the chain's intercept is the line's value at the data's centre, and not at x = 0.

        This holds if the intercept is sampled and none of its entries is fixed. It also holds if
        the intercept is in ``plain_means``. That set names the variables which are not parameters
        of their own, but only the unweighted mean of unpooled random effects. A line with
        interactions is always stated about the centre.
        """
        if self.relation.slope_changes or "intercept" in self.spec.effects.plain_means:
            return True
        return "intercept" in self.free and not np.any(self.setting("intercept", "fixed"))

    def setting(self, name: str, key: str, default: Any = 0.0) -> Any:
        """Give one setting of a variable's prior, or the default if it has none."""
        return self.priors.get(name, {}).get(key, default)

    def of_population(self) -> "Problem":
        """Give the problem of fitting the population alone, to true covariates yet to be set.

        Its table has the covariates alone, with no errors, and its line has no responses. So there
        is no slope to trade off against. The population can still trade off against a random effect
        on a covariate's mean, since a true covariate is the sum of the two. Only such covariates
        are moved. If the relation is not compiled, the kernels do not sample those effects, and no
        covariate is moved.
        """
        spec = self.spec
        placeholders = np.zeros((spec.table.n, spec.table.p)) + self.scaling.x_center
        table = exact_table(placeholders, spec.table.covariates)
        moved = spec.effects.covariates_with_means if self.is_compiled else []
        return replace(
            self,
            spec=spec.of_table(table, self.relation.of_covariates()),
            free=tuple(name for name in self.free if name in self._population_parameters),
            moved_covariates=tuple(moved),
            has_traced_inputs=False,
            sorted_by=self.sorting_covariate,
        )

    def without_population(self) -> "Problem":
        """Give the problem of all the rest, as under a flat population."""
        free = tuple(name for name in self.free if name not in self._population_parameters)
        return replace(self, free=free, ignores_population=True)

    @property
    def _population_parameters(self) -> list[str]:
        """The names of the population's variables, except those with an entry for each point."""
        parameters = self.spec.population.parameters
        return [name for name in parameters if not parameters[name].per_point]

    def of_points(self) -> "Problem":
        """Give the problem that describes the points which the kernels hold.

        1. Under a curve, the points are the true covariates. The population sees them as exact.
        2. Under a line, they are the table's points, without any covariate that is measured only
           once for many points (``effects.once``). ``moved_covariates`` is renumbered to match.
        """
        if not self.relation.closed_form:
            return self.of_population()
        if not self.spec.effects.once:
            return self
        kept = self.spec.per_point_variables
        moved = tuple(kept.index(j) for j in self.moved_covariates if j in kept)
        return replace(self, spec=self.spec.per_point, moved_covariates=moved)


def covariates_to_move(spec: Spec) -> tuple[int, ...]:
    """Find the covariates whose population trades off against the slope, or against effects.

    A covariate is included if its errors, gaps and limits account for more than
    ``_NOTICEABLE_ERROR`` of its variance, or if a part says that its population affects the fit
    even when it is exact. The result becomes ``Problem.moved_covariates``.
    """
    table = spec.table
    spread = np.array([centre_and_spread(table, j)[1] for j in range(table.p)])
    shares = error_shares(table, spread, spec.effects.added_variance(table))
    moved = shares > _NOTICEABLE_ERROR
    for part in spec.parts:
        moved[part.covariates_needing_population(table)] = True
    return tuple(np.flatnonzero(moved).tolist())
