"""A population that is one Gaussian, xi ~ N(mu, T), with no hierarchy above it.

xi is a point's true covariates. A parameter is *free* if this sampler updates it. The population is
*conjugate* unless an extra factor of the likelihood (of the ``Target``) depends on it.
"""

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.linalg import stack_matrix, stack_vector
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
from pymc_lrgs.parts.populations.kernels.parent_normal import (
    ParentNormal,
    draw_parent_mean,
    log_parent_mean_prior,
    log_parent_prior,
    new_parent_normal,
    set_likelihood_of_component_mean,
)


@kernel
def draw_gaussian(
    rng: Writes[Stream], gaussian: Writes[ParentNormal], moments: Moments, n: int
) -> int:
    """Draw T and then mu, given the n true covariates. Returns any failure.

        T | mu ~ InverseWishart(S + sum (xi - mu) (xi - mu)', dof + n)
        mu | T ~ N(Q^-1 T^-1 sum xi, Q^-1),    Q = n T^-1 + mean_precision I

    S and dof are the scale matrix and degrees of freedom of T's inverse-Wishart prior. A half-t
    prior is a mixture of inverse-Wisharts, and ``draw_covariance`` then draws S first. The mean's
    prior is N(0, I / mean_precision).

    ``moments`` has the sums of xi - mu and of its outer product. A numerically singular draw of T
    is discarded. Under an improper prior it means that T is collapsing, and stops the chain.
    """
    prior = gaussian.cov_prior
    if prior.is_free:
        usable = draw_covariance(rng, gaussian.cov, prior, moments.member_outer[0], n, gaussian.p)
        if not (usable or prior.proper):
            return POPULATION_COLLAPSED
    if gaussian.mean_is_free:
        p = gaussian.p
        precision = stack_matrix(p, p)
        gradient = stack_vector(p)
        set_likelihood_of_component_mean(precision, gradient, gaussian.cov, n, moments, 0, p)
        draw_parent_mean(rng, gaussian, precision, gradient)
    return 0


@kernel
def log_cov_prior(gaussian: ParentNormal, move: ComponentMove) -> float:
    """Return log p(T) for the covariance that the move proposes."""
    return log_covariance_prior(gaussian.cov_prior, move.precision, move.log_det, gaussian.p)


class SingleUpdates(PopulationUpdates):
    """Each stage's method returns the actions that a sweep runs at that stage, in order."""

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        self._gaussian = new_parent_normal(
            state.problem,
            mean_name="population_mean",
            mean=state.components.means[0],
            cov_name="population_cov",
            cov=state.components.covs[0],
        )

    def location_scale_move(self) -> LocationScaleMove | None:
        """Return the move that shifts mu and stretches T with the line, or None if one is fixed.

        For each covariate that is moved, the line's elliptical move gains a shift and a factor s_j.
        It adds the shift to mu[j], and takes T[i, j] to s_i s_j T[i, j]. There are no
        hyperparameters to move along, so the move's ``hyperprior`` is log p(mu) + log p(T).
        """
        if not (self.state.is_free("population_mean") and self._gaussian.cov_prior.is_free):
            return None
        p = self.state.points.p
        return new_location_scale(
            self.state,
            hyper_means=np.zeros((0, p)),
            hyper_covs=np.zeros((0, p, p)),
            hyperprior=log_parent_prior.bind(self._gaussian),
        )

    def given_true_values(self) -> list[Action]:
        """Return the draw of T and mu, if the population is conjugate and either is free."""
        state = self.state
        is_free = self._gaussian.mean_is_free or self._gaussian.cov_prior.is_free
        if state.target.depends_on(Depends.POPULATION) or not is_free:
            return []
        return [draw_gaussian.bind(state.rng, self._gaussian, state.moments, state.points.n)]

    def collapsed_moves(self) -> list[Action]:
        """Return slice moves of each free entry of mu and T, if they have no conjugate draw."""
        state = self.state
        if not state.target.depends_on(Depends.POPULATION):
            return []
        move = new_component_move(state, state.target.given_labels)
        mean_prior = log_parent_mean_prior.bind(self._gaussian)
        cov_prior = log_cov_prior.bind(self._gaussian, move)
        return moves_of_every_entry(state, move, mean_prior, cov_prior)
