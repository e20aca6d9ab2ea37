"""A move between arrangements of a mixture, such as which of two clumps has two components.

A pair of components has a total weight, a mean and a covariance, and a shape about those. The move
gives that shape to a third component, which becomes a pair, while the old pair merges into one. To
do so twice restores the start, so it is a Metropolis step with the Jacobian

    (third's weight / pair's weight) (|third's covariance| / |pair's covariance|)^(1 + p / 2)

The labels and true values are summed over. Gibbs draws would have to empty a component first.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import repeat, total, where
from pymc_lrgs.jit.linalg import (
    cholesky,
    copy,
    dot,
    invert,
    solve_lower,
    stack_matrix,
    stack_vector,
)
from pymc_lrgs.jit.pointers import Matrix, Vector, Writes, flat
from pymc_lrgs.jit.random import Stream, uniform
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.labels import (
    log_mixture_density,
    set_densities,
    set_log_priors,
    stack_candidates,
)
from pymc_lrgs.mcmc.moves.covariance import WORST_CONDITIONING
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.records.state import State, count_labels
from pymc_lrgs.parts.populations.kernels.component_moves import ComponentMove


@kernel
def mixture_log_likelihood(state: State) -> float:
    each, result = stack_candidates(count_labels(state)), repeat(0.0)
    set_log_priors(each, state)
    for b in range(state.points.n_blocks):
        block = state.points.blocks[b]
        set_densities(each, state, block, 0)
        result += where(block[state.points.index_row] >= 0.0, log_mixture_density(each), 0.0)
    return total(result)


@inline
def _merge(mean: Writes[Vector], cov: Writes[Matrix], own: Components, a: int, b: int) -> None:
    share = own.weights[a] / (own.weights[a] + own.weights[b])
    for i in range(own.p):
        mean[i] = share * own.means[a, i] + (1.0 - share) * own.means[b, i]
        for j in range(own.p):
            apart = (own.means[a, i] - own.means[b, i]) * (own.means[a, j] - own.means[b, j])
            within = share * own.covs[a, i, j] + (1.0 - share) * own.covs[b, i, j]
            cov[i, j] = within + share * (1.0 - share) * apart


@inline
def _carry(vector: Writes[Vector], old: Matrix, new: Matrix, p: int) -> None:
    """Multiply a vector by new inverse(old), which are lower triangular."""
    solve_lower(old, vector, p)
    for i in range(p - 1, -1, -1):
        vector[i] = dot(new[i], vector, i + 1)


@kernel
def _transplant(own: Writes[Components], a: int, b: int, c: int) -> float:
    """Give the shape of the pair a, b to component c. Return the log Jacobian."""
    p, weight = own.p, own.weights[a] + own.weights[b]
    mean, cov, half = stack_vector(p), stack_matrix(p, p), stack_matrix(p, p)
    old, new = stack_matrix(p, p), stack_matrix(p, p)
    _merge(mean, cov, own, a, b)
    if not min(cholesky(cov, old, p), cholesky(own.covs[c], new, p)) > WORST_CONDITIONING:
        return -math.inf
    log_jacobian = math.log(own.weights[c] / weight)
    for i in range(p):
        log_jacobian += (p + 2) * math.log(new[i, i] / old[i, i])
    for turn in range(2):
        k = b if turn else a
        own.weights[k] *= own.weights[c] / weight
        for i in range(p):
            own.means[k, i] -= mean[i]
            _carry(own.covs[k, i], old, new, p)
        _carry(own.means[k], old, new, p)
        for i in range(p):
            own.means[k, i] += own.means[c, i]
            for j in range(p):
                half[i, j] = own.covs[k, j, i]
            _carry(half[i], old, new, p)
        for i in range(p):
            for j in range(p):
                own.covs[k, i, j] = half[max(i, j), min(i, j)]
    own.weights[c] = weight
    copy(mean, own.means[c], p)
    copy(flat(cov), flat(own.covs[c]), p * p)
    return log_jacobian


@inline
def _log_priors(move: Writes[ComponentMove], prior: Action) -> float:
    own, log_density = move.components, 0.0
    chol = stack_matrix(own.p, own.p)
    for k in range(own.count):
        if not cholesky(own.covs[k], chol, own.p) > WORST_CONDITIONING:
            return -math.inf
        move.k, move.log_det = k, invert(own.covs[k], move.precision, own.p)
        log_density += prior() + (move.weight_prior[k] - 1.0) * math.log(own.weights[k])
    return log_density


@inline
def _copy_components(source: Components, target: Writes[Components]) -> None:
    copy(source.weights, target.weights, source.count)
    copy(flat(source.means), flat(target.means), source.count * source.p)
    copy(flat(source.covs), flat(target.covs), source.count * source.p * source.p)


@kernel
def move_arrangement(
    rng: Writes[Stream],
    move: Writes[ComponentMove],
    saved: Writes[Components],
    prior: Action,
    likelihood: Action,
) -> None:
    """``prior`` is that of the mean and covariance of the move's component."""
    count = move.components.count
    c = int((1.0 - uniform(rng)) * count)
    first = int((1.0 - uniform(rng)) * (count - 1))
    second = (first + 1 + int((1.0 - uniform(rng)) * (count - 2))) % (count - 1)
    _copy_components(move.components, saved)
    before = _log_priors(move, prior)
    if before == -math.inf:
        return
    level = before + likelihood() + math.log(uniform(rng))
    logp = _transplant(move.components, (c + 1 + first) % count, (c + 1 + second) % count, c)
    if not (logp > -math.inf and logp + _log_priors(move, prior) + likelihood() > level):
        _copy_components(saved, move.components)
