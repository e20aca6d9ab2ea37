"""The moments of a whole population, and the regression of one of its covariates on others."""

from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.linalg import cholesky, solve_lower, stack_matrix
from pymc_lrgs.jit.pointers import Integers, Matrix, Vector, Writes
from pymc_lrgs.mcmc.records.line import Components


@inline
def set_moments(
    population: Components, weights: Vector, mean: Writes[Vector], cov: Writes[Matrix]
) -> None:
    """Set the mean and covariance of the components together, for weights w that sum to 1.

    mean = sum_k w_k mu_k,      cov = sum_k w_k (T_k + (mu_k - mean) (mu_k - mean)')
    """
    p = population.p
    for i in range(p):
        mean[i] = 0.0
        for k in range(population.count):
            mean[i] += weights[k] * population.means[k, i]
    for i in range(p):
        for j in range(p):
            cov[i, j] = 0.0
            for k in range(population.count):
                between = (population.means[k, i] - mean[i]) * (population.means[k, j] - mean[j])
                cov[i, j] += weights[k] * (population.covs[k, i, j] + between)


@inline
def regress(
    population: Components, cov: Matrix, j: int, regressors: Integers, slopes: Writes[Vector]
) -> float:
    """Set the slopes of covariate j on the covariates z, and return the variance that is left.

    With L L' = cov[z, z] and u = L^-1 cov[z, j]:   slopes = L'^-1 u,   variance = cov[j, j] - u . u
    """
    count = len(regressors)
    of_regressors = stack_matrix(population.p, population.p)
    chol = stack_matrix(population.p, population.p)
    for a in range(count):
        slopes[a] = cov[regressors[a], j]
        for b in range(count):
            of_regressors[a, b] = cov[regressors[a], regressors[b]]
    cholesky(of_regressors, chol, count)
    solve_lower(chol, slopes, count)  # they now hold u
    variance = cov[j, j]
    for from_last in range(count):
        a = count - 1 - from_last
        variance -= slopes[a] * slopes[a]
        for b in range(a + 1, count):
            slopes[a] -= chol[b, a] * slopes[b]
        slopes[a] /= chol[a, a]
    return variance
