"""Slice moves of one component's mean mu_k, covariance T_k or weight w_k (Neal 2003).

Their target is the prior times the likelihood given the labels, with the true values integrated
out. Of the points' densities, only those of the component's n_k members change. Most moves apply
a transformation that depends on a step t, where t = 0 changes nothing and steps add. To sample t
from the target times the transformation's Jacobian leaves the target invariant (Liu and Sabatti
2000).

These moves replace the conjugate draws when an extra factor of the likelihood depends on the
population. Otherwise only a stretch of T_k is used, to help its conjugate draw, which mixes slowly
when the errors are wider than T_k.

Each ``*_logp`` function writes a proposal into the components and returns its log density. The
matching ``move_*`` function slice samples it, and the last call leaves the accepted value in place.
A ``prior`` argument returns the log prior of the moving mu_k or T_k, as that now stands.

``move.likelihood(first, last)`` is the log density of the points whose labels are in
range(first, last), minus log Z. The *normaliser* Z divides the whole table's likelihood, and is 1
in most models. With S scatter components, component k has the labels in range(k S, (k + 1) S).
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import repeat, total, where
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

# The slices' brackets are several posterior standard deviations wide, and so shrink as
# 1 / sqrt(n_k). These numbers affect only the speed of mixing: a narrower bracket gives shorter
# steps, and a wider one takes more evaluations to shrink.
_MEAN_WIDTH = 5.0  # in units of sqrt(T_k[i, i] / effective count)
_WORTH_OF_A_MEMBER = 0.25  # what a noisy point adds to that count, where an exact one adds 1
_COV_WIDTH = 16.0  # the bracket in t is this divided by sqrt(1 + n_k)
_WEIGHT_WIDTH = 8.0  # likewise
_WIDEST_STEP = 4.0  # caps those two brackets for a nearly empty component: exp(4) is about 55
# A proposed T_k = L L' is rejected as singular if any L_jj^2 / T_k[j, j] is below this. It is
# looser than the limit on a conjugate draw, so that a move can start from any such draw.
_WORST_PROPOSAL = 0.01 * WORST_CONDITIONING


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
    # The proposed T_k^-1 and log |T_k|, which its prior reads.
    precision: Matrix
    log_det: float
    # In ``move_tail``, the mean is pivot + distance exp(power t).
    pivot: float
    distance: float
    power: float


@inline
def random_index(rng: Writes[Stream], count: int) -> int:
    """Draw uniformly from range(count). A uniform number may be 1, but is never 0."""
    return int((1.0 - uniform(rng)) * count)


@inline
def _members_log_likelihood(move: ComponentMove) -> float:
    """Return the log likelihood of the moving component's points, less any log normaliser."""
    n_scatter_components = move.allocations.n_scatter_components
    return move.likelihood(move.k * n_scatter_components, (move.k + 1) * n_scatter_components)


@kernel
def mean_logp(move: Writes[ComponentMove], prior: Action, value: float) -> float:
    """Set mu_k[i] to the value. This is no transformation, and has no Jacobian."""
    move.components.means[move.k, move.i] = value
    return prior() + _members_log_likelihood(move)


@kernel
def move_mean(
    rng: Writes[Stream], move: Writes[ComponentMove], logp: LogDensity, k: int, i: int
) -> None:
    """Move mu_k[i], by ``mean_logp``."""
    move.k = k
    move.i = i
    effective_count = 1.0 + _WORTH_OF_A_MEMBER * members(move.allocations, k)
    variance = move.components.covs[k, i, i] / effective_count
    slice_sample(rng, logp, move.components.means[k, i], _MEAN_WIDTH * math.sqrt(variance))


