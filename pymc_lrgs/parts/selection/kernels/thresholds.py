"""Each point's chance of being selected, given its limit and its measured ``given`` covariates z.

    P(selected | z) = sum_l w_l N_l(z) Phi(sigmas_l(z)) / sum_l w_l N_l(z)

With label l, the response less the limit is normal given z, and ``sigmas`` is its mean over its
standard deviation. If z is every covariate and is exact, that is the same in each component, and
the population drops out.

A threshold here stands for all points with the same limit, z and errors. Its fields are the limit,
the count of those points, a weight, the q values of z, q flags for those that were measured, and
the lower triangle of the error covariance of z and the selected variable, with the cut's squared
width added to the last. Errors that are not normal have a block for each of their terms.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, repeat, smaller, sqrt, total, where
from pymc_lrgs.jit.linalg import stack_vector
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, LaneVector, Vector, Writes, lane_array
from pymc_lrgs.jit.records import Fixed, Reads, Record
from pymc_lrgs.jit.special import exp, log, log_add, log_normal_cdf, normal_cdf
from pymc_lrgs.likelihood.algebra import padded
from pymc_lrgs.mcmc.density.gaussian import Joint, eliminate, stack_joint
from pymc_lrgs.mcmc.records.line import (
    Components,
    Line,
    label_weight,
    scatter_mean,
    scatter_variance,
)
from pymc_lrgs.mcmc.records.points import triangle_row
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.selection.density import censored_rows
from pymc_lrgs.parts.selection.kernels.condense import condense

LIMIT, COUNT, WEIGHT, VALUES = range(4)


class Thresholds(Record):
    line: Reads[Line]
    components: Reads[Components]
    blocks: LaneMatrix
    variable: int  # the one that is cut
    has_terms: Fixed  # the errors are mixtures, of n_error_terms normals
    n_error_terms: int
    side: float  # 1 if values above the limit are kept, else -1
    q: Fixed
    given: Integers
    by_component: Fixed  # the chance depends on the population
    # Kept from call to call, so that a move of one component recomputes only its own.
    sigmas: LaneMatrix  # by label and block
    chance: LaneMatrix
    deviance: LaneMatrix  # -2 log N(z), by component and block


@inline
def _n_terms(cut: Thresholds) -> int:
    return cut.n_error_terms if cut.has_terms else 1


@inline
def _at_exact_covariates(
    cut: Thresholds, coefs: Vector, threshold: LaneVector
) -> tuple[Lanes, Lanes]:
    """Return the response's mean given z, and its variance apart from the scatter."""
    mean, p = repeat(coefs[0]), cut.line.p
    for j in range(p):
        mean += coefs[1 + j] * (threshold[VALUES + j] + cut.line.offset[j])
    return mean, threshold[triangle_row(VALUES + 2 * p, p, p)]


