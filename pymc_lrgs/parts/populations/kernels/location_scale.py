"""The location-scale move: shift and stretch a whole population, hyperparameters included.

It acts on the covariates whose population is coupled to the slope, and moves with the slope. Its
coordinates are each one's mean and log spread. Priors below the topmost move too, and cancel their
own Jacobians, so the density is the topmost prior times stretch^(p + 1) for each covariate.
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


class Layer(Record):
    """Means and covariances that move together, and what they were when the move began."""

    means: Matrix
    covs: Matrices
    saved_means: Matrix
    saved_covs: Matrices


class LocationScaleMove(Record):
    covariates: Integers
    population: Components
    allocations: Reads[Allocations]
    lower: Layer  # the population's means and covariances
    upper: Layer  # the parameters of their prior
    floor: float  # the part of the components' inverse-Wishart scale that does not stretch
    has_widths: int  # false for the clusters of a Dirichlet process
    hyperprior: Action  # the topmost prior's log density
    # By covariate. All but the stretch are as they were when the move began.
    mean: Vector
    log_spread: Vector
    stretch: Vector
    floor_penalty: Vector  # the floor times the components' summed precisions


def new_location_scale(
    state: ChainState,
    means: np.ndarray,
    covs: np.ndarray,
    hyperprior: Action,
    floor: float = 0.0,
    has_widths: bool = True,
) -> LocationScaleMove:
    """``means`` and ``covs`` are the hyperparameters that move with the components."""

    def layer(means: np.ndarray, covs: np.ndarray) -> Layer:
        return Layer(means=means, covs=covs, saved_means=means.copy(), saved_covs=covs.copy())

    by_covariate = "mean", "log_spread", "stretch", "floor_penalty"
    return LocationScaleMove(
        covariates=np.array(state.problem.moved_covariates, np.int64),
        population=state.components,
        allocations=state.allocations,
        lower=layer(state.components.means, state.components.covs),
        upper=layer(means, covs),
        floor=floor,
        has_widths=has_widths,
        hyperprior=hyperprior,
        **{name: np.zeros(state.points.p) for name in by_covariate},
    )


@inline
def _save(layer: Writes[Layer], n_means: int, n_covs: int, p: int) -> None:
    copy(flat(layer.means), flat(layer.saved_means), n_means * p)
    copy(flat(layer.covs), flat(layer.saved_covs), n_covs * p * p)


@kernel
def read_location_scale(
    move: Writes[LocationScaleMove], ellipse: Writes[Ellipse], begin: Action
) -> None:
    """After ``begin``, write the coordinates at the end of the position and save the population."""
    begin()
    if not len(move.covariates):
        return
    components, allocations, position = move.population, move.allocations, ellipse.position
    p, count, n = components.p, components.count, allocations.n
    at, precision = len(position) - 2 * len(move.covariates), stack_matrix(p, p)
    for a in range(len(move.covariates)):
        j = move.covariates[a]
        # Weighted by members, since an empty component can be anywhere.
        mean, variance = 0.0, 0.0
        for k in range(count):
            mean += members(allocations, k) * components.means[k, j] / n
        for k in range(count):
            deviation = components.means[k, j] - mean
            square = deviation * deviation + components.covs[k, j, j]
            variance += members(allocations, k) * square / n
        # A lone cluster has no spread, so the base distribution's stands in.
        if count == 1 and not move.has_widths:
            variance = move.upper.covs[0, j, j]
        position[at + 2 * a] = move.mean[j] = mean
        position[at + 2 * a + 1] = move.log_spread[j] = 0.5 * math.log(variance)
    _save(move.lower, count, count * move.has_widths, p)
    _save(move.upper, len(move.upper.means), len(move.upper.covs), p)
    for j in range(p):
        move.stretch[j], move.floor_penalty[j] = 1.0, 0.0
    for k in range(count if move.floor > 0.0 else 0):
        invert(components.covs[k], precision, p)
        for j in range(p):
            move.floor_penalty[j] += move.floor * precision[j, j]


@inline
def _shift(
    layer: Writes[Layer], count: int, j: int, old: float, new: float, stretch: float
) -> None:
    for k in range(count):
        layer.means[k, j] = new + stretch * (layer.saved_means[k, j] - old)


@inline
def _stretch(layer: Writes[Layer], count: int, stretch: Vector, p: int) -> None:
    for k in range(count):
        for i in range(p):
            for j in range(p):
                layer.covs[k, i, j] = layer.saved_covs[k, i, j] * (stretch[i] * stretch[j])


@kernel
def population_logp(
    move: Writes[LocationScaleMove], ellipse: Ellipse, rest: LogLikelihood
) -> float:
    """Set the population from the position. Returns the log posterior, Jacobian included."""
    position, log_density = ellipse.position, 0.0
    p, count = move.population.p, move.population.count
    at, n_labels = (
        len(position) - 2 * len(move.covariates),
        count * move.allocations.n_scatter_components,
    )
    if not len(move.covariates):
        return rest(0, n_labels)
    for a in range(len(move.covariates)):
        j, mean = move.covariates[a], position[at + 2 * a]
        log_stretch = position[at + 2 * a + 1] - move.log_spread[j]
        stretch = move.stretch[j] = math.exp(log_stretch)
        _shift(move.lower, count, j, move.mean[j], mean, stretch)
        _shift(move.upper, len(move.upper.means), j, move.mean[j], mean, stretch)
        log_density += (p + 1) * log_stretch
        log_density -= 0.5 * move.floor_penalty[j] / (stretch * stretch)
    _stretch(move.lower, count * move.has_widths, move.stretch, p)
    _stretch(move.upper, len(move.upper.covs), move.stretch, p)
    log_density += move.hyperprior()
    return log_density + rest(0, n_labels) if log_density > -math.inf else -math.inf
