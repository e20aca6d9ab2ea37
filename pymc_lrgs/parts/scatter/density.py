"""The intrinsic scatter about the relation: a normal core and, if asked for, normal outliers."""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, backend, diagonal
from pymc_lrgs.likelihood.density import Density
from pymc_lrgs.likelihood.gaussian import draw_normal
from pymc_lrgs.matrices import Array, outer
from pymc_lrgs.priors import OUTLIER_CORE_SHARE


def scatter_of(cov: Array, m: int) -> Array:
    return backend(cov).sqrt(diagonal(cov, m))


def correlations_of(cov: Array, m: int) -> Array:
    """Give the correlations above the diagonal, row by row."""
    i, j = np.triu_indices(m, 1)
    return (cov / outer(scatter_of(cov, m)))[..., i, j]


def correlation_matrix(pairs: Array, m: int) -> Array:
    """Undo `correlations_of`."""
    index = np.zeros((m, m), int)
    index[np.triu_indices(m, 1)] = np.arange(m * (m - 1) // 2)
    return pairs[..., index + index.T] * (1 - np.eye(m)) + np.eye(m)


def scatter_cov_from(parameters: Parameters, m: int) -> Array:
    """Build the covariance from ``scatter`` and ``scatter_corr``, or else take ``scatter_cov``."""
    if "scatter" not in parameters:
        return parameters["scatter_cov"]
    variances = outer(parameters["scatter"])
    return variances if m == 1 else variances * correlation_matrix(parameters["scatter_corr"], m)


class Scatter(NamedTuple):
    """The core and any outliers, which are the kinds. Axes are (draw, row, component, kind)."""

    log_share: Array
    mean: Array  # with one more axis for the responses
    cov: Array  # with two more


def scatter_mixture(parameters: Parameters, m: int, factor: Array = None) -> Scatter:
    """Find the scatter's distribution, for parameters that have a leading axis of draws.

    A ``factor`` (draw, row, component, m) multiplies the core's standard deviations.
    """
    cov = scatter_cov_from(parameters, m)[:, None, None, None]
    if factor is not None:
        cov = cov * outer(factor[:, :, :, None])
    if "outlier_scale" not in parameters:
        return Scatter(np.zeros(1), np.zeros((1, m)), cov)
    share, scale, offset, floor = (
        parameters[f"outlier_{name}"][:, None, None, None]
        for name in ("fraction", "scale", "offset", "floor")
    )
    floor_cov = np.eye(m) * floor[..., None] ** 2
    outlier_cov = scale[..., None, None] ** 2 * (OUTLIER_CORE_SHARE * cov + floor_cov)
    outlier, core = np.array([0.0, 1.0]), np.array([1.0, 0.0])
    log_share = backend(share).log(core * (1 - share) + outlier * share)
    cov = core[:, None, None] * cov + outlier[:, None, None] * outlier_cov
    return Scatter(log_share, outlier[:, None] * offset, cov)


def draw_scatter(rng: np.random.Generator, scatter: Scatter, shape: tuple[int, int]) -> np.ndarray:
    """Draw true responses less the relation, as (draw, row, m)."""
    each = scatter.mean + draw_normal(rng, scatter.cov, (*shape, 1, scatter.cov.shape[3]))
    in_core = rng.random((*shape, 1)) < np.exp(scatter.log_share[..., 0])
    return np.where(in_core, each[:, :, 0, 0], each[:, :, 0, -1])


class ScatterDensity(Density):
    pass
