"""One Gaussian, with no hierarchy above it."""

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Writes
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.true_values import Moments
from pymc_lrgs.mcmc.failures import POPULATION_COLLAPSED
from pymc_lrgs.mcmc.moves.covariance import draw_covariance, log_covariance_prior
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates
from pymc_lrgs.parts.populations.kernels.component_moves import (
    ComponentMove,
    moves_of_every_entry,
    new_component_move,
)
from pymc_lrgs.parts.populations.kernels.location_scale import LocationScaleMove, new_location_scale
from pymc_lrgs.parts.populations.kernels.normal import (
    ParentNormal,
    draw_parent_mean,
    log_mean_prior,
    log_parent_prior,
    new_parent_normal,
)


@kernel
def draw_gaussian(
    rng: Writes[Stream], parent: Writes[ParentNormal], moments: Moments, n: int
) -> int:
    """Draw the covariance given the mean, then the mean given the covariance."""
    if parent.cov_prior.is_free:
        usable = draw_covariance(
            rng, parent.cov, parent.cov_prior, moments.member_outer[0], n, parent.p
        )
        if not (usable or parent.cov_prior.proper):
            return POPULATION_COLLAPSED
    if parent.mean_is_free:
        draw_parent_mean(rng, parent, n, moments.member_sum[0])
    return 0


@kernel
def log_cov_prior(parent: ParentNormal, move: ComponentMove) -> float:
    return log_covariance_prior(parent.cov_prior, move.precision, move.log_det, parent.p)


class SingleUpdates(PopulationUpdates):
    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        mean, cov = state.components.means[0], state.components.covs[0]
        self._parent = new_parent_normal(
            state.problem, "population_mean", mean, "population_cov", cov
        )

    def location_scale_move(self) -> LocationScaleMove | None:
        if not (self._parent.mean_is_free and self._parent.cov_prior.is_free):
            return None
        p, prior = self.state.points.p, log_parent_prior.bind(self._parent)
        return new_location_scale(self.state, np.zeros((0, p)), np.zeros((0, p, p)), prior)

    def given_true_values(self) -> list[Action]:
        s, parent = self.state, self._parent
        if s.target.depends_on(Depends.POPULATION) or not (
            parent.mean_is_free or parent.cov_prior.is_free
        ):
            return []
        return [draw_gaussian.bind(s.rng, parent, s.moments, s.points.n)]

    def collapsed_moves(self) -> list[Action]:
        if not self.state.target.depends_on(Depends.POPULATION):
            return []
        move = new_component_move(self.state, self.state.target.given_labels)
        priors = log_mean_prior.bind(self._parent), log_cov_prior.bind(self._parent, move)
        return moves_of_every_entry(self.state, move, *priors)
