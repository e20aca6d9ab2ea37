"""The updates of a mixture of K Gaussians, with the hierarchical prior of Kelly (2007).

    true covariates ~ sum over k of w_k N(mu_k, T_k),    w ~ Dirichlet(weight_prior)
    mu_k ~ N(mu_0, U),    T_k ~ InverseWishart(W + floor I, p),    U ~ InverseWishart(W, p)
    mu_0 is normal about 0, or flat
    p(W) is proportional to exp(-rate tr W / 2) (|W| / |W + floor I|)^(K p / 2)

The constant ``floor`` keeps the T_k from collapsing, and ``rate`` keeps W from growing. Kelly has
both at zero. The last factor of p(W) keeps W conjugate. With one covariate there may be a ``cap``,
and the joint prior is then zero where U exceeds it.

The hyperparameters mu_0, U and W are the model's ``hyper_mean``, ``hyper_cov`` and ``hyper_scale``.
``COMPONENTS`` names w, mu and T. A parameter is *free* if this sampler updates it. The population
is *conjugate* unless an extra factor of the likelihood (of the ``Target``) depends on it.
``state.collapse`` says that moves with the true values integrated out are wanted.
"""

import numpy as np

from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.labels import mixture_log_likelihood
from pymc_lrgs.mcmc.moves.steps import Chance, in_turn, now_and_then
from pymc_lrgs.mcmc.records.line import new_components
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.parameters import COMPONENTS
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates
from pymc_lrgs.parts.populations.kernels.component_moves import (
    moves_of_every_entry,
    new_component_move,
    stretch_one,
)
from pymc_lrgs.parts.populations.kernels.hierarchy import (
    Hierarchy,
    draw_components,
    draw_hierarchy,
    log_component_cov_prior,
    log_component_mean_prior,
    log_hyperprior,
)
from pymc_lrgs.parts.populations.kernels.location_scale import LocationScaleMove, new_location_scale
from pymc_lrgs.parts.populations.kernels.numbering import shuffle_components, sort_components
from pymc_lrgs.parts.populations.kernels.parent_normal import new_parent_normal
from pymc_lrgs.parts.populations.kernels.partial_sweeps import partial_sweeps
from pymc_lrgs.parts.populations.kernels.split_merge import move_split_merge
from pymc_lrgs.parts.populations.kernels.whole_mixture import WholeMixture

# The share of the sweeps that try a split and merge. A try costs as much as two draws of the
# labels, so a larger share slows the sweep. With a much smaller one, chains swap modes rarely.
_SPLIT_MERGE_SHARE = 0.2


