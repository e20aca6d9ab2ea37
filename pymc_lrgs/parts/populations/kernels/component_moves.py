"""Slice moves of one component's mean, covariance or weight, with the true values integrated out.

The density is the population's prior times the target, of whose points only that component's
change. A factor that depends on the population leaves no conjugate draw. Without one a component's
width has such a draw, but that crawls when the errors are wider than the component.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import repeat, total
from pymc_lrgs.jit.linalg import cholesky, copy, invert_chol, stack_matrix
from pymc_lrgs.jit.pointers import Matrix, Vector, Writes, flat
from pymc_lrgs.jit.random import Stream, uniform
from pymc_lrgs.jit.records import Action, Actions, Fixed, Reads, Record
from pymc_lrgs.mcmc.density.gaussian import is_precise_covariate
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.moves.covariance import WORST_CONDITIONING
from pymc_lrgs.mcmc.moves.slices import LogDensity, slice_sample
from pymc_lrgs.mcmc.records.allocations import Allocations, members
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.records.points import Points
from pymc_lrgs.mcmc.state import ChainState


class ComponentMove(Record):
    """The population, which entry of it is moving, and what it was when the move began."""

    components: Components
    allocations: Reads[Allocations]
    likelihood: LogLikelihood
    weight_prior: Vector  # the Dirichlet's concentrations
    k: int  # the component
    i: int  # the covariate
    j: int  # the second covariate, for an entry of the covariance
    saved_cov: Matrix
    saved_weights: Vector
    precision: Matrix  # the proposed covariance's inverse, for its prior
    log_det: float  # and its log determinant
    # While ``move_tail`` stretches it by s, its mean is anchor + lever s^power.
    anchor: float
    lever: float
    power: float


@inline
def _own_likelihood(move: ComponentMove) -> float:
    """Return the log likelihood of the moving component's points."""
    n_scatter_components = move.allocations.n_scatter_components
    return move.likelihood(move.k * n_scatter_components, (move.k + 1) * n_scatter_components)


@kernel
def mean_logp(move: Writes[ComponentMove], prior: Action, value: float) -> float:
    move.components.means[move.k, move.i] = value
    return prior() + _own_likelihood(move)


@kernel
def move_mean(
    rng: Writes[Stream], move: Writes[ComponentMove], logp: LogDensity, k: int, i: int
) -> None:
    move.k, move.i = k, i
    variance = move.components.covs[k, i, i] / (1.0 + 0.25 * members(move.allocations, k))
    slice_sample(rng, logp, move.components.means[k, i], 5.0 * math.sqrt(variance))


@kernel
def cov_logp(move: Writes[ComponentMove], prior: Action, step: float) -> float:
    """Stretch covariate i by exp(step) if j is i; otherwise add step times covariate j to it."""
    i, j, cov, saved = move.i, move.j, move.components.covs[move.k], move.saved_cov
    p, amount = move.components.p, math.exp(step) - 1.0 if i == j else step
    chol = stack_matrix(p, p)
    copy(flat(saved), flat(cov), p * p)
    for a in range(p):
        cov[i, a] = cov[a, i] = saved[i, a] + amount * saved[j, a]
    cov[i, i] += amount * (saved[i, j] + amount * saved[j, j])
    log_likelihood = _own_likelihood(move)
    if not cholesky(cov, chol, p) > 0.01 * WORST_CONDITIONING:
        return -math.inf
    jacobian = (p + 1) * step if i == j else 0.0
    move.log_det = invert_chol(chol, move.precision, p)
    return jacobian + prior() + log_likelihood


@kernel
def move_cov(
    rng: Writes[Stream], move: Writes[ComponentMove], logp: LogDensity, k: int, i: int, j: int
) -> None:
    move.k, move.i, move.j, cov = k, i, j, move.components.covs[k]
    width = min(4.0, 16.0 / math.sqrt(1.0 + members(move.allocations, k)))
    copy(flat(cov), flat(move.saved_cov), move.components.p * move.components.p)
    if i != j:
        width *= math.sqrt((cov[i, i] - cov[i, j] * cov[i, j] / cov[j, j]) / cov[j, j])
    slice_sample(rng, logp, 0.0, width)


@kernel
def tail_logp(move: Writes[ComponentMove], prior: Action, rest: LogDensity, step: float) -> float:
    """Carry the mean along with a stretch. ``rest`` is ``cov_logp``, which makes the stretch."""
    move.components.means[move.k, move.i] = move.anchor + move.lever * math.exp(move.power * step)
    return move.power * step + prior() + rest(step)


