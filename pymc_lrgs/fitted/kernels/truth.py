"""Draw each point's true values about a line, at each posterior draw.

These are the steps of ``likelihood/marginal/truth.py``, on the sampler's blocks of eight points.

1. Draw one term of the point's likelihood: a row and a label, as ``weights`` defines them.
2. If the point has a limit, draw the measurement behind it.
3. Draw the term's normal variables z given its residuals r, by Matheron's rule. If (z*, r*) is a
   draw from their prior, then a draw of z given r is z* + Cov(z, r) Cov(r)^-1 (r - r*).

The sampler makes step 3 from the conditional covariance of z. That is quicker, but it is a
difference, which loses the spread of a true value whose error is under 1e-7 of the scatter.

In step 3, z = (u, eps). As in ``mcmc/density/gaussian.py``, with xi the true covariates, e the
errors, x0 the reference value, and eps the scatter about its mean,

    r_x = (xi - origin) + e_x,        r_y = eps + e_y - B u,
    u = x0 - xi, which is e_x for a precise covariate, and origin - xi for any other.

A `Joint` holds the quantities (r_x, r_y, u, eps) in that order. Its ``residual`` is each one's
value less its mean, and so is minus the mean for u and eps, which are not observed.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.fitted.kernels.batch import Batch, kernel_batches, lay_out, load_draw
from pymc_lrgs.fitted.kernels.weights import (
    Weights,
    count_points,
    has_one_row_per_point,
    new_weights,
    row_log_weight,
    set_block_densities,
    sum_rows,
)
from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, sqrt, where
from pymc_lrgs.jit.linalg import stack_lane_matrix, stack_lane_vector
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, LaneVector, Matrices, Vector, Writes, flat
from pymc_lrgs.jit.random import Stream, normal_lanes, stream, uniform
from pymc_lrgs.jit.records import Record
from pymc_lrgs.jit.special import log
from pymc_lrgs.likelihood.gaussian import SINGULAR
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.mcmc.density.gaussian import (
    Joint,
    effect,
    eliminate,
    fill,
    scatter_factor,
    slope_of,
    stack_joint,
)
from pymc_lrgs.mcmc.density.labels import pick, set_log_priors, weigh_candidates
from pymc_lrgs.mcmc.density.limits import draw_behind_limits
from pymc_lrgs.mcmc.records.allocations import sort_by_label
from pymc_lrgs.mcmc.records.line import component_of, scatter_component_of
from pymc_lrgs.mcmc.records.points import FIRST_LIMIT, MISSING, Points, triangle_field
from pymc_lrgs.mcmc.records.state import State, count_labels
from pymc_lrgs.parameters import Values


class DrawnPoints(NamedTuple):
    """The true values of n points, and the components that each came from."""

    values: np.ndarray  # (draw, n, d), in the units of the fit
    component: np.ndarray  # (draw, n)
    scatter_component: np.ndarray  # (draw, n)


class Truths(Record):
    """Where the draws of a batch go, and what is needed to put them there."""

    values: Matrices  # (draw, n, d), in the units of the fit
    component: Integers  # (draw * n,)
    scatter_component: Integers  # (draw * n,)
    center: Vector  # (d,): with ``scale``, it turns standard units into those of the fit
    scale: Vector
    point: Integers  # (row,): the point that it belongs to
    order: Integers  # (n,): the points, with those that have limits last


@inline
def _draw_terms(
    rng: Writes[Stream], weights: Writes[Weights], batch: Writes[Batch], order: Integers, draw: int
) -> None:
    """Step 1: draw a label for every row, and then list one row of each point for sorting."""
    candidates = weights.candidates
    set_log_priors(candidates, batch.state)
    for b in range(batch.points.n_blocks):
        set_block_densities(weights, batch, draw, b)
        probability_sum, peak = weigh_candidates(candidates)
        batch.allocations.of_point[b] = pick(rng, candidates, probability_sum)
        if not has_one_row_per_point(batch):
            weights.by_row[b] = row_log_weight(batch, draw, b) + peak + log(probability_sum)
    if has_one_row_per_point(batch):
        return

    sum_rows(weights, batch)
    for rank in range(count_points(batch)):
        i = order[rank]
        level = uniform(rng) * flat(weights.row_sum)[i]
        # Invert the distribution function, by counting the cumulative sums below the level.
        chosen = batch.first_row[i]
        cumulative = 0.0
        for row in range(batch.first_row[i], batch.first_row[i + 1] - 1):
            cumulative += flat(weights.by_row)[row]
            chosen += int(cumulative < level)
        batch.allocations.order[rank] = chosen


@inline
def _draw_normal(
    rng: Writes[Stream], drawn: Writes[LaneVector], cov: Writes[LaneMatrix], size: int
) -> None:
    """Draw L z, where L L' = ``cov`` and z ~ N(0, I). L overwrites the lower triangle of ``cov``.

    L has a column of zeros for a variable that the earlier ones fix, so ``cov`` may be singular.
    """
    for j in range(size):
        drawn[j] = 0.0
    for j in range(size):
        negligible = SINGULAR * cov[j, j]
        for i in range(j, size):
            for k in range(j):
                cov[i, j] -= cov[i, k] * cov[j, k]
        inverse = where(cov[j, j] > negligible, 1.0 / sqrt(cov[j, j]), 0.0)
        z = normal_lanes(rng)
        for i in range(j, size):
            cov[i, j] *= inverse
            drawn[i] += cov[i, j] * z


@inline
def _append_scatter(joint: Writes[Joint], state: State, block: LaneVector) -> None:
    """After ``fill``, give eps its covariances. Cov(eps) and Cov(eps, r_y) are the scatter's."""
    points = state.points
    p = points.p
    d = points.d
    for r in range(points.m):
        for j in range(p):
            joint.cov[d + p + r, j] = 0.0
            joint.cov[d + p + r, d + j] = 0.0
        for t in range(r + 1):
            factor = scatter_factor(points, block, r) * scatter_factor(points, block, t)
            covariance = joint.scatter_multiplier[0] * factor * state.line.scatter[r, t]
            covariance += joint.scatter_extra[r, t]
            joint.cov[d + p + r, d + p + t] = covariance
            joint.cov[d + p + r, p + t] = covariance
            joint.cov[d + p + t, p + r] = covariance


