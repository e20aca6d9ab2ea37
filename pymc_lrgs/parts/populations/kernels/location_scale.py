"""The location-scale move: shift and stretch a whole population, hyperparameters included.

The population trades off against the slope, so it joins the line's elliptical move. For each
covariate j that is moved, that move gains two coordinates: the population's mean m and the
logarithm of its spread. To take m to m', and multiply the spread by s_j, changes

    every mean:        mu[j]   -> m' + s_j (mu[j] - m)    with the Jacobian s_j
    every covariance:  T[i, j] -> s_i s_j T[i, j]         with the Jacobian s_j^(p + 1)

By Liu and Sabatti (2000), a transformation may be drawn from the posterior at the transformed
state, times the Jacobian, times the left Haar measure. For each covariate:

1. If a parameter moves together with the parameters of its prior, as mu_k ~ N(mu_0, U) does, the
   change in that prior cancels the parameter's Jacobian.
2. That leaves one mean and one covariance, at the top of the hierarchy. Their fixed prior is the
   ``hyperprior``, and their Jacobians give s_j^(p + 2).
3. The left Haar measure of shifts and stretches is dm' d(log s_j) / s_j.

So the coordinates have the density

    likelihood x hyperprior x prod_j s_j^(p + 1) x exp(-floor sum_k tr T_k^-1 / 2)

The last factor arises because a mixture's covariances have the prior T_k ~ InverseWishart(W +
floor I, p), in which W is stretched but the constant ``floor`` is not. That prior's normalisation,
|W + floor I|^(p / 2), gives no such factor, because W's own prior turns it into |W|^(p / 2). The
``hyperprior`` leaves out the part of W's prior that does so.

The top of the hierarchy is:

    for a mixture:             mu_0 and W. U is stretched too, and falls under step 1;
    for one normal:            its own mean and covariance. There are no hyperparameters;
    for a Dirichlet process:   the mean and covariance of the *base distribution*, from which the
                               clusters' mu_k are drawn. A cluster has no width: T_k = 0.

``ellipse.position`` is the vector that the elliptical move samples. Its last entries are the pairs
(m, log spread), one for each covariate that is moved.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.linalg import copy, invert, stack_matrix
from pymc_lrgs.jit.pointers import Integers, Matrices, Matrix, Vector, Writes, flat
from pymc_lrgs.jit.records import Action, Reads, Record
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.records.allocations import Allocations, members
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.state import ChainState


class Level(Record):
    """The means and covariances at one level of the hierarchy, and those when the move began."""

    means: Matrix  # (any number, p)
    covs: Matrices  # (any number, p, p)
    saved_means: Matrix
    saved_covs: Matrices


class LocationScaleMove(Record):
    covariates: Integers  # those that are moved. If there are none, the move does nothing
    population: Components
    allocations: Reads[Allocations]
    component_level: Level  # the population's means and covariances
    hyper_level: Level  # the parameters of their prior
    floor: float  # the part of the components' inverse-Wishart scale that does not stretch
    has_widths: int  # false for the clusters of a Dirichlet process
    hyperprior: Action  # the log density of the priors that are fixed
    # By covariate. All but the stretch are as they were when the move began.
    mean: Vector  # m
    log_spread: Vector
    stretch: Vector  # s
    floor_penalty: Vector  # floor sum_k (T_k^-1)[j, j]


def _new_level(means: np.ndarray, covs: np.ndarray) -> Level:
    return Level(means=means, covs=covs, saved_means=means.copy(), saved_covs=covs.copy())


def new_location_scale(
    state: ChainState,
    hyper_means: np.ndarray,
    hyper_covs: np.ndarray,
    hyperprior: Action,
    floor: float = 0.0,
    has_widths: bool = True,
) -> LocationScaleMove:
    """Make the move for the state's components and these hyperparameters.

    ``hyper_means`` (any number, p) and ``hyper_covs`` (any number, p, p) are moved in place. The
    other arguments are the fields of ``LocationScaleMove``.
    """
    p = state.points.p
    return LocationScaleMove(
        covariates=np.array(state.problem.moved_covariates, np.int64),
        population=state.components,
        allocations=state.allocations,
        component_level=_new_level(state.components.means, state.components.covs),
        hyper_level=_new_level(hyper_means, hyper_covs),
        floor=floor,
        has_widths=has_widths,
        hyperprior=hyperprior,
        mean=np.zeros(p),
        log_spread=np.zeros(p),
        stretch=np.zeros(p),
        floor_penalty=np.zeros(p),
    )


@inline
def _save(level: Writes[Level], n_means: int, n_covs: int, p: int) -> None:
    copy(flat(level.means), flat(level.saved_means), n_means * p)
    copy(flat(level.covs), flat(level.saved_covs), n_covs * p * p)


@kernel
def read_location_scale(
    move: Writes[LocationScaleMove], ellipse: Writes[Ellipse], begin: Action
) -> None:
    """After ``begin``, write the coordinates at the end of the position and save the population.

    m = sum_k n_k mu_k[j] / n,    spread^2 = sum_k n_k ((mu_k[j] - m)^2 + T_k[j, j]) / n

    Component k is weighted by n_k, its number of points, since an empty one can be anywhere.
    ``begin`` writes the rest of the position, such as the line's coordinates.
    """
    begin()
    if len(move.covariates) == 0:
        return
    components = move.population
    allocations = move.allocations
    p = components.p
    count = components.count
    precision = stack_matrix(p, p)

    first = len(ellipse.position) - 2 * len(move.covariates)
    for index in range(len(move.covariates)):
        j = move.covariates[index]
        mean = 0.0
        for k in range(count):
            mean += members(allocations, k) * components.means[k, j] / allocations.n
        variance = 0.0
        for k in range(count):
            deviation = components.means[k, j] - mean
            mean_square = deviation * deviation + components.covs[k, j, j]
            variance += members(allocations, k) * mean_square / allocations.n
        # A lone cluster has no spread, so the base distribution's stands in.
        if count == 1 and not move.has_widths:
            variance = move.hyper_level.covs[0, j, j]
        move.mean[j] = mean
        move.log_spread[j] = 0.5 * math.log(variance)
        ellipse.position[first + 2 * index] = move.mean[j]
        ellipse.position[first + 2 * index + 1] = move.log_spread[j]

    n_covs = count if move.has_widths else 0
    _save(move.component_level, count, n_covs, p)
    _save(move.hyper_level, len(move.hyper_level.means), len(move.hyper_level.covs), p)
    for j in range(p):
        move.stretch[j] = 1.0
        move.floor_penalty[j] = 0.0
    if move.floor > 0.0:
        for k in range(count):
            invert(components.covs[k], precision, p)
            for j in range(p):
                move.floor_penalty[j] += move.floor * precision[j, j]


@inline
def _move_means(
    level: Writes[Level], count: int, j: int, old_mean: float, new_mean: float, stretch: float
) -> None:
    for k in range(count):
        level.means[k, j] = new_mean + stretch * (level.saved_means[k, j] - old_mean)


@inline
def _stretch_covs(level: Writes[Level], count: int, stretch: Vector, p: int) -> None:
    for k in range(count):
        for i in range(p):
            for j in range(p):
                level.covs[k, i, j] = level.saved_covs[k, i, j] * (stretch[i] * stretch[j])


@kernel
def population_logp(
    move: Writes[LocationScaleMove], ellipse: Ellipse, likelihood: LogLikelihood
) -> float:
    """Set the population from the position, and return the log density of the coordinates.

    ``likelihood(0, n_labels)`` is the log likelihood of all the points, given their labels.
    """
    p = move.population.p
    count = move.population.count
    n_labels = count * move.allocations.n_scatter_components
    if len(move.covariates) == 0:
        return likelihood(0, n_labels)

    hyper_level = move.hyper_level
    log_density = 0.0
    first = len(ellipse.position) - 2 * len(move.covariates)
    for index in range(len(move.covariates)):
        j = move.covariates[index]
        new_mean = ellipse.position[first + 2 * index]
        log_stretch = ellipse.position[first + 2 * index + 1] - move.log_spread[j]
        stretch = math.exp(log_stretch)
        move.stretch[j] = stretch
        _move_means(move.component_level, count, j, move.mean[j], new_mean, stretch)
        _move_means(hyper_level, len(hyper_level.means), j, move.mean[j], new_mean, stretch)
        log_density += (p + 1) * log_stretch
        # Stretching divides (T_k^-1)[j, j] by s_j^2.
        log_density -= 0.5 * move.floor_penalty[j] / (stretch * stretch)
    n_covs = count if move.has_widths else 0
    _stretch_covs(move.component_level, n_covs, move.stretch, p)
    _stretch_covs(hyper_level, len(hyper_level.covs), move.stretch, p)

    log_density += move.hyperprior()
    if log_density > -math.inf:
        return log_density + likelihood(0, n_labels)
    return -math.inf