@kernel
def move_tail(
    rng: Writes[Stream],
    move: Writes[ComponentMove],
    points: Points,
    logp: LogDensity,
    k: int,
    i: int,
) -> None:
    """Stretch a component at a fixed (mean - anchor) / variance, for an anchor among its points.

    Of a component that lies beyond the cut only a tail is seen, and that ratio is its log slope.
    """
    start, n_scatter_components = move.allocations.start, move.allocations.n_scatter_components
    count, whole = repeat(0.0), repeat(0.0)
    for b in range(start[k * n_scatter_components], start[(k + 1) * n_scatter_components]):
        block = move.allocations.blocks[b]
        counted = is_precise_covariate(points, block, i) * (block[points.index_row] >= 0.0)
        count, whole = count + counted, whole + counted * block[i]
    move.anchor, move.power = total(whole) / max(total(count), 1.0), 2.0 * (total(count) > 0.0)
    move.lever = move.components.means[k, i] - move.anchor
    move_cov(rng, move, logp, k, i, i)


@kernel
def weight_logp(move: Writes[ComponentMove], step: float) -> float:
    """Multiply the component's odds by exp(step). Of the likelihood, only a normaliser changes."""
    weights, count = move.components.weights, move.components.count
    # To take their sum for 1 would let rounding errors grow from move to move.
    norm, logp = 0.0, 0.0
    for a in range(count):
        weights[a] = move.saved_weights[a] * (math.exp(step) if a == move.k else 1.0)
        norm += weights[a]
    for a in range(count):
        weights[a] /= norm
        logp += (move.weight_prior[a] + members(move.allocations, a)) * math.log(weights[a])
    return logp + move.likelihood(0, 0)


@kernel
def move_weight(rng: Writes[Stream], move: Writes[ComponentMove], logp: LogDensity, k: int) -> None:
    move.k = k
    copy(move.components.weights, move.saved_weights, move.components.count)
    slice_sample(rng, logp, 0.0, min(4.0, 8.0 / math.sqrt(1.0 + members(move.allocations, k))))


class Stretches(Record):
    p: Fixed
    moves: Actions  # p for each component


@kernel
def stretch_at_random(rng: Writes[Stream], stretches: Stretches) -> None:
    k = int((1.0 - uniform(rng)) * (len(stretches.moves) // stretches.p))
    for i in range(stretches.p):
        stretches.moves[k * stretches.p + i]()


def new_component_move(s: ChainState, likelihood: LogLikelihood) -> ComponentMove:
    p, count = s.points.p, s.components.count
    return ComponentMove(
        components=s.components,
        allocations=s.allocations,
        likelihood=likelihood,
        weight_prior=s.problem.setting("population_weight", "concentration", np.ones(count)),
        saved_cov=np.zeros((p, p)),
        saved_weights=np.zeros(count),
        precision=np.zeros((p, p)),
    )


def moves_of_every_entry(
    s: ChainState, move: ComponentMove, mean_prior: Action, cov_prior: Action
) -> list[Action]:
    """Return a slice move for every free entry of every component."""
    means, covs = mean_logp.bind(move, mean_prior), cov_logp.bind(move, cov_prior)
    tails, moves = tail_logp.bind(move, mean_prior, covs), list[Action]()
    for k in range(s.components.count):
        for i in range(s.points.p):
            if s.is_free("population_mean"):
                moves.append(move_mean.bind(s.rng, move, means, k, i))
            if s.is_free("population_cov"):
                moves += [move_cov.bind(s.rng, move, covs, k, i, j) for j in range(i)]
                if s.is_free("population_mean"):
                    moves.append(move_tail.bind(s.rng, move, s.points, tails, k, i))
                else:
                    moves.append(move_cov.bind(s.rng, move, covs, k, i, i))
        if s.is_free("population_weight"):
            moves.append(move_weight.bind(s.rng, move, weight_logp.bind(move), k))
    return moves


def stretch_one(s: ChainState, move: ComponentMove, cov_prior: Action) -> Action:
    """Return a move that stretches one random component. One is enough, as labels mix slowly."""
    logp, shape = cov_logp.bind(move, cov_prior), s.components.means.shape
    moves = [move_cov.bind(s.rng, move, logp, k, i, i) for k, i in np.ndindex(shape)]
    return stretch_at_random.bind(s.rng, Stretches(p=s.points.p, moves=moves))
