"""The normal distribution at the top of a hierarchy, and the draw of any normal's mean."""

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.linalg import dot, draw_normal, invert, stack_matrix, stack_vector
from pymc_lrgs.jit.pointers import Matrix, Vector, Writes
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Fixed, Record
from pymc_lrgs.mcmc.moves.covariance import CovariancePrior, covariance_prior, log_covariance_prior
from pymc_lrgs.mcmc.problem import Problem


class ParentNormal(Record):
    """A lone Gaussian, the distribution of a mixture's means, or a Dirichlet process's base."""

    p: Fixed
    mean: Vector
    cov: Matrix
    precision: float  # the mean's prior is N(0, I / precision)
    cov_prior: CovariancePrior
    mean_is_free: int


def new_parent_normal(
    problem: Problem, mean_name: str, mean: np.ndarray, cov_name: str, cov: np.ndarray
) -> ParentNormal:
    return ParentNormal(
        p=len(mean),
        mean=mean,
        cov=cov,
        precision=problem.setting(mean_name, "precision", np.ones((1, 1)))[0, 0],
        cov_prior=covariance_prior(problem, cov_name, len(mean)),
        mean_is_free=mean_name in problem.free,
    )


@kernel
def log_mean_prior(parent: ParentNormal) -> float:
    return -0.5 * parent.precision * dot(parent.mean, parent.mean, parent.p)


@kernel
def log_parent_prior(parent: ParentNormal) -> float:
    precision = stack_matrix(parent.p, parent.p)
    log_det = invert(parent.cov, precision, parent.p)
    return log_mean_prior(parent) + log_covariance_prior(
        parent.cov_prior, precision, log_det, parent.p
    )


@kernel
def draw_mean(
    rng: Writes[Stream],
    mean: Writes[Vector],
    cov: Matrix,
    count: int,
    excess: Vector,
    centre: Vector,
    prior: Matrix,
    p: int,
) -> None:
    """Draw the mean given ``count`` draws of N(mean, cov), whose deviations sum to ``excess``.

        change ~ N(inverse(Q) (inverse(cov) excess + prior (centre - mean)), inverse(Q))
        Q = count inverse(cov) + prior

    where ``prior`` is a precision (Kelly 2007).
    """
    precision, change = stack_matrix(p, p), stack_vector(p)
    invert(cov, precision, p)
    for i in range(p):
        gradient = 0.0
        for j in range(p):
            gradient += precision[i, j] * excess[j]
            gradient += prior[i, j] * (centre[j] - mean[j])
            precision[i, j] = count * precision[i, j] + prior[i, j]
        change[i] = gradient
    draw_normal(rng, precision, change, p)
    for i in range(p):
        mean[i] += change[i]


@kernel
def draw_parent_mean(
    rng: Writes[Stream], parent: Writes[ParentNormal], count: int, excess: Vector
) -> None:
    """Do as ``draw_mean``, under the parent's own prior."""
    p = parent.p
    origin, prior = stack_vector(p), stack_matrix(p, p)
    for i in range(p):
        origin[i] = 0.0
        for j in range(p):
            prior[i, j] = parent.precision if i == j else 0.0
    draw_mean(rng, parent.mean, parent.cov, count, excess, origin, prior, p)


@inline
def sum_deviations(
    excess: Writes[Vector], outer: Writes[Matrix], parent: ParentNormal, means: Matrix, count: int
) -> None:
    """Sum the first ``count`` means' deviations from the parent's, and their outer products."""
    for i in range(parent.p):
        excess[i] = 0.0
        for j in range(i + 1):
            outer[i, j] = 0.0
        for k in range(count):
            deviation = means[k, i] - parent.mean[i]
            excess[i] += deviation
            for j in range(i + 1):
                outer[i, j] += deviation * (means[k, j] - parent.mean[j])