@kernel
def cov_logp(move: Writes[ComponentMove], prior: Action, step: float) -> float:
    """Replace T_k by A T_k A', where A adds ``amount`` times covariate j to covariate i.

    The Jacobian is |A|^(p + 1). If i = j, A is a stretch by exp(t) and |A| = exp(t). Otherwise it
    is a shear by t, and |A| = 1.
    """
    p = move.components.p
    i = move.i
    j = move.j
    cov = move.components.covs[move.k]
    saved = move.saved_cov
    chol = stack_matrix(p, p)
    amount = math.exp(step) - 1.0 if i == j else step
    log_jacobian = (p + 1) * step if i == j else 0.0

    copy(flat(saved), flat(cov), p * p)
    for other in range(p):
        entry = saved[i, other] + amount * saved[j, other]
        cov[i, other] = entry
        cov[other, i] = entry
    cov[i, i] += amount * (saved[i, j] + amount * saved[j, j])

    log_likelihood = _members_log_likelihood(move)
    if not cholesky(cov, chol, p) > _WORST_PROPOSAL:
        return -math.inf
    move.log_det = invert_chol(chol, move.precision, p)
    return log_jacobian + prior() + log_likelihood


@kernel
def move_cov(
    rng: Writes[Stream], move: Writes[ComponentMove], logp: LogDensity, k: int, i: int, j: int
) -> None:
    """Stretch or shear T_k, by ``cov_logp``."""
    move.k = k
    move.i = i
    move.j = j
    p = move.components.p
    cov = move.components.covs[k]
    copy(flat(cov), flat(move.saved_cov), p * p)
    width = min(_WIDEST_STEP, _COV_WIDTH / math.sqrt(1.0 + members(move.allocations, k)))
    if i != j:
        # A shear changes neither of these variances, so the width may depend on them.
        variance_given_j = cov[i, i] - cov[i, j] * cov[i, j] / cov[j, j]
        width *= math.sqrt(variance_given_j / cov[j, j])
    slice_sample(rng, logp, 0.0, width)


@kernel
def tail_logp(
    move: Writes[ComponentMove], mean_prior: Action, stretch_logp: LogDensity, step: float
) -> float:
    """Multiply mu_k[i] - pivot by exp(power t), which is also the Jacobian, and stretch T_k.

    ``stretch_logp`` is ``cov_logp``, which makes the stretch and gives the rest of the density.
    """
    log_factor = move.power * step
    move.components.means[move.k, move.i] = move.pivot + move.distance * math.exp(log_factor)
    return log_factor + mean_prior() + stretch_logp(step)


@kernel
def move_tail(
    rng: Writes[Stream],
    move: Writes[ComponentMove],
    points: Points,
    logp: LogDensity,
    k: int,
    i: int,
) -> None:
    """Stretch a component at a fixed (mean - pivot) / variance, by ``tail_logp``.

    If the points are only a tail of the component, they determine little except that ratio, which
    is the slope of its log density at the pivot. Here the pivot is the average of the members'
    precise measurements of covariate i: the detections whose error variance is at most
    ``points.large_error``. The move does not change the pivot. If there are no such measurements,
    the mean stays where it is.
    """
    allocations = move.allocations
    first_block = allocations.start[k * allocations.n_scatter_components]
    end_block = allocations.start[(k + 1) * allocations.n_scatter_components]
    counts = repeat(0.0)
    sums = repeat(0.0)
    for b in range(first_block, end_block):
        block = allocations.blocks[b]
        # block[i] is the measured covariate i. The index is -1 in a lane that is only padding.
        is_counted = is_precise_covariate(points, block, i) * (block[points.index_field] >= 0.0)
        counts += is_counted
        sums += where(is_counted, block[i], 0.0)
    count = total(counts)
    move.pivot = total(sums) / max(count, 1.0)
    move.distance = move.components.means[k, i] - move.pivot
    move.power = 2.0 if count > 0.0 else 0.0  # the variance grows as exp(2 t)
    move_cov(rng, move, logp, k, i, i)


