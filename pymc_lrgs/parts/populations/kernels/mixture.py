"""A mixture of Gaussians, with the hierarchy of Kelly (2007).

mu_k ~ N(centre, U),  U ~ InverseWishart(W, p),  T_k ~ InverseWishart(W + floor I, p)
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.linalg import dot, draw_inverse_wishart, invert, stack_matrix, stack_vector
from pymc_lrgs.jit.pointers import Matrix, Vector, Writes, flat
from pymc_lrgs.jit.random import Stream, gamma, uniform
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.density.true_values import Moments
from pymc_lrgs.mcmc.failures import POPULATION_COLLAPSED
from pymc_lrgs.mcmc.moves.covariance import keep_if_invertible
from pymc_lrgs.mcmc.moves.steps import Chance, in_turn, now_and_then
from pymc_lrgs.mcmc.records.allocations import Allocations, members
from pymc_lrgs.mcmc.records.line import Components, new_components
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.parameters import COMPONENTS
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates
from pymc_lrgs.parts.populations.kernels.component_moves import (
    ComponentMove,
    moves_of_every_entry,
    new_component_move,
    stretch_one,
)
from pymc_lrgs.parts.populations.kernels.location_scale import LocationScaleMove, new_location_scale
from pymc_lrgs.parts.populations.kernels.normal import (
    ParentNormal,
    draw_mean,
    draw_parent_mean,
    log_mean_prior,
    new_parent_normal,
    sum_deviations,
)
from pymc_lrgs.parts.populations.kernels.transplant import mixture_log_likelihood, move_arrangement

_TRIES = 20
_REARRANGED_SHARE = 0.2  # of the sweeps. The move costs two draws of the labels


class Hierarchy(Record):
    """The hyperparameters, their priors' settings, and which parts are sampled."""

    parent: ParentNormal  # the centre and U
    scale: Matrix  # W, whose prior is exp(-rate tr W / 2)
    rate: float
    floor: float
    cap: float  # an upper bound on U, used with one covariate
    weight_prior: Vector
    weights_are_free: int
    means_are_free: int
    covs_are_free: int
    scale_is_free: int
    # Whether these priors are in the model. ``pm.do`` cuts them.
    means_linked: int
    spread_linked: int


@kernel
def _draw_cov(
    rng: Writes[Stream],
    cov: Writes[Matrix],
    hyper: Hierarchy,
    outer: Matrix,
    count: int,
    floor: float,
) -> int:
    """Draw cov ~ InverseWishart(outer + W + floor I, count + p). Returns any failure."""
    p = hyper.parent.p
    scale = stack_matrix(p, p)
    for i in range(p):
        for j in range(i + 1):
            scale[i, j] = outer[i, j] + (floor if i == j else 0.0) + hyper.scale[i, j]
    draw_inverse_wishart(rng, scale, count + p, p)
    # A nearly empty component is now and then singular by chance, which is no collapse.
    if not keep_if_invertible(cov, scale, p) and count > p and hyper.floor == 0.0:
        for j in range(p):
            if hyper.scale[j, j] < 1e-12:
                return POPULATION_COLLAPSED
    return 0


@kernel
def draw_components(
    rng: Writes[Stream],
    components: Writes[Components],
    hyper: Hierarchy,
    allocations: Allocations,
    moments: Moments,
) -> int:
    """Draw each T_k and mu_k, and weights ~ Dirichlet(prior + members) (Kelly 2007)."""
    p, weight_sum = hyper.parent.p, 0.0
    prior = stack_matrix(p, p)
    invert(hyper.parent.cov, prior, p)
    for k in range(components.count):
        count, mean, cov = members(allocations, k), components.means[k], components.covs[k]
        outer = moments.member_outer[k]
        if hyper.covs_are_free and _draw_cov(rng, cov, hyper, outer, count, hyper.floor):
            return POPULATION_COLLAPSED
        if hyper.means_are_free:
            draw_mean(rng, mean, cov, count, moments.member_sum[k], hyper.parent.mean, prior, p)
        if hyper.weights_are_free:
            components.weights[k] = gamma(rng, hyper.weight_prior[k] + count)
        weight_sum += components.weights[k]
    for k in range(components.count):
        components.weights[k] /= weight_sum
    return 0


