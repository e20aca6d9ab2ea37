"""The prior of a line's coefficients and of its scatter's covariance Sigma, in standard units.

b is the m (1 + p) coefficients in one vector: each response's intercept and then its slopes. Its
prior is N(b_0, P^-1). A flat prior adds nothing to P, and nor does the prior of a coefficient that
is not sampled. But a slope that is not sampled still has entries in P if the intercept's prior
depends on that slope: see `prior_of_coefficients`. The prior of the sampled coefficients is
proportional to exp(-(b - b_0)' P (b - b_0) / 2), with the others held at their values.

``problem.free`` names the variables that are sampled. For "intercept" and "slope",
``problem.priors[name]`` has these arrays, over the variable's flattened entries:

    mean, precision   of its normal prior. The precision is zero for an entry with a hyperprior
    fixed             true for an entry that the user has fixed
    hierarchical      true for an entry with a hyperprior: its prior mean or sd is itself sampled
    coupling          (intercept only) the (m, m p) matrix C of `prior_of_coefficients`
"""

from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.pointers import Integers, Matrix, Vector
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.moves.covariance import CovariancePrior, covariance_prior
from pymc_lrgs.mcmc.problem import Problem


class LinePrior(Record):
    free: Integers  # the indices in b of the coefficients that are sampled
    mean: Vector  # b_0
    precision: Matrix  # P
    scatter: CovariancePrior


def line_prior(problem: Problem) -> LinePrior:
    """Give the prior, with zeros in P for entries whose hyperparameters are yet to be loaded."""
    table = problem.spec.table
    is_free = np.zeros((table.m, 1 + table.p), bool)
    for name, columns in (("intercept", is_free[:, 0]), ("slope", is_free[:, 1:])):
        if name in problem.free:
            columns[...] = ~problem.priors[name]["fixed"].reshape(columns.shape)
    mean, precision = prior_of_coefficients(problem, given={})
    return LinePrior(
        free=np.flatnonzero(is_free),
        mean=mean,
        precision=precision,
        scatter=covariance_prior(problem, "scatter_cov", table.m),
    )


def prior_of_coefficients(
    problem: Problem, given: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Give b_0 and P. ``given`` holds the present values of any hyperparameters, by name.

    The prior of the intercepts a may depend on the slopes s, through a matrix C. For example, a
    prior stated for the line at x = 0 involves the slopes, once a is the line's value at the data's
    centre.

        s ~ N(s_0, P_s^-1),    a | s ~ N(a_0 + C s, P_a^-1).

    So the mean of a is a_0 + C s_0. Define D by D b = a - C s. Then D (b - b_0) = a - C s - a_0,
    and so P is P_s in the slopes' rows and columns, plus D' P_a D. If the slopes are not sampled,
    s_0 and P_s are zero, and D' P_a D alone gives the prior of a given s.
    """
    m = problem.spec.table.m
    p = problem.spec.table.p
    size = m * (1 + p)
    is_slope = np.arange(size) % (1 + p) > 0
    mean = np.zeros(size)
    precision = np.zeros((size, size))
    if "slope" in problem.free:
        slope_mean, slope_precision = _normal_prior(problem, "slope", given)
        mean[is_slope] = slope_mean
        precision[np.ix_(is_slope, is_slope)] = slope_precision
    if "intercept" in problem.free:
        intercept_mean, intercept_precision = _normal_prior(problem, "intercept", given)
        coupling = problem.priors["intercept"]["coupling"]  # C
        mean[~is_slope] = intercept_mean + coupling @ mean[is_slope]
        difference = np.zeros((m, size))  # D
        difference[:, ~is_slope] = np.eye(m)
        difference[:, is_slope] = -coupling
        precision += difference.T @ intercept_precision @ difference
    return mean, precision


def _normal_prior(
    problem: Problem, name: str, given: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Give the prior mean and precision of "intercept" or "slope", in standard units.

    An entry that has a hyperprior is independent of the others. Its prior mean and sd are ``given``
    in fit units, and become the mean (mean - center) / scale and the precision (scale / sd)^2.
    """
    prior = problem.priors[name]
    if f"{name}_prior_mean" not in given:
        return prior["mean"], prior["precision"]
    has_hyperprior = prior["hierarchical"]
    center, scale = problem.spec.parameters[name].center_and_scale(problem.scaling)
    given_mean = ((given[f"{name}_prior_mean"] - center) / scale).ravel()
    given_precision = (scale / given[f"{name}_prior_sd"]).ravel() ** 2
    mean = np.where(has_hyperprior, given_mean, prior["mean"])
    precision = prior["precision"] + np.diag(np.where(has_hyperprior, given_precision, 0.0))
    return mean, precision
