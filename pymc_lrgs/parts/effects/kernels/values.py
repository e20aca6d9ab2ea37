"""The arrays that hold the random effects and their spreads."""

import numpy as np

from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.priors import NORMAL_WIDTH


class EffectValues:
    """The memory of the variables between points, which several updates share."""

    def __init__(self, problem: Problem) -> None:
        spec, shared = problem.spec, problem.spec.effects.shared
        n_effects = sum(each.count * sum(each.effect_counts) for each in spec.effects.groupings)
        parts = np.array(
            [list(each.effect_counts) for each in spec.effects.groupings] or [[0, 0, 0]]
        )
        n_coefficients, n_scatters, n_means = parts.max(axis=0)
        self.recorded = np.zeros(n_effects + (len(shared.labels) if shared else 0) + 1)
        self.sizes = np.ones((len(shared.size_names) if shared else 0) + 1)
        self.views = {
            "group_effect": self.recorded[:n_effects],
            "shared_error": self.recorded[n_effects:-1],
            "shared_size": self.sizes[:-1],
            "group_cov": NORMAL_WIDTH**2 * np.eye(n_coefficients),
            "scatter_spread": np.ones(n_scatters),
            "group_mean_cov": np.tile(np.eye(n_means), (int((parts[:, 2] > 0).sum()), 1, 1)),
            "group_once_mean": np.zeros(len(spec.effects.once)),
        }


def effect_values(state: ChainState) -> EffectValues:
    """Give the chain's one copy of that memory, whichever part asks first."""
    if "effects" not in state.shared:
        state.shared["effects"] = values = EffectValues(state.regression)
        state.shared["shared_error"] = values.views["shared_error"]
    return state.shared["effects"]
