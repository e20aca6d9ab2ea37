"""What a chain is asked to sample: the data, the priors and the variables that are free."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_lrgs.inputs.spread import centre_and_spread, error_shares
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.likelihood.total import Likelihood
from pymc_lrgs.spec import Spec

# Errors below this share of a covariate's variance do not couple the slope to the population.
_NOTICEABLE_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class Problem:
    """The spec is in the user's units, and the priors are in standard units."""

    spec: Spec
    population: str  # which of ``POPULATION_UPDATES`` samples it
    n_components: int
    outliers: bool
    free: tuple[str, ...] = ()  # in the order of PARAMETERS
    # By variable, the settings of each prior that is in the model.
    priors: dict[str, dict[str, Any]] = field(default_factory=dict)
    coupled: tuple[int, ...] = ()  # the covariates whose population is coupled to the slope
    error_parameters: tuple[str, ...] = ()  # those of ``OF_ERRORS`` that the likelihood takes
    linked: bool = False  # traced variables set some of its inputs, in a joint move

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
        return self.population == "flat"

    @property
    def has_clusters(self) -> bool:
        """Whether each point's component is a parameter, as under the Dirichlet process."""
        return self.population == "process"

    @property
    def centred(self) -> bool:
        """Whether the chain's intercept is the line's value at the data's centre."""
        if "intercept" in self.spec.effects.plain_means:
            return True
        return "intercept" in self.free and not np.any(self.setting("intercept", "fixed"))

    def setting(self, name: str, key: str, default: Any = 0.0) -> Any:
        return self.priors.get(name, {}).get(key, default)


def coupled_covariates(spec: Spec) -> tuple[int, ...]:
    """Find the covariates whose population is coupled to the slope, by errors or by selection."""
    spread = np.array([centre_and_spread(spec.table, j)[1] for j in range(spec.table.p)])
    coupled = (
        error_shares(spec.table, spread, spec.effects.added_variance(spec.table))
        > _NOTICEABLE_ERROR
    )
    if spec.effects.shared is not None:
        coupled |= np.isin(range(spec.table.p), spec.effects.shared.variables)
    coupled[spec.unconditioned] = True
    coupled[[j for each in spec.effects.groupings for j in each.means]] = True
    return tuple(np.flatnonzero(coupled).tolist())
