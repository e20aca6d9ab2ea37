"""Slice moves of one component's mean, covariance or weight, with the true values integrated out.

The density is the population's prior, times the likelihood of that component's points, over the
chance of selection. Selection leaves no conjugate draw. Without it a component's width has one,
but that crawls when the errors are wider than the component.
"""

import math
from collections.abc import Callable
from typing import Annotated

import numpy as np

from ...simd.jit import inline, kernel
from ...simd.lanes import repeat, total
from ...simd.linalg import cholesky, copy, invert_chol
from ...simd.pointers import Matrix, Vector, Writes, stack_matrix
from ...simd.random import Stream, uniform
from ...simd.records import Action, Actions, CallbackType, Record
from ..density.gaussian import trust
from ..density.likelihood import Likelihood
from ..moves.covariance import WORST_CONDITIONING
from ..moves.slices import LogDensity, slice_sample
from ..records.allocations import Allocations, members
from ..records.line import Components
from ..records.points import Points
from ..state import ChainState

# Log priors, of the component that a ``ComponentMove`` names. The second takes its log determinant.
MeanPrior = Action
CovPrior = Annotated[Callable[[float], float], CallbackType(float)]


class ComponentMove(Record):
    """Which entry of which component is moving, and what that was before."""

    k: int
    i: int
    j: int
    saved_cov: Matrix
    saved_weights: Vector
    # While it stretches by s, its mean is anchor + lever s^power.
    anchor: float
    lever: float
    power: float
    precision: Matrix  # of the covariance on trial
    weight_prior: Vector  # Dirichlet


@inline
def _of_component(likelihood: Likelihood, allocations: Allocations, k: int) -> float:
    return likelihood(k * allocations.n_widths, (k + 1) * allocations.n_widths)


@kernel
def mean_logp(
    components: Writes[Components],
    move: ComponentMove,
    allocations: Allocations,
    prior: MeanPrior,
    likelihood: Likelihood,
    value: float,
) -> float:
    components.means[move.k, move.i] = value
    return prior() + _of_component(likelihood, allocations, move.k)


@kernel
def move_mean(
    rng: Writes[Stream],
    move: Writes[ComponentMove],
    components: Components,
    allocations: Allocations,
    logp: LogDensity,
    k: int,
    i: int,
) -> None:
    move.k, move.i = k, i
    width = 5.0 * math.sqrt(components.covs[k, i, i] / (1.0 + 0.25 * members(allocations, k)))
    slice_sample(rng, logp, components.means[k, i], width)


@kernel
def cov_logp(
    components: Writes[Components],
    move: Writes[ComponentMove],
    allocations: Allocations,
    prior: CovPrior,
    likelihood: Likelihood,
    step: float,
) -> float:
    """Stretch covariate i by exp(step) if j is i; otherwise add step times covariate j to it."""
    i, j, cov, saved = move.i, move.j, components.covs[move.k], move.saved_cov
    p, amount = components.p, math.exp(step) - 1.0 if i == j else step
    chol = stack_matrix(p, p)
    copy(saved, cov, p)
    for a in range(p):
        cov[i, a] = cov[a, i] = saved[i, a] + amount * saved[j, a]
    cov[i, i] += amount * (saved[i, j] + amount * saved[j, j])
    log_likelihood = _of_component(likelihood, allocations, move.k)
    if not cholesky(cov, chol, p) > 0.01 * WORST_CONDITIONING:
        return -math.inf
    jacobian = (p + 1) * step if i == j else 0.0
    return jacobian + prior(invert_chol(chol, move.precision, p)) + log_likelihood


@kernel
def move_cov(
    rng: Writes[Stream],
    move: Writes[ComponentMove],
    components: Components,
    allocations: Allocations,
    logp: LogDensity,
    k: int,
    i: int,
    j: int,
) -> None:
    move.k, move.i, move.j = k, i, j
    cov, width = components.covs[k], min(4.0, 16.0 / math.sqrt(1.0 + members(allocations, k)))
    copy(cov, move.saved_cov, components.p)
    if i != j:
        width *= math.sqrt((cov[i, i] - cov[i, j] * cov[i, j] / cov[j, j]) / cov[j, j])
    slice_sample(rng, logp, 0.0, width)


@kernel
def tail_logp(
    components: Writes[Components],
    move: ComponentMove,
    prior: MeanPrior,
    stretched: LogDensity,
    step: float,
) -> float:
    components.means[move.k, move.i] = move.anchor + move.lever * math.exp(move.power * step)
    return move.power * step + prior() + stretched(step)