@inline
def _subtract_prior_draw(
    rng: Writes[Stream], joint: Writes[Joint], state: State, block: LaneVector, k: int
) -> None:
    """Draw (z*, r*) in component k. Replace r by r - r*, and make z* the mean of z."""
    points = state.points
    p = points.p
    d = points.d
    cov = stack_lane_matrix(d, d)
    errors = stack_lane_vector(d)
    from_origin = stack_lane_vector(d)  # xi - origin
    eps = stack_lane_vector(d)
    u = stack_lane_vector(d)

    for i in range(d):
        for j in range(i + 1):
            cov[i, j] = block[triangle_field(d, i, j)]
    _draw_normal(rng, errors, cov, d)
    for i in range(p):
        for j in range(i + 1):
            cov[i, j] = state.components.covs[k, i, j] * joint.width[i] * joint.width[j]
    _draw_normal(rng, from_origin, cov, p)
    for r in range(points.m):
        for t in range(r + 1):
            cov[r, t] = joint.cov[d + p + r, d + p + t]
    _draw_normal(rng, eps, cov, points.m)

    for j in range(p):
        u[j] = where(joint.is_precise[j], errors[j], -from_origin[j])
        joint.residual[j] -= from_origin[j] + errors[j]
        joint.residual[d + j] = -u[j]
    for r in range(points.m):
        joint.residual[p + r] -= eps[r] + errors[p + r]
        for j in range(p):
            joint.residual[p + r] += slope_of(points, state.line, block, r, j) * u[j]
        joint.residual[d + p + r] = -eps[r]


