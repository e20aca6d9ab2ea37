"""What a chain is asked to sample: the data, the priors and the variables that are free."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.curves import CurveForm
from ..data.nodes import Nodes
from ..data.options import Options, options_of
from ..data.sample import Sample
from ..data.spread import centre_and_spread, error_shares
from ..data.units import Units

if TYPE_CHECKING:
    from .populations.base import Population

# Errors below this share of a covariate's variance do not tie the slope to the population.
_NOTICEABLE_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class Problem:
    """The sample is in the user's units, and the priors are in standard units."""

    sample: Sample
    units: Units
    population: type["Population"]
    n_components: int
    outliers: bool
    free: tuple[str, ...] = ()  # in the order of PARAMETERS
    # By variable, the settings of each prior that is in the model.
    priors: dict[str, dict[str, Any]] = field(default_factory=dict)
    loose: tuple[int, ...] = ()  # from ``loose_covariates``
    curve: CurveForm | None = None
    nodes: Nodes | None = None  # of the curve

    @cached_property
    def options(self) -> Options:
        return options_of(self.sample)

    @property
    def centred(self) -> bool:
        """Whether the chain's intercept is the line's height at the data's centre."""
        return "intercept" in self.free and not np.any(self.setting("intercept", "held"))

    def setting(self, name: str, key: str, default: Any = 0.0) -> Any:
        return self.priors.get(name, {}).get(key, default)


def loose_covariates(sample: Sample) -> tuple[int, ...]:
    """Those whose population is tied to the slope, by their errors or by selection."""
    spread = np.array([centre_and_spread(sample, j)[1] for j in range(sample.p)])
    loose = error_shares(sample, spread) > _NOTICEABLE_ERROR
    if sample.modes is not None:
        loose |= np.isin(range(sample.p), sample.modes.variables)
    if sample.cut is not None:
        loose |= ~np.isin(range(sample.p), sample.cut.given)
    return tuple(np.flatnonzero(loose).tolist())
