"""A normal distribution at the top of a population's hierarchy, and the draw of a normal's mean.

The *parent*, N(mean, cov), is the distribution of the true covariates if the population is one
Gaussian, of the components' means in a mixture, and of the clusters' locations in a Dirichlet
process. Its own priors are fixed:

    mean ~ N(0, I / mean_precision),    cov ~ cov_prior, which is inverse-Wishart or half-t
"""

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.linalg import dot, draw_normal, invert, stack_matrix, stack_vector
from pymc_lrgs.jit.pointers import Matrix, Vector, Writes
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Fixed, Record
from pymc_lrgs.mcmc.density.true_values import Moments
from pymc_lrgs.mcmc.moves.covariance import CovariancePrior, covariance_prior, log_covariance_prior
from pymc_lrgs.mcmc.problem import Problem


class ParentNormal(Record):
    p: Fixed
    mean: Vector  # (p,)
    cov: Matrix  # (p, p)
    mean_precision: float  # zero for a flat prior
    cov_prior: CovariancePrior
    mean_is_free: int


def new_parent_normal(
    problem: Problem, mean_name: str, mean: np.ndarray, cov_name: str, cov: np.ndarray
) -> ParentNormal:
    """Make a parent that uses the arrays ``mean`` and ``cov`` themselves, and not copies.

    Its priors are those of the model's variables ``mean_name`` and ``cov_name``. The mean's prior
    precision is a multiple of I, so its first entry is enough.
    """
    p = len(mean)
    return ParentNormal(
        p=p,
        mean=mean,
        cov=cov,
        mean_precision=problem.setting(mean_name, "precision", np.ones((1, 1)))[0, 0],
        cov_prior=covariance_prior(problem, cov_name, p),
        mean_is_free=mean_name in problem.free,
    )


@kernel
def log_parent_mean_prior(parent: ParentNormal) -> float:
    """Return log p(mean) = -mean_precision |mean|^2 / 2, up to a constant."""
    return -0.5 * parent.mean_precision * dot(parent.mean, parent.mean, parent.p)


@kernel
def log_parent_prior(parent: ParentNormal) -> float:
    """Return log p(mean) + log p(cov), up to a constant."""
    precision = stack_matrix(parent.p, parent.p)
    log_det = invert(parent.cov, precision, parent.p)
    log_cov_prior = log_covariance_prior(parent.cov_prior, precision, log_det, parent.p)
    return log_parent_mean_prior(parent) + log_cov_prior


@inline
def set_likelihood_of_mean(
    precision: Writes[Matrix],
    gradient: Writes[Vector],
    cov: Matrix,
    count: int,
    deviation_sum: Vector,
    p: int,
) -> None:
    """Set what ``count`` draws from N(mean, cov) say of the mean, for `draw_mean`.

    Their deviations from the present mean add up to ``deviation_sum``. The log likelihood has

        precision = count cov^-1,      gradient = cov^-1 deviation_sum.
    """
    invert(cov, precision, p)
    for i in range(p):
        gradient[i] = dot(precision[i], deviation_sum, p)
        for j in range(p):
            precision[i, j] *= count


@inline
def set_likelihood_of_component_mean(
    precision: Writes[Matrix],
    gradient: Writes[Vector],
    cov: Matrix,
    count: int,
    moments: Moments,
    k: int,
    p: int,
) -> None:
    """Do the same for the mean mu of component k, whose points may differ in width.

    Point i is then from N(mu, W_i cov W_i), where the diagonal matrix W_i holds its factors w_i:

        precision[a, b] = cov^-1[a, b] sum_i 1 / (w_ia w_ib),
        gradient[a]     = sum_b cov^-1[a, b] sum_i (xi_i - mu)_b / (w_ia w_ib).
    """
    if moments.widths_differ:
        invert(cov, precision, p)
        for a in range(p):
            gradient[a] = dot(precision[a], moments.weighted_sum[k, a], p)
            for b in range(p):
                precision[a, b] *= moments.weight_sum[k, a, b]
    else:
        set_likelihood_of_mean(precision, gradient, cov, count, moments.member_sum[k], p)


@kernel
def draw_mean(
    rng: Writes[Stream],
    mean: Writes[Vector],
    precision: Writes[Matrix],
    gradient: Writes[Vector],
    prior_mean: Vector,
    prior_precision: Matrix,
    p: int,
) -> None:
    """Draw a normal's mean from its full conditional (Kelly 2007).

    Its log likelihood has this ``precision``, and this ``gradient`` at the present mean. Both are
    overwritten.

        new mean - mean ~ N(Q^-1 g, Q^-1)
        Q = precision + prior_precision
        g = gradient + prior_precision (prior_mean - mean)
    """
    for i in range(p):
        for j in range(p):
            gradient[i] += prior_precision[i, j] * (prior_mean[j] - mean[j])
            precision[i, j] += prior_precision[i, j]
    draw_normal(rng, precision, gradient, p)  # which leaves the draw in ``gradient``
    for i in range(p):
        mean[i] += gradient[i]


@kernel
def draw_parent_mean(
    rng: Writes[Stream],
    parent: Writes[ParentNormal],
    precision: Writes[Matrix],
    gradient: Writes[Vector],
) -> None:
    """Draw the parent's mean by ``draw_mean``, with the prior N(0, I / mean_precision)."""
    p = parent.p
    prior_mean = stack_vector(p)
    prior_precision = stack_matrix(p, p)
    for i in range(p):
        prior_mean[i] = 0.0
        for j in range(p):
            prior_precision[i, j] = parent.mean_precision if i == j else 0.0
    draw_mean(rng, parent.mean, precision, gradient, prior_mean, prior_precision, p)


@inline
def draw_mean_of_means(
    rng: Writes[Stream], parent: Writes[ParentNormal], count: int, deviation_sum: Vector
) -> None:
    """Draw the parent's mean, given ``count`` means from it whose deviations have this sum."""
    precision = stack_matrix(parent.p, parent.p)
    gradient = stack_vector(parent.p)
    set_likelihood_of_mean(precision, gradient, parent.cov, count, deviation_sum, parent.p)
    draw_parent_mean(rng, parent, precision, gradient)


@inline
def sum_deviations(
    deviation_sum: Writes[Vector],
    outer: Writes[Matrix],
    parent: ParentNormal,
    means: Matrix,
    count: int,
) -> None:
    """Sum the first ``count`` means' deviations from the parent's, and their outer products.

    Only the lower triangle of ``outer`` is written.
    """
    for i in range(parent.p):
        deviation_sum[i] = 0.0
        for j in range(i + 1):
            outer[i, j] = 0.0
        for k in range(count):
            deviation = means[k, i] - parent.mean[i]
            deviation_sum[i] += deviation
            for j in range(i + 1):
                outer[i, j] += deviation * (means[k, j] - parent.mean[j])
