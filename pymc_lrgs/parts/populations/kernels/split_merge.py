"""A Metropolis move that merges two components of a mixture and splits a third.

Suppose that one clump of points has two components, and another clump has one. The move can swap
those numbers, which Gibbs draws could do only by emptying a component first.

Components a and b together have a weight w, a mean mu and a covariance T. The move makes these the
new component c, and maps a and b so that together they have the moments of the old c. With the
Cholesky factors T = L L' and T_c = L_c L_c', and A = L_c L^-1, for k = a and b:

    w_k -> w_k w_c / w,    mu_k -> mu_c + A (mu_k - mu),    T_k -> A T_k A'

To do this twice restores the start, and the choice of a, b and c ignores the state. So the move is
accepted with the probability min(1, ratio of targets x Jacobian), as in Green (1995), where

    Jacobian = (w_c / w) (|T_c| / |T|)^(1 + p / 2)

To derive it, describe the pair by (w, mu, T), by w_a / w, and by component a's mean and covariance
after standardizing with mu and L. That change of variables has the Jacobian w |T|^(1 + p / 2),
times a function of the standardized values. The move only swaps (w, mu, T) with (w_c, mu_c, T_c).
So the Jacobian of the move is that factor after the swap, over that factor before it.

The target is the components' prior times the likelihood, with labels and true values summed out.
It is a density in the w_k, mu_k and the distinct entries of the T_k, so no other Jacobian enters.
The weights' prior is Dirichlet(``move.weight_prior``). The mixture must have at least three
components, and none of their parameters may be fixed. The caller ensures that.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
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
from pymc_lrgs.mcmc.moves.covariance import WORST_CONDITIONING
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.parts.populations.kernels.component_moves import ComponentMove, random_index


@inline
def _moments_of_pair(
    mean: Writes[Vector], cov: Writes[Matrix], components: Components, a: int, b: int
) -> None:
    """Write mu and T. With the share f = w_a / (w_a + w_b), they are

    mu = f mu_a + (1 - f) mu_b
    T  = f T_a + (1 - f) T_b + f (1 - f) (mu_a - mu_b) (mu_a - mu_b)'
    """
    means = components.means
    covs = components.covs
    share = components.weights[a] / (components.weights[a] + components.weights[b])
    for i in range(components.p):
        mean[i] = share * means[a, i] + (1.0 - share) * means[b, i]
        for j in range(components.p):
            between = (means[a, i] - means[b, i]) * (means[a, j] - means[b, j])
            within = share * covs[a, i, j] + (1.0 - share) * covs[b, i, j]
            cov[i, j] = within + share * (1.0 - share) * between


@inline
def _transform(vector: Writes[Vector], pair_chol: Matrix, third_chol: Matrix, p: int) -> None:
    """Multiply a vector by A = L_c L^-1, in place."""
    solve_lower(pair_chol, vector, p)
    for i in range(p - 1, -1, -1):  # backwards, since entry i needs the old entries before it
        vector[i] = dot(third_chol[i], vector, i + 1)


@kernel
def split_and_merge(components: Writes[Components], a: int, b: int, c: int) -> float:
    """Apply the map. Return its log Jacobian, or minus infinity if T or T_c is singular."""
    p = components.p
    weights = components.weights
    means = components.means
    covs = components.covs
    pair_mean = stack_vector(p)
    pair_cov = stack_matrix(p, p)
    pair_chol = stack_matrix(p, p)
    third_chol = stack_matrix(p, p)
    new_cov = stack_matrix(p, p)

    pair_weight = weights[a] + weights[b]
    _moments_of_pair(pair_mean, pair_cov, components, a, b)
    pair_conditioning = cholesky(pair_cov, pair_chol, p)
    third_conditioning = cholesky(covs[c], third_chol, p)
    if not min(pair_conditioning, third_conditioning) > WORST_CONDITIONING:
        return -math.inf
    log_jacobian = math.log(weights[c] / pair_weight)
    for i in range(p):  # log |T| is twice the sum of the log L_ii
        log_jacobian += (p + 2) * math.log(third_chol[i, i] / pair_chol[i, i])

    # Split: a and b take the place of c.
    for turn in range(2):
        k = a if turn == 0 else b
        weights[k] *= weights[c] / pair_weight
        for i in range(p):
            means[k, i] -= pair_mean[i]
        _transform(means[k], pair_chol, third_chol, p)
        for i in range(p):
            means[k, i] += means[c, i]
        # To transform each row gives T_k A'. To do the same to its transpose gives A T_k A'.
        for i in range(p):
            _transform(covs[k, i], pair_chol, third_chol, p)
        for i in range(p):
            for j in range(p):
                new_cov[i, j] = covs[k, j, i]
            _transform(new_cov[i], pair_chol, third_chol, p)
        for i in range(p):
            for j in range(p):
                covs[k, i, j] = new_cov[max(i, j), min(i, j)]  # exactly symmetric

    # Merge: c takes the place of a and b.
    weights[c] = pair_weight
    copy(pair_mean, means[c], p)
    copy(flat(pair_cov), flat(covs[c]), p * p)
    return log_jacobian


@inline
def _log_prior(move: Writes[ComponentMove], component_prior: Action) -> float:
    """Return the sum over k of log p(mu_k, T_k) + (weight_prior_k - 1) log w_k.

    ``component_prior`` reads k, T_k^-1 and log |T_k| from ``move``. A numerically singular T_k
    gives minus infinity. (``cholesky`` returns the least L_jj^2 / T_jj.)
    """
    components = move.components
    p = components.p
    chol = stack_matrix(p, p)
    log_density = 0.0
    for k in range(components.count):
        if not cholesky(components.covs[k], chol, p) > WORST_CONDITIONING:
            return -math.inf
        move.k = k
        move.log_det = invert(components.covs[k], move.precision, p)
        exponent = move.weight_prior[k] - 1.0
        log_density += component_prior() + exponent * math.log(components.weights[k])
    return log_density


@inline
def _copy_components(source: Components, target: Writes[Components]) -> None:
    copy(source.weights, target.weights, source.count)
    copy(flat(source.means), flat(target.means), source.count * source.p)
    copy(flat(source.covs), flat(target.covs), source.count * source.p * source.p)


@kernel
def move_split_merge(
    rng: Writes[Stream],
    move: Writes[ComponentMove],
    saved: Writes[Components],
    component_prior: Action,
    likelihood: Action,
) -> None:
    """Propose a split and merge of ``move.components``, and accept it or restore them.

    ``component_prior`` gives log p(mu_k, T_k) for k = ``move.k``. ``likelihood`` gives the log
    likelihood at the present components. ``saved`` is space for a copy of the old components.
    """
    # Choose three different components. Those other than c are numbered on from c + 1.
    count = move.components.count
    c = random_index(rng, count)
    first = random_index(rng, count - 1)
    second = (first + 1 + random_index(rng, count - 2)) % (count - 1)
    a = (c + 1 + first) % count
    b = (c + 1 + second) % count

    _copy_components(move.components, saved)
    old_log_prior = _log_prior(move, component_prior)
    if old_log_prior == -math.inf:
        return
    level = old_log_prior + likelihood() + math.log(uniform(rng))
    log_jacobian = split_and_merge(move.components, a, b, c)
    if log_jacobian > -math.inf:
        new_log_density = log_jacobian + _log_prior(move, component_prior) + likelihood()
        if new_log_density > level:
            return
    _copy_components(saved, move.components)