@inline
def _draw_scale(rng: Writes[Stream], hyper: Writes[Hierarchy], components: Components) -> None:
    """Draw W ~ Wishart(inverse(rate I + inverse(U) + sum inverse(T_k)), (K + 2) p + 1)."""
    p, children = hyper.parent.p, components.count + hyper.spread_linked
    rate, precision = stack_matrix(p, p), stack_matrix(p, p)
    for i in range(p):
        for j in range(p):
            rate[i, j] = hyper.rate if i == j else 0.0
    for k in range(children):
        invert(components.covs[k] if k < components.count else hyper.parent.cov, precision, p)
        for i in range(p):
            for j in range(p):
                rate[i, j] += precision[i, j]
    draw_inverse_wishart(rng, rate, (children + 1) * p + 1.0, p)
    invert(rate, rate, p)
    keep_if_invertible(hyper.scale, rate, p)


@kernel
def draw_hierarchy(rng: Writes[Stream], hyper: Writes[Hierarchy], components: Components) -> int:
    """Draw U and the centre given the means, and then W (Kelly 2007)."""
    p, parent, count = hyper.parent.p, hyper.parent, components.count * hyper.means_linked
    excess, outer = stack_vector(p), stack_matrix(p, p)
    sum_deviations(excess, outer, parent, components.means, count)
    before = parent.cov[0, 0]
    # Each draw is a proposal that is kept if it is under the cap, so to give up is also valid.
    for _ in range(_TRIES * parent.cov_prior.is_free):
        if _draw_cov(rng, parent.cov, hyper, outer, count, 0.0):
            return POPULATION_COLLAPSED
        if parent.cov[0, 0] < hyper.cap:
            break
        parent.cov[0, 0] = before
    if parent.mean_is_free:
        draw_parent_mean(rng, parent, count, excess)
    if hyper.scale_is_free:
        _draw_scale(rng, hyper, components)
    return 0


@kernel
def log_hyperprior(hyper: Hierarchy) -> float:
    """Return the log prior of the centre and W, or minus infinity if U passes its cap."""
    if not hyper.parent.cov[0, 0] < hyper.cap:
        return -math.inf
    trace = 0.0
    for j in range(hyper.parent.p):
        trace += hyper.scale[j, j]
    return log_mean_prior(hyper.parent) - 0.5 * hyper.rate * trace


@kernel
def log_mu_prior(hyper: Hierarchy, move: ComponentMove) -> float:
    """Return the log prior of the moving component's mean, N(centre, U)."""
    p, mean, centre, form = hyper.parent.p, move.components.means[move.k], hyper.parent.mean, 0.0
    precision = stack_matrix(p, p)
    invert(hyper.parent.cov, precision, p)
    for a in range(p):
        for b in range(p):
            form += (mean[a] - centre[a]) * precision[a, b] * (mean[b] - centre[b])
    return -0.5 * form


@kernel
def log_cov_prior(hyper: Hierarchy, move: ComponentMove) -> float:
    """Return the log prior of its covariance, InverseWishart(W + floor I, p)."""
    p = hyper.parent.p
    trace = dot(flat(hyper.scale), flat(move.precision), p * p)
    for a in range(p):
        trace += hyper.floor * move.precision[a, a]
    return -0.5 * trace - (p + 0.5) * move.log_det


@inline
def _swap(a: Writes[Vector], b: Writes[Vector]) -> None:
    for i in range(len(a)):
        a[i], b[i] = b[i], a[i]