@inline
def _in_component(
    joint: Writes[Joint], cut: Thresholds, coefs: Vector, threshold: LaneVector, k: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the response's mean and variance given z in component k, and z's deviance."""
    system, residual, line, components = joint.cov, joint.residual, cut.line, cut.components
    p, q, cov = line.p, cut.q, components.covs[k]
    errors, level, variance = VALUES + 2 * q, coefs[0], 0.0
    for i in range(p):
        level += coefs[1 + i] * (components.means[k, i] + line.offset[i])
        for j in range(p):
            variance += coefs[1 + i] * cov[i, j] * coefs[1 + j]
    residual[q], system[q, q] = -level, variance + threshold[triangle_row(errors, q, q)]
    for a in range(q):
        i, with_response = cut.given[a], 0.0
        for j in range(p):
            with_response += coefs[1 + j] * cov[i, j]
        residual[a] = threshold[VALUES + a] - components.means[k, i]
        system[q, a] = with_response + threshold[triangle_row(errors, q, a)]
        for b in range(a + 1):
            system[a, b] = cov[i, cut.given[b]] + threshold[triangle_row(errors, a, b)]
    deviance, determinant = repeat(0.0), repeat(1.0)
    for a in range(q):
        seen = threshold[VALUES + q + a]
        pivot = where(seen, system[a, a], 1.0)
        inverse = seen / pivot
        deviance += residual[a] * inverse * residual[a]
        determinant *= pivot
        eliminate(joint, a, q + 1, inverse, residual[a])
    if q > 0 and components.count > 1:
        deviance += log(determinant)
    return -residual[q], system[q, q], deviance


@inline
def _chance(cut: Thresholds, b: int, n_components: int) -> Lanes:
    """Average the kept chances of block b over labels and error terms."""
    line, weighted = cut.line, cut.q > 0 and n_components > 1
    best, chance, weights = repeat(math.inf), repeat(0.0), repeat(0.0)
    for k in range(n_components if weighted else 0):
        best = smaller(cut.deviance[k, b], best)
    for k in range(n_components):
        density = exp(0.5 * (best - cut.deviance[k, b])) if weighted else repeat(1.0)
        for label in range(k * line.n_scatter_components, (k + 1) * line.n_scatter_components):
            weight = label_weight(line, cut.components, label) * density
            weights += weight
            for c in range(b, b + _n_terms(cut)):
                chance += weight * cut.blocks[c, WEIGHT] * cut.chance[label, c]
    return chance / weights if weighted or not cut.by_component else chance


@kernel
def update_chances(cut: Writes[Thresholds], first: int, last: int) -> None:
    """Recompute ``sigmas`` and ``chance`` of the labels in range(first, last)."""
    line, joint = cut.line, stack_joint(cut.q + 1)
    n_components, n_scatter_components = (
        cut.components.count if cut.by_component else 1,
        line.n_scatter_components,
    )
    coefs, r = stack_vector(1 + line.p), cut.variable - line.p
    # A covariate is like a response that equals it, with no scatter.
    for j in range(1 + line.p):
        coefs[j] = line.coefficients[r, j] if r >= 0 else 1.0 * (j == 1 + cut.variable)
    if r < 0:
        coefs[0] = -line.offset[cut.variable]
    for k in range(first // n_scatter_components, min(last // n_scatter_components, n_components)):
        for label in range(k * n_scatter_components, (k + 1) * n_scatter_components):
            scatter = scatter_variance(line, label, r) if r >= 0 else 0.0
            shift = scatter_mean(line, label, r) if r >= 0 else 0.0
            # Two short loops let the processor overlap the blocks' long chains of arithmetic.
            for b in range(len(cut.blocks)):
                threshold = cut.blocks[b]
                if cut.by_component:
                    mean, variance, cut.deviance[k, b] = _in_component(
                        joint, cut, coefs, threshold, k
                    )
                else:
                    mean, variance = _at_exact_covariates(cut, coefs, threshold)
                margin = cut.side * (mean + shift - threshold[LIMIT])
                cut.sigmas[label, b] = margin / sqrt(variance + scatter)
            for b in range(len(cut.blocks)):
                cut.chance[label, b] = normal_cdf(cut.sigmas[label, b])


@kernel
def _log_tiny_chance(cut: Thresholds, b: int, n_components: int) -> Lanes:
    """Do as ``_chance`` in logarithms, for a limit so far off that its chance underflows."""
    line, chance, weights = cut.line, repeat(-math.inf), repeat(-math.inf)
    for label in range(n_components * line.n_scatter_components):
        weight = repeat(math.log(label_weight(line, cut.components, label)))
        if cut.q > 0 and n_components > 1:
            weight -= 0.5 * cut.deviance[label // line.n_scatter_components, b]
        for c in range(b, b + _n_terms(cut)):
            share = weight + log(cut.blocks[c, WEIGHT])
            chance = log_add(chance, share + log_normal_cdf(cut.sigmas[label, c]))
        weights = log_add(weights, weight)
    return chance - weights


@kernel
def log_selection(cut: Writes[Thresholds], first: int, last: int) -> float:
    """Recompute the labels in range(first, last), and return the sample's log chance."""
    update_chances(cut, first, last)
    n_components, result = cut.components.count if cut.by_component else 1, repeat(0.0)
    for b in range(0, len(cut.blocks), _n_terms(cut)):
        chance = _chance(cut, b, n_components)
        if total(chance > 1e-200) == WIDTH:
            result += cut.blocks[b, COUNT] * log(chance)
        else:
            result += cut.blocks[b, COUNT] * _log_tiny_chance(cut, b, n_components)
    return total(result)


def lay_out_thresholds(state: ChainState, by_component: bool) -> Thresholds:
    """Give each distinct threshold a lane, and each term of its error mixture a block."""
    spec, scaling = state.problem.spec, state.problem.scaling
    cut = spec.selection
    assert cut is not None
    mixture, given, both = censored_rows(spec), list(cut.given), [*cut.given, cut.variable]
    rows, (index, real) = mixture.table, padded(mixture.first)
    errors = rows.cov[:, both][:, :, both] / np.outer(scaling.scale[both], scaling.scale[both])
    z = np.nan_to_num((rows.values - scaling.center) / scaling.scale)[:, both]
    columns = [z[:, -1], np.exp(mixture.log_weight), z[:, :-1], rows.detected[:, given]]
    table = np.column_stack([*columns, errors[:, *np.tril_indices(len(both))]])[index]
    table[~real, 1] = 1e-300  # padding terms weigh nothing
    distinct, counts = np.unique(table.swapaxes(0, 1), axis=0, return_counts=True)
    if not given and len(index) == 1:
        few, counts = condense(distinct[:, 0, ::2], counts)  # the limit and the variance
        distinct = np.insert(few, 1, 1.0, axis=1)[:, None]
    # Padding repeats a real threshold, with a count of zero.
    spare = -len(counts) % WIDTH
    distinct = np.pad(distinct, ((0, spare), (0, 0), (0, 0)), mode="edge")
    distinct = np.insert(distinct, COUNT, 0.0, axis=2)
    distinct[: len(counts), :, COUNT] = counts[:, None]
    n_blocks = len(distinct) // WIDTH * len(index)
    blocks = lane_array(n_blocks, distinct.shape[2])
    laid = distinct.reshape(-1, WIDTH, *distinct.shape[1:]).transpose(0, 2, 3, 1)
    blocks[...] = laid.reshape(blocks.shape)
    return Thresholds(
        line=state.line,
        components=state.components,
        blocks=blocks,
        variable=cut.variable,
        has_terms=len(index) > 1,
        n_error_terms=len(index),
        side=cut.side,
        q=len(given),
        given=np.array(given, np.int64),
        by_component=by_component,
        sigmas=lane_array(state.components.count * state.line.n_scatter_components, n_blocks),
        chance=lane_array(state.components.count * state.line.n_scatter_components, n_blocks),
        deviance=lane_array(state.components.count, n_blocks),
    )