class MixtureUpdates(PopulationUpdates):
    """Each stage's method returns the actions that a sweep runs at that stage, in order."""

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        problem = state.problem
        p = state.components.p
        # The location-scale move takes the hyperparameters as stacks of means and of covariances.
        self._hyper_means = np.zeros((1, p))
        self._hyper_covs = np.array([np.eye(p), np.eye(p)])
        hyper_mean = self._hyper_means[0]  # mu_0
        hyper_cov = self._hyper_covs[0]  # U
        hyper_scale = self._hyper_covs[1]  # W
        self.values.update(hyper_mean=hyper_mean, hyper_cov=hyper_cov, hyper_scale=hyper_scale)
        uniform_prior = np.ones(state.components.count)
        self._hierarchy = Hierarchy(
            parent=new_parent_normal(problem, "hyper_mean", hyper_mean, "hyper_cov", hyper_cov),
            scale=hyper_scale,
            rate=problem.setting("hyper_scale", "rate"),
            floor=problem.setting("population_cov", "floor"),
            cap=problem.setting("hyper_cov", "cap", np.inf),
            weight_prior=problem.setting("population_weight", "concentration", uniform_prior),
            weights_are_free=state.is_free("population_weight"),
            means_are_free=state.is_free("population_mean"),
            covs_are_free=state.is_free("population_cov"),
            scale_is_free=state.is_free("hyper_scale"),
            # ``pm.do`` fixes a variable and removes its prior. ``pm.observe`` keeps the prior.
            means_have_prior="population_mean" in problem.priors,
            parent_cov_has_prior="hyper_cov" in problem.priors,
        )

    @property
    def _components_are_free(self) -> bool:
        return all(self.state.is_free(name) for name in COMPONENTS)

    @property
    def _is_exchangeable(self) -> bool:
        """Whether the posterior is the same for any numbering of the components.

        A variable of the user's that depends on a component's parameter leaves that one not free.
        """
        has_symmetric_prior = np.ptp(self._hierarchy.weight_prior) == 0
        return self._components_are_free and has_symmetric_prior

    @property
    def _is_conjugate(self) -> bool:
        return not self.state.target.depends_on(Depends.POPULATION)

    def location_scale_move(self) -> LocationScaleMove | None:
        """Return the shift and stretch of all means and covariances, or None if one is fixed."""
        moved = [name for name in self.values if name != "population_weight"]
        if not all(self.state.is_free(name) for name in moved):
            return None
        return new_location_scale(
            self.state,
            hyper_means=self._hyper_means,
            hyper_covs=self._hyper_covs,
            hyperprior=log_hyperprior.bind(self._hierarchy),
            floor=self._hierarchy.floor,
        )

    def labels(self) -> list[Action]:
        """Return any shuffle of the components, and the moves that sum over the labels."""
        state = self.state
        shuffle = shuffle_components.bind(state.rng, state.components)
        actions: list[Action] = [shuffle] if self._is_exchangeable else []
        return actions + self._split_and_merge()

    def _split_and_merge(self) -> list[Action]:
        """Return an occasional move that merges two components and splits a third.

        It needs three components, all free. Its target has the labels and true values summed out,
        and includes no extra factor, so the population must be conjugate.
        """
        state = self.state
        count = state.components.count
        if count < 3 or not (self._components_are_free and state.collapse and self._is_conjugate):
            return []
        move = new_component_move(state, state.target.of_points)
        mean_prior = log_component_mean_prior.bind(self._hierarchy, move)
        cov_prior = log_component_cov_prior.bind(self._hierarchy, move)
        prior = in_turn([mean_prior, cov_prior])
        saved = new_components(count, state.points.p)
        likelihood = mixture_log_likelihood.bind(state.record)
        split_merge = move_split_merge.bind(state.rng, move, saved, prior, likelihood)
        return [now_and_then.bind(state.rng, Chance(value=_SPLIT_MERGE_SHARE), split_merge)]

    def given_true_values(self) -> list[Action]:
        """Return the conjugate draw of the free ones among T_k, mu_k and w, if it is valid."""
        state = self.state
        if not (self._is_conjugate and any(state.is_free(name) for name in COMPONENTS)):
            return []
        draw = draw_components.bind(
            state.rng, state.components, self._hierarchy, state.allocations, state.moments
        )
        return [draw]

    def collapsed_moves(self) -> list[Action]:
        """Return slice moves of the components, with the true values integrated out.

        1. If the population is not conjugate, every free entry of every component is moved.
        2. Otherwise, if some covariates have noticeable errors (``moved_covariates``), the
           conjugate draw of T_k mixes slowly. One component is then stretched, to help it.
        """
        state = self.state
        hierarchy = self._hierarchy
        move = new_component_move(state, state.target.given_labels)
        if not self._is_conjugate:
            return moves_of_every_entry(
                state,
                move,
                mean_prior=log_component_mean_prior.bind(hierarchy, move),
                cov_prior=log_component_cov_prior.bind(hierarchy, move),
            )
        if state.collapse and state.problem.moved_covariates and hierarchy.covs_are_free:
            return [stretch_one(state, move, log_component_cov_prior.bind(hierarchy, move))]
        return []

    def whole_population(self) -> WholeMixture | None:
        if self._is_conjugate or not self._components_are_free:
            return None
        move = new_component_move(self.state, self.state.target.of_points)
        priors = (log_component_mean_prior, log_component_cov_prior)
        return WholeMixture(move, in_turn([prior.bind(self._hierarchy, move) for prior in priors]))

    def given_components(self) -> list[Action]:
        """Return the draw of the hyperparameters U, mu_0 and W."""
        return [draw_hierarchy.bind(self.state.rng, self._hierarchy, self.state.components)]

    def partial_sweeps(self, budget: float) -> list[Action]:
        """Return sweeps of the mixture alone, if it is conjugate and the relation is a line."""
        if not (self._is_conjugate and self.state.regression.relation.closed_form):
            return []
        return partial_sweeps(self.state, self._hierarchy, budget)

    def before_record(self) -> list[Action]:
        """Sort the components, if their numbering means nothing."""
        if not self._is_exchangeable:
            return []
        return [sort_components.bind(self.state.components, self.sorting_column)]
