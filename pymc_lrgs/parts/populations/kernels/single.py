"""One Gaussian, with no hierarchy above it."""

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Writes
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.density.true_values import Moments
from pymc_lrgs.mcmc.failures import POPULATION_COLLAPSED
from pymc_lrgs.mcmc.moves.covariance import draw_covariance, log_covariance_prior
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates
from pymc_lrgs.parts.populations.kernels.component_moves import (
    ComponentMove,
    moves_under_selection,
    new_component_move,
)
from pymc_lrgs.parts.populations.kernels.location_scale import LocationScaleMove, new_location_scale
from pymc_lrgs.parts.populations.kernels.normal import (
    TopNormal,
    draw_top_mean,
    log_mean_prior,
    log_top_prior,
    new_top,
)


@kernel
def draw_gaussian(rng: Writes[Stream], top: Writes[TopNormal], moments: Moments, n: int) -> int:
    """Draw the covariance given the mean, then the mean given the covariance."""
    if top.cov_prior.is_free:
        usable = draw_covariance(rng, top.cov, top.cov_prior, moments.member_outer[0], n, top.p)
        if not (usable or top.cov_prior.proper):
            return POPULATION_COLLAPSED
    if top.mean_is_free:
        draw_top_mean(rng, top, n, moments.member_sum[0])
    return 0


@kernel
def log_cov_prior(top: TopNormal, move: ComponentMove) -> float:
    return log_covariance_prior(top.cov_prior, move.precision, move.log_det, top.p)


class SingleUpdates(PopulationUpdates):
    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        mean, cov = state.components.means[0], state.components.covs[0]
        self._top = new_top(state.problem, "population_mean", mean, "population_cov", cov)

    def location_scale_move(self) -> LocationScaleMove | None:
        if not (self._top.mean_is_free and self._top.cov_prior.is_free):
            return None
        p, prior = self.state.points.p, log_top_prior.bind(self._top)
        return new_location_scale(self.state, np.zeros((0, p)), np.zeros((0, p, p)), prior)

    def given_true_values(self) -> list[Action]:
        s, top = self.state, self._top
        if s.population_selected or not (top.mean_is_free or top.cov_prior.is_free):
            return []
        return [draw_gaussian.bind(s.rng, top, s.moments, s.points.n)]

    def collapsed_moves(self, likelihood: LogLikelihood) -> list[Action]:
        if not self.state.population_selected:
            return []
        move = new_component_move(self.state, likelihood)
        priors = log_mean_prior.bind(self._top), log_cov_prior.bind(self._top, move)
        return moves_under_selection(self.state, move, *priors)
