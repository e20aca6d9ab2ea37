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


@kernel
def draw_mean(
    rng: Writes[Stream],
    mean: Writes[Vector],
    cov: Matrix,
    count: int,
    deviation_sum: Vector,
    prior_mean: Vector,
    prior_precision: Matrix,
    p: int,
) -> None:
    """Draw the mean of N(mean, cov), given ``count`` draws from it (Kelly 2007).

    Their deviations from the present mean add up to ``deviation_sum``. The full conditional is

        new mean - mean ~ N(Q^-1 g, Q^-1)
        Q = count cov^-1 + prior_precision
        g = cov^-1 deviation_sum + prior_precision (prior_mean - mean)
    """
    precision = stack_matrix(p, p)  # cov^-1, and then Q
    change = stack_vector(p)  # g, and then the draw
    invert(cov, precision, p)
    for i in range(p):
        gradient = 0.0
        for j in range(p):
            gradient += precision[i, j] * deviation_sum[j]
            gradient += prior_precision[i, j] * (prior_mean[j] - mean[j])
            precision[i, j] = count * precision[i, j] + prior_precision[i, j]
        change[i] = gradient
    draw_normal(rng, precision, change, p)
    for i in range(p):
        mean[i] += change[i]


@kernel
def draw_parent_mean(
    rng: Writes[Stream], parent: Writes[ParentNormal], count: int, deviation_sum: Vector
) -> None:
    """Draw the parent's mean by ``draw_mean``, with the prior N(0, I / mean_precision)."""
    p = parent.p
    prior_mean = stack_vector(p)
    prior_precision = stack_matrix(p, p)
    for i in range(p):
        prior_mean[i] = 0.0
        for j in range(p):
            prior_precision[i, j] = parent.mean_precision if i == j else 0.0
    draw_mean(rng, parent.mean, parent.cov, count, deviation_sum, prior_mean, prior_precision, p)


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
