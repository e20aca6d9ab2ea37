"""A mixture of Gaussians, with the hierarchy of Kelly (2007).

mu_k ~ N(centre, U),  U ~ InverseWishart(W, p),  T_k ~ InverseWishart(W + floor I, p)
"""

import math

import numpy as np

from ...parameters import COMPONENTS
from ...simd.jit import inline, kernel
from ...simd.linalg import draw_inverse_wishart, invert
from ...simd.pointers import Matrix, Vector, Writes, flat, stack_matrix, stack_vector
from ...simd.random import Stream, gamma, uniform
from ...simd.records import Action, Fixed, Record
from ..density.likelihood import Likelihood
from ..density.true_values import Moments
from ..failures import POPULATION_COLLAPSED
from ..moves.covariance import keep_if_invertible
from ..records.allocations import Allocations, members
from ..records.line import Components
from ..state import ChainState
from .base import PopulationUpdates
from .component_moves import (
    ComponentMove,
    moves_under_selection,
    new_component_move,
    stretch_one_component,
)
from .location_scale import LocationScaleMove, new_location_scale
from .normal import TopNormal, draw_mean, draw_top_mean, log_mean_prior, new_top, sum_deviations

_TRIES = 20


class Hierarchy(Record):
    p: Fixed
    top: TopNormal  # the centre and U
    scale: Matrix  # W, whose prior is exp(-rate tr W / 2)
    rate: float
    floor: float
    cap: float  # on U, for one covariate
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
    upper: Hierarchy,
    outer: Matrix,
    count: int,
    floor: float,
) -> int:
    """cov ~ InverseWishart(outer + W + floor I, count + p)."""
    p = upper.p
    scale = stack_matrix(p, p)
    for i in range(p):
        for j in range(i + 1):
            scale[i, j] = outer[i, j] + (floor if i == j else 0.0) + upper.scale[i, j]
    draw_inverse_wishart(rng, scale, count + p, p)
    # A nearly empty component is now and then singular by chance, which is no collapse.
    if not keep_if_invertible(cov, scale, p) and count > p and upper.floor == 0.0:
        for j in range(p):
            if upper.scale[j, j] < 1e-12:
                return POPULATION_COLLAPSED
    return 0


@kernel
def draw_components(
    rng: Writes[Stream],
    components: Writes[Components],
    upper: Hierarchy,
    allocations: Allocations,
    moments: Moments,
) -> int:
    """Each T_k and mu_k, and weights ~ Dirichlet(prior + members) (Kelly 2007)."""
    p, weight_sum = upper.p, 0.0
    prior = stack_matrix(p, p)
    invert(upper.top.cov, prior, p)
    for k in range(components.count):
        count, mean, cov = members(allocations, k), components.means[k], components.covs[k]
        outer = moments.member_outer[k]
        if upper.covs_are_free and _draw_cov(rng, cov, upper, outer, count, upper.floor):
            return POPULATION_COLLAPSED
        if upper.means_are_free:
            draw_mean(rng, mean, cov, count, moments.member_sum[k], upper.top.mean, prior, p)
        if upper.weights_are_free:
            components.weights[k] = gamma(rng, upper.weight_prior[k] + count)
        weight_sum += components.weights[k]
    for k in range(components.count):
        components.weights[k] /= weight_sum
    return 0


@inline
def _draw_scale(rng: Writes[Stream], upper: Writes[Hierarchy], components: Components) -> None:
    """W ~ Wishart(inverse(rate I + inverse(U) + sum inverse(T_k)), (K + 2) p + 1)."""
    p, children = upper.p, components.count + upper.spread_linked
    rate, precision = stack_matrix(p, p), stack_matrix(p, p)
    for i in range(p):
        for j in range(p):
            rate[i, j] = upper.rate if i == j else 0.0
    for k in range(children):
        invert(components.covs[k] if k < components.count else upper.top.cov, precision, p)
        for i in range(p):
            for j in range(p):
                rate[i, j] += precision[i, j]
    draw_inverse_wishart(rng, rate, (children + 1) * p + 1.0, p)
    invert(rate, rate, p)
    keep_if_invertible(upper.scale, rate, p)


