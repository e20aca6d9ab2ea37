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

A random effect may change the slopes of the moved covariates on q exact ones z, the *regressors*.
The population's own slopes b then trade off against that effect, so the move also *shears* the
population. Its spread r is then the standard deviation at fixed z, and b / r gives q further
coordinates for each j. Before the stretch, x_j gains t . (z - the mean of z), which takes b / r to
(b + t) / r. A shear's Jacobian is 1. The left Haar measure of the whole map, whose shear is s_j t,
gains d(s_j t) / s_j^q, which is dt. So the density above still holds.

The top of the hierarchy is:

    for a mixture:             mu_0 and W. U is stretched too, and falls under step 1;
    for one normal:            its own mean and covariance. There are no hyperparameters;
    for a Dirichlet process:   the mean and covariance of the *base distribution*, from which the
                               clusters' mu_k are drawn. A cluster has no width: T_k = 0.

``ellipse.position`` is the vector that the elliptical move samples. Its last entries are any b / r,
and then the pairs (m, log spread), one for each covariate that is moved.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.linalg import clear, copy, invert, stack_matrix
from pymc_lrgs.jit.pointers import Integers, Matrices, Matrix, Vector, Writes, flat
from pymc_lrgs.jit.records import Action, Reads, Record
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.records.allocations import Allocations, members
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.records.population_moments import regress, set_moments
from pymc_lrgs.mcmc.state import ChainState


class Level(Record):
    """The means and covariances at one level of the hierarchy, and those when the move began."""

    means: Matrix  # (any number, p)
    covs: Matrices  # (any number, p, p)
    saved_means: Matrix
    saved_covs: Matrices


class LocationScaleMove(Record):
    covariates: Integers  # those that are moved. If there are none, the move does nothing
    regressors: Integers  # z
    population: Components
    allocations: Reads[Allocations]
    component_level: Level  # the population's means and covariances
    hyper_level: Level  # the parameters of their prior
    floor: float  # the part of the components' inverse-Wishart scale that does not stretch
    has_widths: int  # false for the clusters of a Dirichlet process
    hyperprior: Action  # the log density of the priors that are fixed
    # As they were when the move began. All but the first are by covariate.
    shares: Vector  # (component,): n_k / n
    mean: Vector  # m
    log_spread: Vector
    slopes: Matrix  # (p, regressor): b
    floor_penalty: Matrix  # (p, p): floor sum_k T_k^-1
    # The proposal, by covariate.
    stretch: Vector  # s
    shear: Matrix  # (p, regressor): s t, which is the shear if that comes after the stretch


