"""A relation whose true responses are variables, with a distribution of the user's."""

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.effects.group_effects import Departures
from pymc_lrgs.parts.relations.forms.explicit_marginal import GivenTruth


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
