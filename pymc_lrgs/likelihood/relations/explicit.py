"""A relation whose true responses are variables, with a distribution of the user's."""

import numpy as np

from ...matrices import Array
from ..algebra import Parameters
from ..groups import Departures
from ..marginal.explicit import GivenTruth
from .base import Relation


class ExplicitRelation(Relation):
    """Only the model knows that distribution, so all that it can give here is ``y_true``."""

    label = "MvNormal"
    closed_form = GivenTruth
    built_in = False

    def mean(self, x: Array, parameters: Parameters) -> Array:
        raise NotImplementedError("The mean of a bare function is known only to its model.")

    def draw_responses(
        self, rng: np.random.Generator, x: np.ndarray, parameters: Parameters, own: Departures
    ) -> np.ndarray:
        return parameters["y_true"].reshape(*x.shape[:2], -1)
