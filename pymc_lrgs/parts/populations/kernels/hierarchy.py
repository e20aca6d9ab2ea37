"""The priors and conjugate draws of a mixture of K Gaussians in p covariates (Kelly 2007).

    xi   ~ sum over k of w_k N(mu_k, T_k)
    w    ~ Dirichlet(weight_prior)
    mu_k ~ N(mu_0, U)
    mu_0 ~ N(0, I / mean_precision)
    T_k  ~ InverseWishart(W + floor I, p)
    U    ~ InverseWishart(W, p)
    p(W) is proportional to exp(-rate tr W / 2) (|W| / |W + floor I|)^(K p / 2)

xi is a point's true covariates, and n_k is the number of points in component k. The constants
``floor`` and ``rate`` keep the T_k from collapsing and W from growing. Kelly has both at zero.

InverseWishart(S, dof) has a density proportional to |C|^(-(dof + p + 1) / 2) exp(-tr(S C^-1) / 2).
So the priors of the T_k have the factor |W + floor I|^(K p / 2). The last factor of p(W) turns that
into |W|^(K p / 2), which keeps W conjugate.

Any *cap* truncates the joint prior: the product of all the densities above is multiplied by the
indicator of U < cap. U's prior is not renormalised for each W, so the cap leaves W's conditional
unchanged. Only the preset of linmix, with one covariate, has a cap.

A parameter is *free* if this sampler updates it. A kernel that can fail returns a code that stops
the chain, or 0 if all is well.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.linalg import dot, draw_inverse_wishart, invert, stack_matrix, stack_vector
from pymc_lrgs.jit.pointers import Matrix, Vector, Writes, flat
from pymc_lrgs.jit.random import Stream, gamma
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.density.true_values import Moments
from pymc_lrgs.mcmc.failures import POPULATION_COLLAPSED
from pymc_lrgs.mcmc.moves.covariance import keep_if_invertible
from pymc_lrgs.mcmc.records.allocations import Allocations, members
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.parts.populations.kernels.component_moves import ComponentMove
from pymc_lrgs.parts.populations.kernels.parent_normal import (
    ParentNormal,
    draw_mean,
    draw_mean_of_means,
    log_parent_mean_prior,
    set_likelihood_of_component_mean,
    sum_deviations,
)

# The most draws of U in search of one below its cap. Any number is valid. With few tries U often
# stays put, and with many a sweep is slow when the cap excludes nearly all of U's conditional.
_MOST_TRIES = 20
# In standard units, an entry of W this small is a width of a millionth of the covariate's spread.
_COLLAPSED_SCALE = 1e-12


class Hierarchy(Record):
    """The hyperparameters, their priors' settings, and which parameters are sampled."""

    parent: ParentNormal  # mu_0 and U
    scale: Matrix  # W
    rate: float
    floor: float
    cap: float  # an upper bound on U, which is finite only with one covariate
    weight_prior: Vector  # (K,)
    weights_are_free: int
    means_are_free: int
    covs_are_free: int
    scale_is_free: int
    # Whether the priors of the mu_k, and of U, are in the model. ``pm.do`` removes a prior.
    means_have_prior: int
    parent_cov_has_prior: int


@kernel
def _draw_cov(
    rng: Writes[Stream],
    cov: Writes[Matrix],
    hierarchy: Hierarchy,
    outer: Matrix,
    count: int,
    floor: float,
) -> int:
    """Draw cov ~ InverseWishart(outer + W + floor I, count + p). Returns any failure.

    A numerically singular draw is discarded, and ``cov`` keeps its value. That is reported as a
    collapse only if count > p, the model's floor is zero, and a diagonal entry of W is below
    ``_COLLAPSED_SCALE``.
    """
    p = hierarchy.parent.p
    draw = stack_matrix(p, p)  # the scale matrix, until it is overwritten
    for i in range(p):
        for j in range(i + 1):
            floor_term = floor if i == j else 0.0
            draw[i, j] = outer[i, j] + floor_term + hierarchy.scale[i, j]
    draw_inverse_wishart(rng, draw, count + p, p)
    usable = keep_if_invertible(cov, draw, p)
    # A nearly empty component is now and then singular by chance, which is no collapse.
    if not usable and count > p and hierarchy.floor == 0.0:
        for j in range(p):
            if hierarchy.scale[j, j] < _COLLAPSED_SCALE:
                return POPULATION_COLLAPSED
    return 0


@kernel
def draw_components(
    rng: Writes[Stream],
    components: Writes[Components],
    hierarchy: Hierarchy,
    allocations: Allocations,
    moments: Moments,
) -> int:
    """Draw the components given the labels and true covariates. Returns any failure.

        T_k  ~ InverseWishart(W + floor I + sum (xi - mu_k) (xi - mu_k)', p + n_k)
        mu_k ~ N(Q^-1 (U^-1 mu_0 + T_k^-1 sum xi), Q^-1),    Q = U^-1 + n_k T_k^-1
        w    ~ Dirichlet(weight_prior + (n_1, ..., n_K)), as gamma variables divided by their sum

    The sums are over the points in component k. ``moments`` has them about the present mu_k:
    ``member_sum`` of xi - mu_k, and ``member_outer`` of its outer product.
    """
    parent = hierarchy.parent
    p = parent.p
    parent_precision = stack_matrix(p, p)
    precision = stack_matrix(p, p)
    gradient = stack_vector(p)
    invert(parent.cov, parent_precision, p)
    weight_sum = 0.0
    for k in range(components.count):
        count = members(allocations, k)
        mean = components.means[k]
        cov = components.covs[k]
        if hierarchy.covs_are_free:
            outer = moments.member_outer[k]
            failure = _draw_cov(rng, cov, hierarchy, outer, count, hierarchy.floor)
            if failure:
                return failure
        if hierarchy.means_are_free:
            set_likelihood_of_component_mean(precision, gradient, cov, count, moments, k, p)
            draw_mean(rng, mean, precision, gradient, parent.mean, parent_precision, p)
        if hierarchy.weights_are_free:
            components.weights[k] = gamma(rng, hierarchy.weight_prior[k] + count)
        weight_sum += components.weights[k]
    for k in range(components.count):
        components.weights[k] /= weight_sum
    return 0