@kernel
def draw_hierarchy(rng: Writes[Stream], upper: Writes[Hierarchy], components: Components) -> int:
    """U and the centre, given the means; then W (Kelly 2007)."""
    p, top, count = upper.p, upper.top, components.count * upper.means_linked
    excess, outer = stack_vector(p), stack_matrix(p, p)
    sum_deviations(excess, outer, top, components, count)
    before = top.cov[0, 0]
    # Each draw is a proposal that is kept if it is under the cap, so to give up is also valid.
    for _ in range(_TRIES * top.cov_is_free):
        if _draw_cov(rng, top.cov, upper, outer, count, 0.0):
            return POPULATION_COLLAPSED
        if top.cov[0, 0] < upper.cap:
            break
        top.cov[0, 0] = before
    if top.mean_is_free:
        draw_top_mean(rng, top, count, excess)
    if upper.scale_is_free:
        _draw_scale(rng, upper, components)
    return 0


@kernel
def top_prior(upper: Hierarchy) -> float:
    if not upper.top.cov[0, 0] < upper.cap:
        return -math.inf
    trace = 0.0
    for j in range(upper.p):
        trace += upper.scale[j, j]
    return log_mean_prior(upper.top) - 0.5 * upper.rate * trace


@kernel
def mean_prior(upper: Hierarchy, move: ComponentMove) -> float:
    p, mean, centre, form = upper.p, move.components.means[move.k], upper.top.mean, 0.0
    precision = stack_matrix(p, p)
    invert(upper.top.cov, precision, p)
    for a in range(p):
        for b in range(p):
            form += (mean[a] - centre[a]) * precision[a, b] * (mean[b] - centre[b])
    return -0.5 * form


@kernel
def cov_prior(upper: Hierarchy, move: ComponentMove, log_det: float) -> float:
    p, trace = upper.p, 0.0
    for a in range(p):
        trace += upper.floor * move.precision[a, a]
        for b in range(p):
            trace += upper.scale[a, b] * move.precision[a, b]
    return -0.5 * trace - (p + 0.5) * log_det


@inline
def _swap(a: Writes[Vector], b: Writes[Vector]) -> None:
    for i in range(len(a)):
        a[i], b[i] = b[i], a[i]


@kernel
def shuffle_components(rng: Writes[Stream], components: Writes[Components]) -> None:
    """Labels mean nothing, and chains that agree on that pass R-hat."""
    weights = components.weights
    for k in range(1, components.count):
        other = k - int((1.0 - uniform(rng)) * (k + 1))
        weights[k], weights[other] = weights[other], weights[k]
        _swap(components.means[k], components.means[other])
        _swap(flat(components.covs[k]), flat(components.covs[other]))


class MixtureUpdates(PopulationUpdates):
    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        problem, p, uniform_prior = state.problem, state.points.p, np.ones(state.components.count)
        self._centre, self._covs = np.zeros((1, p)), np.array([np.eye(p)] * 2)
        self.values.update(
            hyper_mean=self._centre[0], hyper_cov=self._covs[0], hyper_scale=self._covs[1]
        )
        self._upper = Hierarchy(
            p=p,
            top=new_top(problem, "hyper_mean", self._centre[0], "hyper_cov", self._covs[0]),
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
        prior = top_prior.bind(self._upper)
        return new_location_scale(self.state, self._centre, self._covs, prior, self._upper.floor)

    def given_true_values(self) -> list[Action]:
        s = self.state
        if s.population_selected or not any(map(s.is_free, COMPONENTS)):
            return []
        return [draw_components.bind(s.rng, s.components, self._upper, s.allocations, s.moments)]

    def collapsed_moves(self, likelihood: Likelihood) -> list[Action]:
        s, upper, move = self.state, self._upper, new_component_move(self.state, likelihood)
        if s.population_selected:
            priors = mean_prior.bind(upper, move), cov_prior.bind(upper, move)
            return moves_under_selection(s, move, *priors)
        if s.collapse and s.problem.loose and upper.covs_are_free:
            return [stretch_one_component(s, move, cov_prior.bind(upper, move))]
        return []

    def given_components(self) -> list[Action]:
        return [draw_hierarchy.bind(self.state.rng, self._upper, self.state.components)]

    def before_record(self) -> list[Action]:
        s = self.state
        exchangeable = all(map(s.is_free, COMPONENTS)) and np.ptp(self._upper.weight_prior) == 0
        return [shuffle_components.bind(s.rng, s.components)] if exchangeable else []