@kernel
def move_tail(
    rng: Writes[Stream],
    move: Writes[ComponentMove],
    components: Components,
    allocations: Allocations,
    points: Points,
    logp: LogDensity,
    k: int,
    i: int,
) -> None:
    """Stretch a component at a fixed (mean - anchor) / variance, for an anchor among its points.

    Of a component that lies beyond the cut only a tail is seen, and that ratio is its log slope.
    """
    count, whole = repeat(0.0), repeat(0.0)
    for b in range(
        allocations.start[k * allocations.n_widths],
        allocations.start[(k + 1) * allocations.n_widths],
    ):
        block = allocations.blocks[b]
        counted = trust(points, block, i) * (block[points.index_row] >= 0.0)
        count, whole = count + counted, whole + counted * block[i]
    move.anchor, move.power = total(whole) / max(total(count), 1.0), 2.0 * (total(count) > 0.0)
    move.lever = components.means[k, i] - move.anchor
    move_cov(rng, move, components, allocations, logp, k, i, i)


@kernel
def weight_logp(
    components: Writes[Components],
    move: ComponentMove,
    allocations: Allocations,
    likelihood: Likelihood,
    step: float,
) -> float:
    """Multiply the component's odds by exp(step)."""
    factor, log_density = math.exp(step), 0.0
    # To take their sum for 1 would let rounding errors grow from move to move.
    norm = 0.0
    for a in range(components.count):
        norm += move.saved_weights[a] * (factor if a == move.k else 1.0)
    for a in range(components.count):
        weight = components.weights[a] = (
            move.saved_weights[a] * (factor if a == move.k else 1.0) / norm
        )
        log_density += (move.weight_prior[a] + members(allocations, a)) * math.log(weight)
    return log_density + likelihood(0, 0)


@kernel
def move_weight(
    rng: Writes[Stream],
    move: Writes[ComponentMove],
    components: Components,
    allocations: Allocations,
    logp: LogDensity,
    k: int,
) -> None:
    move.k = k
    for a in range(components.count):
        move.saved_weights[a] = components.weights[a]
    slice_sample(rng, logp, 0.0, min(4.0, 8.0 / math.sqrt(1.0 + members(allocations, k))))


class Choices(Record):
    moves: Actions
    each: int  # consecutive moves to a choice


@kernel
def make_one_choice(rng: Writes[Stream], choices: Choices) -> None:
    first = int((1.0 - uniform(rng)) * (len(choices.moves) // choices.each)) * choices.each
    for a in range(first, first + choices.each):
        choices.moves[a]()


def new_component_move(state: ChainState) -> ComponentMove:
    p, count = state.points.p, state.components.count
    return ComponentMove(
        saved_cov=np.zeros((p, p)),
        saved_weights=np.zeros(count),
        precision=np.zeros((p, p)),
        weight_prior=state.problem.setting("population_weight", "concentration", np.ones(count)),
    )


def moves_under_selection(
    s: ChainState,
    move: ComponentMove,
    mean_prior: MeanPrior,
    cov_prior: CovPrior,
    likelihood: Likelihood,
) -> list[Action]:
    """Of every free entry of every component."""
    means = mean_logp.bind(s.components, move, s.allocations, mean_prior, likelihood)
    covs = cov_logp.bind(s.components, move, s.allocations, cov_prior, likelihood)
    tails = tail_logp.bind(s.components, move, mean_prior, covs)
    shared, moves = (s.rng, move, s.components, s.allocations), list[Action]()
    for k in range(s.components.count):
        for i in range(s.points.p):
            if s.is_free("population_mean"):
                moves.append(move_mean.bind(*shared, means, k, i))
            if s.is_free("population_cov"):
                moves += [move_cov.bind(*shared, covs, k, i, j) for j in range(i)]
                moves.append(
                    move_tail.bind(*shared, s.points, tails, k, i)
                    if s.is_free("population_mean")
                    else move_cov.bind(*shared, covs, k, i, i)
                )
        if s.is_free("population_weight"):
            weights = weight_logp.bind(s.components, move, s.allocations, likelihood)
            moves.append(move_weight.bind(*shared, weights, k))
    return moves


def stretch_one_component(
    s: ChainState, move: ComponentMove, cov_prior: CovPrior, likelihood: Likelihood
) -> Action:
    """The labels limit how fast widths mix, so one component a sweep is enough."""
    shared = (
        s.rng,
        move,
        s.components,
        s.allocations,
        cov_logp.bind(s.components, move, s.allocations, cov_prior, likelihood),
    )
    moves = [move_cov.bind(*shared, k, i, i) for k, i in np.ndindex(s.components.means.shape)]
    return make_one_choice.bind(s.rng, Choices(moves=moves, each=s.points.p))