def n_coordinates(move: LocationScaleMove) -> int:
    """Count the entries of the position that belong to this move."""
    return len(move.covariates) * (2 + len(move.regressors))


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
    moved = state.problem.moved_covariates
    spec = state.regression.spec
    regressors = [spec.per_point_variables.index(k) for k in spec.effects.regressors]
    regressors = [k for k in regressors if k not in moved]
    return LocationScaleMove(
        covariates=np.array(moved, np.int64),
        regressors=np.array(regressors, np.int64),
        population=state.components,
        allocations=state.allocations,
        component_level=_new_level(state.components.means, state.components.covs),
        hyper_level=_new_level(hyper_means, hyper_covs),
        floor=floor,
        has_widths=has_widths,
        hyperprior=hyperprior,
        shares=np.zeros(len(state.components.means)),
        mean=np.zeros(p),
        log_spread=np.zeros(p),
        slopes=np.zeros((p, len(regressors))),
        floor_penalty=np.zeros((p, p)),
        stretch=np.ones(p),
        shear=np.zeros((p, len(regressors))),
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

    m is the mean of `set_moments`. The slopes b and spread^2 are those of `regress`. Component k is
    weighted by n_k, its number of points, since an empty one can be anywhere. ``begin`` writes the
    rest of the position, such as the line's coordinates.
    """
    begin()
    if len(move.covariates) == 0:
        return
    components = move.population
    allocations = move.allocations
    p = components.p
    count = components.count
    cov = stack_matrix(p, p)
    precision = stack_matrix(p, p)
    for k in range(count):
        move.shares[k] = members(allocations, k) / allocations.n
    set_moments(components, move.shares, move.mean, cov)

    n_regressors = len(move.regressors)
    first_pair = len(ellipse.position) - 2 * len(move.covariates)
    first_slope = first_pair - n_regressors * len(move.covariates)
    for index in range(len(move.covariates)):
        j = move.covariates[index]
        variance = regress(components, cov, j, move.regressors, move.slopes[j])
        # A lone cluster has no spread, so the base distribution's stands in.
        if count == 1 and not move.has_widths:
            variance = move.hyper_level.covs[0, j, j]
        move.log_spread[j] = 0.5 * math.log(variance)
        ellipse.position[first_pair + 2 * index] = move.mean[j]
        ellipse.position[first_pair + 2 * index + 1] = move.log_spread[j]
        for a in range(n_regressors):
            place = first_slope + n_regressors * index + a
            ellipse.position[place] = move.slopes[j, a] / math.sqrt(variance)

    n_covs = count if move.has_widths else 0
    _save(move.component_level, count, n_covs, p)
    _save(move.hyper_level, len(move.hyper_level.means), len(move.hyper_level.covs), p)
    clear(flat(move.floor_penalty))
    if move.floor > 0.0:
        for k in range(count):
            invert(components.covs[k], precision, p)
            for i in range(p):
                for j in range(p):
                    move.floor_penalty[i, j] += move.floor * precision[i, j]


@inline
def _move_means(
    level: Writes[Level], count: int, move: LocationScaleMove, j: int, new_mean: float
) -> None:
    """Set mu[j] to m' + s_j (mu[j] - m) + s_j t . (mu[z] - the mean of z), in each mean."""
    for k in range(count):
        saved = level.saved_means[k]
        level.means[k, j] = new_mean + move.stretch[j] * (saved[j] - move.mean[j])
        for a in range(len(move.regressors)):
            z = move.regressors[a]
            level.means[k, j] += move.shear[j, a] * (saved[z] - move.mean[z])


@inline
def _move_covs(level: Writes[Level], count: int, move: LocationScaleMove) -> None:
    """Stretch each covariance, and then shear it: add a multiple of z's row and column to j's."""
    p = move.population.p
    for k in range(count):
        cov = level.covs[k]
        for i in range(p):
            for j in range(p):
                cov[i, j] = level.saved_covs[k, i, j] * (move.stretch[i] * move.stretch[j])
        for a in range(len(move.regressors)):
            z = move.regressors[a]
            for index in range(len(move.covariates)):
                j = move.covariates[index]
                for i in range(p):
                    cov[j, i] += move.shear[j, a] * cov[z, i]
                for i in range(p):
                    cov[i, j] += move.shear[j, a] * cov[i, z]


@inline
def _log_floor_factor(move: LocationScaleMove) -> float:
    """Return -floor sum_k tr T_k^-1 / 2 at the proposal, up to a constant.

    The proposal is A T_k A'. So with P the ``floor_penalty``, this is -sum c' P c / 2 over the
    columns c of A^-1. That of a moved covariate j is 1 / s_j in row j. That of a regressor is 1 in
    its own row, and its entry of -t in the row of each moved covariate.
    """
    penalty = move.floor_penalty
    trace = 0.0
    for index in range(len(move.covariates)):
        j = move.covariates[index]
        trace += penalty[j, j] / (move.stretch[j] * move.stretch[j])
        for a in range(len(move.regressors)):
            t_j = move.shear[j, a] / move.stretch[j]
            trace -= 2.0 * t_j * penalty[j, move.regressors[a]]
            for other in range(len(move.covariates)):
                i = move.covariates[other]
                trace += t_j * penalty[j, i] * move.shear[i, a] / move.stretch[i]
    return -0.5 * trace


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
    n_regressors = len(move.regressors)
    first_pair = len(ellipse.position) - 2 * len(move.covariates)
    first_slope = first_pair - n_regressors * len(move.covariates)
    for index in range(len(move.covariates)):
        j = move.covariates[index]
        new_mean = ellipse.position[first_pair + 2 * index]
        new_log_spread = ellipse.position[first_pair + 2 * index + 1]
        log_stretch = new_log_spread - move.log_spread[j]
        move.stretch[j] = math.exp(log_stretch)
        for a in range(n_regressors):
            scaled_slope = ellipse.position[first_slope + n_regressors * index + a]
            new_slope = scaled_slope * math.exp(new_log_spread)
            move.shear[j, a] = new_slope - move.stretch[j] * move.slopes[j, a]
        _move_means(move.component_level, count, move, j, new_mean)
        _move_means(hyper_level, len(hyper_level.means), move, j, new_mean)
        log_density += (p + 1) * log_stretch
    n_covs = count if move.has_widths else 0
    _move_covs(move.component_level, n_covs, move)
    _move_covs(hyper_level, len(hyper_level.covs), move)

    log_density += _log_floor_factor(move) + move.hyperprior()
    if log_density > -math.inf:
        return log_density + likelihood(0, n_labels)
    return -math.inf
