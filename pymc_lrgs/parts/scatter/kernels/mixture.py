"""The scatter as a mixture of K normals: its components and its prior.

shape.py defines the shape, and the four steps from it and Sigma to the components. Its prior is
that of `MixtureShape`. All is in standard units, and every log density leaves out a constant.

The shape has no move of its own. It joins the line's elliptical move, since the heights of the
sequences are better known than the intercept, the weights or Sigma apart. That move sums over each
point's scatter component. If the components overlap, their labels would otherwise hold it back.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.linalg import (
    cholesky,
    clear,
    dot,
    solve_lower,
    square,
    stack_matrix,
    stack_vector,
)
from pymc_lrgs.jit.pointers import Matrices, Matrix, Vector, Writes, flat
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.records.line import Line
from pymc_lrgs.parts.scatter.priors import MIXTURE_GAP_DOF

# The largest size of an entry of the shape. Most are logarithms, and beyond this the components
# would overflow. It trims the prior by less than exp(-40).
_LARGEST_ENTRY = 40.0


class MixtureScatter(Record):
    line: Line  # whose scatter components follow from Sigma and the shape
    shape: Vector
    contrasts: Matrix  # (K, K - 1): H
    factors: Matrices  # (K, m, m): the F_k, of which F_0 is the identity
    concentration: float  # of the weights' Dirichlet prior
    n_coordinates: int  # in the elliptical move: the shape's length if it is sampled, and else 0
    first_coordinate: int


@inline
def _entries_per_component(m: int) -> int:
    return 1 + m + m * (m + 1) // 2


@inline
def _times_lower(chol: Matrix, x: Writes[Vector], size: int) -> None:
    """Replace x by L x. Going from the last entry up, each uses only entries not yet replaced."""
    for step in range(size):
        i = size - 1 - step
        x[i] = dot(chol[i], x, i + 1)


@inline
def _set_weights(mixture: Writes[MixtureScatter]) -> float:
    """Set w = softmax(a), and return the log prior of a: concentration times sum of log w_k."""
    line = mixture.line
    count = line.n_scatter_components
    weights = line.scatter_weights
    weights[0] = 1.0
    odds_sum = 1.0
    log_odds_sum = 0.0
    for k in range(1, count):
        log_odds = mixture.shape[(k - 1) * _entries_per_component(line.m)]
        weights[k] = math.exp(log_odds)
        odds_sum += weights[k]
        log_odds_sum += log_odds
    for k in range(count):
        weights[k] /= odds_sum
    return mixture.concentration * (log_odds_sum - count * math.log(odds_sum))


@inline
def _set_covariances(mixture: Writes[MixtureScatter], mean_chol: Writes[Matrix]) -> float:
    """Set each F_k and T_k, and chol(mean of the T_k). Return the log prior of the F_k.

    log p = sum over k and i of (m + 1 - i) log F_k,ii - K (m + 1) / 2 log |mean of the T_k|
    """
    line = mixture.line
    m = line.m
    count = line.n_scatter_components
    log_prior = 0.0
    for k in range(1, count):
        at = (k - 1) * _entries_per_component(m) + 1 + m
        for i in range(m):
            for j in range(i):
                mixture.factors[k, i, j] = mixture.shape[at + j]
            mixture.factors[k, i, i] = math.exp(mixture.shape[at + i])
            log_prior += (m + 1 - i) * mixture.shape[at + i]
            at += i + 1

    mean_cov = stack_matrix(m, m)
    clear(flat(mean_cov))
    for k in range(count):
        square(mixture.factors[k], line.scatter_extras[k], m)
        for i in range(m):
            for j in range(i + 1):
                mean_cov[i, j] += line.scatter_extras[k, i, j] / count
    cholesky(mean_cov, mean_chol, m)
    for i in range(m):
        log_prior -= count * (m + 1) * math.log(mean_chol[i, i])
    return log_prior


@inline
def _set_means(mixture: Writes[MixtureScatter], mean_chol: Matrix) -> float:
    """Set the mu_k of step 2, and return the log prior of b = asinh(d), which has D entries.

    log p = sum of log(1 + d^2) / 2 - (nu + D) / 2 log(nu + d'd)
    """
    line = mixture.line
    m = line.m
    count = line.n_scatter_components
    means = line.scatter_offsets
    clear(flat(means))
    log_prior = 0.0
    length2 = 0.0
    for j in range(count - 1):
        for r in range(m):
            growth = math.exp(mixture.shape[j * _entries_per_component(m) + 1 + r])
            contrast = 0.5 * (growth - 1.0 / growth)
            log_prior += 0.5 * math.log(1.0 + contrast * contrast)
            length2 += contrast * contrast
            for k in range(count):
                means[k, r] += mixture.contrasts[k, j] * contrast

    for k in range(count):
        _times_lower(mean_chol, means[k], m)
    for r in range(m):
        centre = 0.0
        for k in range(count):
            centre += line.scatter_weights[k] * means[k, r]
        for k in range(count):
            means[k, r] -= centre
    power = 0.5 * (MIXTURE_GAP_DOF + (count - 1) * m)
    return log_prior - power * math.log(MIXTURE_GAP_DOF + length2)


@inline
def _rescale(mixture: Writes[MixtureScatter]) -> None:
    """Take steps 3 and 4, which turn the mu_k and T_k into the offsets and covariances."""
    line = mixture.line
    m = line.m
    whole = stack_matrix(m, m)  # M
    whole_chol = stack_matrix(m, m)
    scatter_chol = stack_matrix(m, m)
    factor = stack_matrix(m, m)  # A F_k
    column = stack_vector(m)

    clear(flat(whole))
    for k in range(line.n_scatter_components):
        mean = line.scatter_offsets[k]
        for i in range(m):
            for j in range(i + 1):
                second_moment = line.scatter_extras[k, i, j] + mean[i] * mean[j]
                whole[i, j] += line.scatter_weights[k] * second_moment
    cholesky(whole, whole_chol, m)
    cholesky(line.scatter, scatter_chol, m)

    for k in range(line.n_scatter_components):
        solve_lower(whole_chol, line.scatter_offsets[k], m)
        _times_lower(scatter_chol, line.scatter_offsets[k], m)
        for j in range(m):
            for i in range(m):
                column[i] = mixture.factors[k, i, j]
            solve_lower(whole_chol, column, m)
            _times_lower(scatter_chol, column, m)
            for i in range(m):
                factor[i, j] = column[i]
        square(factor, line.scatter_extras[k], m)


@kernel
def shape_logp(mixture: Writes[MixtureScatter]) -> float:
    """Set the line's scatter components from Sigma and the shape. Return the shape's log prior."""
    for a in range(len(mixture.shape)):
        if not abs(mixture.shape[a]) < _LARGEST_ENTRY:
            return -math.inf
    mean_chol = stack_matrix(mixture.line.m, mixture.line.m)
    log_prior = _set_weights(mixture)
    log_prior += _set_covariances(mixture, mean_chol)
    log_prior += _set_means(mixture, mean_chol)
    _rescale(mixture)
    return log_prior


@kernel
def read_shape(mixture: MixtureScatter, ellipse: Writes[Ellipse]) -> None:
    """Write the shape into the ellipse's position, if it is sampled."""
    for a in range(mixture.n_coordinates):
        ellipse.position[mixture.first_coordinate + a] = mixture.shape[a]


@kernel
def position_logp(mixture: Writes[MixtureScatter], ellipse: Ellipse) -> float:
    """Set the shape from the position, and return `shape_logp`. The move has already set Sigma."""
    for a in range(mixture.n_coordinates):
        mixture.shape[a] = ellipse.position[mixture.first_coordinate + a]
    return shape_logp(mixture)
