"""The arrays that hold the random effects and their spreads, in standard units.

    group_effect     every group's whitened effects, grouping by grouping
    shared_error     every mode's standard normal amplitude
    shared_size      the fitted factors on shared errors' amplitudes
    group_cov        the covariance between groups of the coefficients that vary
    scatter_spread   the standard deviation between groups of each log scatter that varies
    group_mean_cov   the covariance between groups of the covariates, for each grouping with one
    group_once_mean  the mean of each covariate that has one true value in each group
    group_mean_slope the slopes of those means on the groups' means of the exact covariates
    group_width_cov  the covariance between groups of the log widths of the covariates
    group_x_slope_spread  the spread between groups of those covariates' slopes on the exact ones

A grouping has ``count`` groups. Its ``effect_counts`` gives the numbers of one group's effects on
coefficients, scatters and covariates. Only the grouping of ``groups=`` has the first two kinds, so
their maxima over groupings are its counts. The matrices of ``group_mean_cov`` are padded to the
largest one's size, and each grouping uses the leading block of its own matrix.
"""

import numpy as np

from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.priors import NORMAL_WIDTH


class EffectValues:
    """The memory of those variables, which several updates share. ``views`` has it by name."""

    def __init__(self, problem: Problem) -> None:
        effects = problem.spec.effects
        n_amplitudes = len(effects.shared.labels) if effects.shared else 0
        n_sizes = len(effects.shared.size_names) if effects.shared else 0
        n_effects = sum(
            grouping.count * sum(grouping.effect_counts) for grouping in effects.groupings
        )

        counts = [grouping.effect_counts for grouping in effects.groupings]
        n_coefficients = max((count.coefficients for count in counts), default=0)
        n_scatters = max((count.scatters for count in counts), default=0)
        n_covariates = max((count.covariates for count in counts), default=0)
        n_covariate_covs = sum(count.covariates > 0 for count in counts)

        groups = effects.groups
        known = groups.standard_predictor_means(problem.scaling.x_scale) if groups else np.zeros(0)

        # All groupings' effects, all amplitudes, the groups' known means of exact covariates, and a
        # spare entry. A shared error by group may have no mode in some group. That group's
        # amplitude is written to the spare entry.
        self.recorded = np.concatenate([np.zeros(n_effects + n_amplitudes), known.ravel(), [0.0]])
        # The shared errors' fitted sizes, and then a 1 for those whose size is not fitted.
        self.sizes = np.ones(n_sizes + 1)
        self.views = {
            "group_effect": self.recorded[:n_effects],
            "shared_error": self.recorded[n_effects : n_effects + n_amplitudes],
            "shared_size": self.sizes[:-1],
            # Free groups keep this first value, which is their coefficients' prior.
            "group_cov": NORMAL_WIDTH**2 * np.eye(n_coefficients),
            "scatter_spread": np.ones(n_scatters),
            "group_mean_cov": np.tile(np.eye(n_covariates), (n_covariate_covs, 1, 1)),
            "group_once_mean": np.zeros(len(effects.once)),
            "group_mean_slope": np.zeros(len(groups.mean_slopes) if groups else 0),
            "group_width_cov": np.eye(len(effects.covariates_with_widths)),
            "group_x_slope_spread": np.ones(len(effects.covariates_with_widths)),
        }


def effect_values(state: ChainState) -> EffectValues:
    """Give the chain's one copy of that memory, whichever part asks first.

    ``state.shared`` is a dict of what the parts have in common. The errors' part reads the
    amplitudes from its entry "shared_error".
    """
    if "effects" not in state.shared:
        values = EffectValues(state.regression)
        state.shared["effects"] = values
        state.shared["shared_error"] = values.views["shared_error"]
    return state.shared["effects"]
