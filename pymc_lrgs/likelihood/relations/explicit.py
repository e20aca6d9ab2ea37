"""A relation whose true responses are variables, with a distribution of the user's."""

from typing import Any

import numpy as np

from ...data.dataset import SharedBasis
from ...matrices import Array
from ..algebra import Parameters
from ..errors.mixture import ErrorMixture
from ..marginal.explicit import GivenTruth
from .base import Relation


class ExplicitRelation(Relation):
    """Only the model knows that distribution, so all that it can give here is ``y_true``."""

    label = "MvNormal"
    built_in = False

    def marginal(
        self, mixture: ErrorMixture, shared: SharedBasis | None = None, **grid: Any
    ) -> GivenTruth:
        return GivenTruth(mixture, self.scaling, shared)

    def mean(self, x: Array, parameters: Parameters) -> Array:
        raise NotImplementedError("The mean of a bare function is known only to its model.")

    def draw_responses(
        self, rng: np.random.Generator, x: np.ndarray, parameters: Parameters
    ) -> np.ndarray:
        return parameters["y_true"].reshape(*x.shape[:2], -1)
