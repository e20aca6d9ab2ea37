"""What groups and shared errors have in common: each is a random effect.

An effect has levels, and point i is at level codes[i]. Level l has a vector u_l of whitened
effects, whose prior is standard normal. To the quantity that it acts on, the effect adds

    D_i u_codes[i]

at point i, where the design D_i may depend on parameters such as the effect's spread. An effect
that multiplies the scatter or the measurements adds D_i u to the logarithm of the factor.

    acts on               levels           class
    intercepts, slopes    groups           CoefficientEffect
    the scatter           groups           ScatterEffect
    true covariates       groups           CovariateEffect, WidthEffect, XSlopeEffect
    true covariates       one              CovariateModeEffect
    measurements          one, or groups   DenseErrorEffect, or GroupErrorEffect
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.algebra import Parameters


@dataclass(frozen=True, eq=False)
class Effect(ABC):
    """A subclass holds the design. Parameters have a leading axis of draws."""

    codes: np.ndarray  # (n,): each point's level
    index: np.ndarray  # (level, k): where u_l is in the model's vector of whitened effects

    @abstractmethod
    def additions(self, parameters: Parameters, points: np.ndarray) -> Additions:
        """Give D_i u_codes[i] for each i in ``points``, as arrays that begin (draw, point).

        ``points`` holds the indices 0 to n - 1 in order, and may repeat them. The caller sums the
        `Additions` of all effects, and the likelihood applies that sum.
        """
