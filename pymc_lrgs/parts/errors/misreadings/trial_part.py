"""What one part of the model contributes to the quick fits behind the warnings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.spec import Spec

if TYPE_CHECKING:
    from pymc_lrgs.parts.errors.misreadings.trial import Trial
    from pymc_lrgs.parts.errors.misreadings.trial_line import LeastSquares


class Nuisance(ABC):
    """A part's k further coordinates in a trial fit. They start at 0, their normal prior's mean."""

    prior_precision: np.ndarray  # (k,)

    @abstractmethod
    def parameters(self, coordinates: np.ndarray) -> Parameters:
        """Turn (vector, k) coordinates into parameters of the likelihood."""

    def applied_to(self, spec: Spec) -> Spec:
        """Give the model whose likelihood takes those parameters."""
        return spec


class TrialPart:
    """A part, as the quick fits allow for it. ``spec`` is the model of the whole table."""

    # Whether the table lacks objects because of their values. Its points then do not follow the
    # shape of the relation.
    distorts_sample = False

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    def depends_on_population(self) -> bool:
        """Say whether the population must be fitted even in covariates that are exact."""
        return False

    def held_fixed(self, j: int) -> list[np.ndarray]:
        """List the (n,) quantities, besides covariates, that variable j may rightly follow."""
        return []

    def response_offsets(self) -> np.ndarray | None:
        """Estimate the (n, m) offsets that the part adds to the responses, if it adds any."""
        return None

    def typical_points(self, trial: Trial) -> np.ndarray | None:
        """Mark the trial's points that least squares may use, unless it may use all."""
        return None

    def nuisance(self, trial: Trial, start: LeastSquares) -> Nuisance | None:
        """Give what must be fitted along with the line."""
        return None


def trial_parts(spec: Spec) -> list[TrialPart]:
    """List the contributions of those parts that have one."""
    contributions = [part.trial(spec) for part in spec.parts]
    return [contribution for contribution in contributions if contribution is not None]