@inline
def _draw_scale(rng: Writes[Stream], hierarchy: Writes[Hierarchy], components: Components) -> None:
    """Draw W given the c covariances C whose prior it scales: the T_k, and U if U has a prior.

        W ~ Wishart(R^-1, (c + 1) p + 1),    R = rate I + sum C^-1

    That is because W's conditional density is proportional to |W|^(c p / 2) exp(-tr(R W) / 2).
    """
    p = hierarchy.parent.p
    n_covs = components.count + 1 if hierarchy.parent_cov_has_prior else components.count
    draw = stack_matrix(p, p)  # R, until it is overwritten
    precision = stack_matrix(p, p)
    for i in range(p):
        for j in range(p):
            draw[i, j] = hierarchy.rate if i == j else 0.0
    for k in range(n_covs):
        invert(components.covs[k] if k < components.count else hierarchy.parent.cov, precision, p)
        for i in range(p):
            for j in range(p):
                draw[i, j] += precision[i, j]
    # The inverse of an InverseWishart(R, dof) variable is Wishart(R^-1, dof).
    draw_inverse_wishart(rng, draw, (n_covs + 1) * p + 1.0, p)
    invert(draw, draw, p)
    keep_if_invertible(hierarchy.scale, draw, p)


@kernel
def draw_hierarchy(
    rng: Writes[Stream], hierarchy: Writes[Hierarchy], components: Components
) -> int:
    """Draw U, mu_0 and then W, given the components. Returns any failure.

    U    ~ InverseWishart(W + sum (mu_k - mu_0) (mu_k - mu_0)', p + K), below its cap
    mu_0 ~ N(Q^-1 U^-1 sum mu_k, Q^-1),    Q = K U^-1 + mean_precision I

    If the mu_k have no prior, they say nothing of U or mu_0, and K is taken as 0 in these two.
    """
    parent = hierarchy.parent
    p = parent.p
    n_means = components.count if hierarchy.means_have_prior else 0
    deviation_sum = stack_vector(p)
    outer = stack_matrix(p, p)
    sum_deviations(deviation_sum, outer, parent, components.means, n_means)
    if parent.cov_prior.is_free:
        # Rejection sampling. The chance that all tries fail does not depend on the present U, so
        # to keep that value is also valid.
        old_variance = parent.cov[0, 0]
        for _ in range(_MOST_TRIES):
            failure = _draw_cov(rng, parent.cov, hierarchy, outer, n_means, 0.0)
            if failure:
                return failure
            if parent.cov[0, 0] < hierarchy.cap:
                break
            parent.cov[0, 0] = old_variance
    if parent.mean_is_free:
        draw_mean_of_means(rng, parent, n_means, deviation_sum)
    if hierarchy.scale_is_free:
        _draw_scale(rng, hierarchy, components)
    return 0


@kernel
def log_hyperprior(hierarchy: Hierarchy) -> float:
    """Return log p(mu_0) - rate tr W / 2, or minus infinity if U passes its cap.

    This serves the move that shifts every mean, and stretches every mean and covariance, including
    mu_0, U and W. The determinants in p(W) are left out, because

        (|W| / |W + floor I|)^(K p / 2) prod_k InverseWishart(T_k | W + floor I, p)
            = prod_k InverseWishart(T_k | W, p) exp(-floor tr T_k^-1 / 2).

    The move itself adds the factor in ``floor``. The changes in the other densities of the T_k, and
    in those of U and the mu_k, cancel those parameters' Jacobians.
    """
    if not hierarchy.parent.cov[0, 0] < hierarchy.cap:
        return -math.inf
    trace = 0.0
    for j in range(hierarchy.parent.p):
        trace += hierarchy.scale[j, j]
    return log_parent_mean_prior(hierarchy.parent) - 0.5 * hierarchy.rate * trace


@kernel
def log_component_mean_prior(hierarchy: Hierarchy, move: ComponentMove) -> float:
    """Return -(mu_k - mu_0)' U^-1 (mu_k - mu_0) / 2, for the component that is moving."""
    p = hierarchy.parent.p
    mean = move.components.means[move.k]
    centre = hierarchy.parent.mean
    precision = stack_matrix(p, p)
    invert(hierarchy.parent.cov, precision, p)
    chi_square = 0.0
    for i in range(p):
        for j in range(p):
            chi_square += (mean[i] - centre[i]) * precision[i, j] * (mean[j] - centre[j])
    return -0.5 * chi_square


@kernel
def log_component_cov_prior(hierarchy: Hierarchy, move: ComponentMove) -> float:
    """Return -tr((W + floor I) T_k^-1) / 2 - (p + 1 / 2) log |T_k|, for that component.

    ``move.precision`` and ``move.log_det`` hold the proposed T_k^-1 and log |T_k|.
    """
    p = hierarchy.parent.p
    trace = dot(flat(hierarchy.scale), flat(move.precision), p * p)
    for j in range(p):
        trace += hierarchy.floor * move.precision[j, j]
    return -0.5 * trace - (p + 0.5) * move.log_det