@kernel
def shuffle_components(rng: Writes[Stream], components: Writes[Components]) -> None:
    """Permute the components at random. Their order means nothing, and would spoil R-hat."""
    weights = components.weights
    for k in range(1, components.count):
        other = k - int((1.0 - uniform(rng)) * (k + 1))
        weights[k], weights[other] = weights[other], weights[k]
        _swap(components.means[k], components.means[other])
        _swap(flat(components.covs[k]), flat(components.covs[other]))


class MixtureUpdates(PopulationUpdates):
    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        problem, p, uniform_prior = (
            state.problem,
            state.components.p,
            np.ones(state.components.count),
        )
        self._centre, self._covs = np.zeros((1, p)), np.array([np.eye(p)] * 2)
        self.values.update(
            hyper_mean=self._centre[0], hyper_cov=self._covs[0], hyper_scale=self._covs[1]
        )
        self._hyper = Hierarchy(
            parent=new_parent_normal(
                problem, "hyper_mean", self._centre[0], "hyper_cov", self._covs[0]
            ),
            scale=self._covs[1],
            rate=problem.setting("hyper_scale", "rate"),
            floor=problem.setting("population_cov", "floor"),
            cap=problem.setting("hyper_cov", "cap", np.inf),
            weight_prior=problem.setting("population_weight", "concentration", uniform_prior),
            weights_are_free=state.is_free("population_weight"),
            means_are_free=state.is_free("population_mean"),
            covs_are_free=state.is_free("population_cov"),
            scale_is_free=state.is_free("hyper_scale"),
            means_linked="population_mean" in problem.priors,
            spread_linked="hyper_cov" in problem.priors,
        )

    def location_scale_move(self) -> LocationScaleMove | None:
        if not all(self.state.is_free(name) for name in self.values if name != "population_weight"):
            return None
        prior = log_hyperprior.bind(self._hyper)
        return new_location_scale(self.state, self._centre, self._covs, prior, self._hyper.floor)

    def labels(self) -> list[Action]:
        s, count = self.state, self.state.components.count
        is_free = (
            all(map(s.is_free, COMPONENTS))
            and s.collapse
            and not s.target.depends_on(Depends.POPULATION)
        )
        if count < 3 or not is_free:
            return []
        move = new_component_move(s, s.target.of_points)
        prior = in_turn([each.bind(self._hyper, move) for each in (log_mu_prior, log_cov_prior)])
        parts = (
            move,
            new_components(count, s.points.p),
            prior,
            mixture_log_likelihood.bind(s.record),
        )
        rearrange = move_arrangement.bind(s.rng, *parts)
        chance = Chance(value=_REARRANGED_SHARE)
        return [now_and_then.bind(s.rng, chance, rearrange)]

    def given_true_values(self) -> list[Action]:
        s = self.state
        if s.target.depends_on(Depends.POPULATION) or not any(map(s.is_free, COMPONENTS)):
            return []
        return [draw_components.bind(s.rng, s.components, self._hyper, s.allocations, s.moments)]

    def collapsed_moves(self) -> list[Action]:
        s, hyper, move = (
            self.state,
            self._hyper,
            new_component_move(self.state, self.state.target.given_labels),
        )
        if s.target.depends_on(Depends.POPULATION):
            priors = log_mu_prior.bind(hyper, move), log_cov_prior.bind(hyper, move)
            return moves_of_every_entry(s, move, *priors)
        if s.collapse and s.problem.moved_covariates and hyper.covs_are_free:
            return [stretch_one(s, move, log_cov_prior.bind(hyper, move))]
        return []

    def given_components(self) -> list[Action]:
        return [draw_hierarchy.bind(self.state.rng, self._hyper, self.state.components)]

    def before_record(self) -> list[Action]:
        s = self.state
        exchangeable = all(map(s.is_free, COMPONENTS)) and np.ptp(self._hyper.weight_prior) == 0
        return [shuffle_components.bind(s.rng, s.components)] if exchangeable else []