@inline
def _condition_on_residuals(joint: Writes[Joint], points: Points, block: LaneVector) -> None:
    """Add Cov(z, r) Cov(r)^-1 (r - r*) to the mean of z, one measurement at a time.

    It skips a missing value, and one that the earlier measurements fix to within rounding error.
    """
    d = points.d
    negligible = stack_lane_vector(d)
    for j in range(d):
        negligible[j] = SINGULAR * joint.cov[j, j]
    for j in range(points.first_scored, d):
        variance = joint.cov[j, j]
        inverse = where(variance > negligible[j], 1.0 / variance, 0.0)
        if points.incomplete:
            inverse = where(block[points.status_field + j] == MISSING, 0.0, inverse)
        eliminate(joint, j, 2 * d, inverse, joint.residual[j])


@inline
def _draw_block(
    rng: Writes[Stream],
    truth: Writes[LaneVector],
    block: Writes[LaneVector],
    state: State,
    label: int,
) -> None:
    """Steps 2 and 3: draw the d true values of a block of points that have this label."""
    points = state.points
    line = state.line
    p = points.p
    d = points.d
    joint = stack_joint(d)
    if points.has_limits:
        fill(joint, state, block, label)
        draw_behind_limits(rng, joint, block, points, FIRST_LIMIT, points.first_limited, d)

    fill(joint, state, block, label)
    _append_scatter(joint, state, block)
    _subtract_prior_draw(rng, joint, state, block, component_of(line, label))
    _condition_on_residuals(joint, points, block)

    # xi = x0 - u, and the true responses are a + B xi + the scatter's mean + eps.
    for j in range(p):
        truth[j] = joint.reference_x[j] + joint.residual[d + j]
    for r in range(points.m):
        response = line.coefficients[r, 0] + effect(block, points.height_field, r)
        for j in range(p):
            response += slope_of(points, line, block, r, j) * truth[j]
        truth[p + r] = response + joint.scatter_offset[r] - joint.residual[d + p + r]


@kernel
def draw_truths(
    rng: Writes[Stream], truths: Writes[Truths], weights: Writes[Weights], batch: Writes[Batch]
) -> None:
    """Fill in the true values and components of every draw in the batch."""
    state = batch.state
    allocations = batch.allocations
    d = state.points.d
    n = count_points(batch)
    truth = stack_lane_vector(d)
    for draw in range(batch.n_draws):
        load_draw(batch, draw)
        _draw_terms(rng, weights, batch, truths.order, draw)
        sort_by_label(allocations, state.points, state.components)
        for label in range(count_labels(state)):
            component = component_of(state.line, label)
            scatter_component = scatter_component_of(state.line, label)
            for b in range(allocations.start[label], allocations.start[label + 1]):
                block = allocations.blocks[b]
                _draw_block(rng, truth, block, state, label)
                for j in range(d):
                    truth[j] = truths.center[j] + truths.scale[j] * truth[j]
                # The results are kept in the table's order, so each lane is written separately.
                for lane in range(WIDTH):
                    row = int(flat(block)[state.points.index_field * WIDTH + lane])
                    if row >= 0:
                        i = truths.point[row]
                        truths.component[draw * n + i] = component
                        truths.scatter_component[draw * n + i] = scatter_component
                        for j in range(d):
                            truths.values[draw, i, j] = flat(truth)[j * WIDTH + lane]


def draw_compiled(
    rng: np.random.Generator, marginal: Marginal, parameters: Values, drawn: DrawnPoints
) -> bool:
    """Fill in ``drawn``. Give False, and stop, if any density is beyond the kernels' range."""
    generators = stream(rng)
    for draws, values in kernel_batches(marginal, parameters):
        batch = lay_out(marginal, values)
        shape = drawn.component[draws].shape
        truths = Truths(
            values=drawn.values[draws],
            component=np.empty(shape, np.int64).ravel(),
            scatter_component=np.empty(shape, np.int64).ravel(),
            center=np.ascontiguousarray(marginal.scaling.center, float),
            scale=np.ascontiguousarray(marginal.scaling.scale, float),
            point=marginal.rows.point.astype(np.int64),
            order=batch.allocations.order.copy(),
        )
        weights = new_weights(batch)
        draw_truths.bind(generators, truths, weights, batch)()
        if weights.n_out_of_range:
            return False
        drawn.component[draws] = truths.component.reshape(shape)
        drawn.scatter_component[draws] = truths.scatter_component.reshape(shape)
    return True