@kernel
def weight_logp(move: Writes[ComponentMove], step: float) -> float:
    """Multiply the odds of component k by exp(t).

    The prior and the labels give prod w_c^(weight_prior_c + n_c - 1), and the Jacobian is
    proportional to prod w_c, which cancels the -1. The weights enter the likelihood given the
    labels only through the normaliser Z.
    """
    weights = move.components.weights
    count = move.components.count
    # The saved weights are summed afresh. To take their sum for 1 would let rounding errors grow.
    weight_sum = 0.0
    for c in range(count):
        factor = math.exp(step) if c == move.k else 1.0
        weights[c] = move.saved_weights[c] * factor
        weight_sum += weights[c]
    logp = 0.0
    for c in range(count):
        weights[c] /= weight_sum
        logp += (move.weight_prior[c] + members(move.allocations, c)) * math.log(weights[c])
    return logp + move.likelihood(0, 0)  # no labels, and so only the normaliser


@kernel
def move_weight(rng: Writes[Stream], move: Writes[ComponentMove], logp: LogDensity, k: int) -> None:
    """Move w_k, by ``weight_logp``. The other weights keep their ratios."""
    move.k = k
    copy(move.components.weights, move.saved_weights, move.components.count)
    width = min(_WIDEST_STEP, _WEIGHT_WIDTH / math.sqrt(1.0 + members(move.allocations, k)))
    slice_sample(rng, logp, 0.0, width)


class Stretches(Record):
    """For each component k and covariate i, the slice move that stretches T_k along i."""

    p: Fixed
    moves: Actions  # by component, and within that by covariate


@kernel
def stretch_at_random(rng: Writes[Stream], stretches: Stretches) -> None:
    """Choose a component, and stretch it along each covariate in turn."""
    k = random_index(rng, len(stretches.moves) // stretches.p)
    for i in range(stretches.p):
        stretches.moves[k * stretches.p + i]()


def new_component_move(state: ChainState, likelihood: LogLikelihood) -> ComponentMove:
    """Make the record that these moves share. The Dirichlet's concentrations default to 1."""
    p = state.points.p
    count = state.components.count
    return ComponentMove(
        components=state.components,
        allocations=state.allocations,
        likelihood=likelihood,
        weight_prior=state.problem.setting("population_weight", "concentration", np.ones(count)),
        saved_cov=np.zeros((p, p)),
        saved_weights=np.zeros(count),
        precision=np.zeros((p, p)),
    )


def moves_of_every_entry(
    state: ChainState, move: ComponentMove, mean_prior: Action, cov_prior: Action
) -> list[Action]:
    """Return a slice move for every free entry of every component."""
    rng = state.rng
    logp_of_mean = mean_logp.bind(move, mean_prior)
    logp_of_cov = cov_logp.bind(move, cov_prior)
    logp_of_tail = tail_logp.bind(move, mean_prior, logp_of_cov)
    moves: list[Action] = []
    for k in range(state.components.count):
        for i in range(state.points.p):
            if state.is_free("population_mean"):
                moves.append(move_mean.bind(rng, move, logp_of_mean, k, i))
            if state.is_free("population_cov"):
                moves += [move_cov.bind(rng, move, logp_of_cov, k, i, j) for j in range(i)]
                if state.is_free("population_mean"):
                    moves.append(move_tail.bind(rng, move, state.points, logp_of_tail, k, i))
                else:
                    moves.append(move_cov.bind(rng, move, logp_of_cov, k, i, i))
        if state.is_free("population_weight"):
            moves.append(move_weight.bind(rng, move, weight_logp.bind(move), k))
    return moves


def stretch_one(state: ChainState, move: ComponentMove, cov_prior: Action) -> Action:
    """Return a move that stretches one component, chosen at random.

    The labels mix slowly in any case, so to stretch every component in every sweep would gain
    little.
    """
    p = state.points.p
    logp = cov_logp.bind(move, cov_prior)
    moves = [
        move_cov.bind(state.rng, move, logp, k, i, i)
        for k in range(state.components.count)
        for i in range(p)
    ]
    return stretch_at_random.bind(state.rng, Stretches(p=p, moves=moves))
