"""What one part of the model contributes to the quick fits behind the warnings.

The warnings say that the table may have been misread, and the fits judge whether it was and how
much that would matter.

There are two such fits. A partial regression tests whether some quantity follows a variable's
measured values, and uses `TrialPart.held_fixed`. A trial fit is a maximum-likelihood line through a
sample of the points, started from least squares, and uses the rest of `TrialPart`.

A `Trial` holds that sample: ``trial.points`` are its indices in the table. `LeastSquares` is the
starting line, with the standard units in which the trial is fitted.
"""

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
    """k parameters that a part has fitted along with the line, but that are not reported.

    They are fitted in coordinates that start at 0, and have the prior N(0, 1 / prior_precision).
    """

    prior_precision: np.ndarray  # (k,)

    @abstractmethod
    def parameters(self, coordinates: np.ndarray) -> Parameters:
        """Turn (draw, k) coordinates into the likelihood's parameters, by name and in fit units."""

    def applied_to(self, spec: Spec) -> Spec:
        """Change a trial's model, if need be, so that its likelihood takes those parameters."""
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
        """List (n,) columns for the tests on variable j to control for, besides the covariates."""
        return []

    def response_offsets(self) -> np.ndarray | None:
        """Estimate the (n, m) offsets that the part adds to the responses, if it adds any."""
        return None

    def typical_points(self, trial: Trial) -> np.ndarray | None:
        """Mark which of the trial's points the starting least squares may use. None means all."""
        return None

    def nuisance(self, trial: Trial, start: LeastSquares) -> Nuisance | None:
        """Give any parameters to fit along with the line. It is called after `typical_points`."""
        return None


def trial_parts(spec: Spec) -> list[TrialPart]:
    """List the contributions of those parts that have one."""
    contributions = [part.trial(spec) for part in spec.parts]
    return [contribution for contribution in contributions if contribution is not None]
