"""Draw one row of each point's error likelihood, after which its errors are normal.

Errors that are not normal have a likelihood that is a sum over rows r. Each row has a weight w_r,
d values v_r and an error covariance M_r:

    p(data | true values t) = sum over r of w_r N(v_r | t, M_r).

The row is an auxiliary variable, as in any mixture. With the true values integrated out and the
labels l summed over, its full conditional is

    P(row r | data, parameters) is proportional to w_r sum over l of P(l) p(v_r | l, M_r),

where p(v | l, M) is the density of a point with label l that is measured as v with normal errors M.
In the code, ``origin`` is the mean of that label's true covariates. Since it sums over the labels,
this draw comes before theirs. Under the exact Dirichlet process, a point keeps its component, and
the sum is over the scatter components alone. The code then takes P(l) from component 0, whose
weight is a factor common to all rows, and cancels. It takes the covariance from there too, since
that is zero in every cluster.

Any factor of the posterior that holds no point's row, such as a normalising constant, also cancels.
If the errors have parameters, such as a fitted ``error_scale``, ``rescaled_points`` writes their
present values into the rows' M_r.

With many rows to a point this would be most of a sweep's work. So the points are split into
batches, and each sweep draws the next batch. The order ignores the state, so this is still a
systematic-scan Gibbs sampler. But a move from outside, such as that of NUTS, sums over the rows,
so the next sweep must draw them all.

A *field* of a block is one stored quantity, with a number for each of its points.
A row's density p is held as exp(-deviance / 2) / sqrt(determinant). So the *deviance* is the
quadratic part of -2 log p, with any limit's term, and without the determinant.

A point's fields are, in order: its d values; their errors' covariance; its index; any flags for
limits and missing values; any d limits; and its random effects, from ``effect_field`` on. In the
kernels, a counts the points that have several rows, and i is such a point's index among all points.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, repeat, smaller
from pymc_lrgs.jit.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Matrix,
    Writes,
    flat,
    lane_array,
)
from pymc_lrgs.jit.random import Stream, uniform
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.jit.special import exp
from pymc_lrgs.mcmc.density.gaussian import (
    density,
    deviance_of,
    fill_about_origin,
    set_scatter,
    stack_joint,
)
from pymc_lrgs.mcmc.density.labels import log_mixture_density, set_log_priors, stack_candidates
from pymc_lrgs.mcmc.records.allocations import cluster_of
from pymc_lrgs.mcmc.records.line import component_of, scatter_component_of
from pymc_lrgs.mcmc.records.points import Points, entry, lay_out_points, set_entry
from pymc_lrgs.mcmc.records.state import State
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, Updates

# These trade a sweep's time against mixing. Any values leave the posterior the same.
_ROWS_WEIGHED_PER_POINT = 8  # about how many a sweep weighs, for each point of the table
_MOST_BATCHES = 3  # so that no point keeps its row for longer than this many sweeps
# For a rough estimate of the time that a row takes.
_NANOSECONDS_PER_ENTRY = 6  # of its covariance, in one component
_MOST_COMPONENTS_COSTED = 4


class RowChoice(Record):
    """The rows of the points that have several, one to a lane, in standard units."""

    blocks: LaneMatrix  # (block of rows, field): laid out like the points
    # (row, d): v_r. Only differences within a point are used, so no centre is subtracted.
    centres: Matrix
    log_weight: LaneVector  # (block of rows,): log w_r
    point_index: Integers  # (point with several rows,): its index among all points
    first_row: Integers  # (such points + 1,): where its rows begin, and then where the last ends
    chosen_row: Integers  # (such points,)
    has_clusters: int  # whether each point keeps its component, as in the Dirichlet process
    cluster_means: LaneMatrix  # (block of rows, p): if so, the mean of that component
    # (block of rows,): `weigh_rows` writes log P(row) here, and `draw_rows` overwrites it.
    probability: LaneVector
    n_batches: int
    batch: int  # the one that is drawn next, which is 0 at first
    all_are_due: int  # whether the next batch is to hold every point


@inline
def _points_in_batch(rows: RowChoice) -> tuple[int, int]:
    """Return the range of the present batch, among the points that have several rows."""
    count = len(rows.point_index)
    if rows.all_are_due:
        return 0, count
    start = rows.batch * count // rows.n_batches
    stop = (rows.batch + 1) * count // rows.n_batches
    return start, stop


@inline
def _blocks_in_batch(rows: RowChoice) -> tuple[int, int]:
    """Return the range of the blocks that hold any row of the present batch."""
    start, stop = _points_in_batch(rows)
    start_block = rows.first_row[start] // WIDTH
    stop_block = (rows.first_row[stop] + WIDTH - 1) // WIDTH
    return start_block, stop_block


@inline
def _follow_points(rows: Writes[RowChoice], state: State) -> None:
    """Give a point's rows whatever shifts and random effects other updates have given the point.

    value of row r = the point's present value + (v_r - v_chosen),  and likewise for a limit
    """
    points = state.points
    start, stop = _points_in_batch(rows)
    for a in range(start, stop):
        i = rows.point_index[a]
        chosen_centre = rows.centres[rows.chosen_row[a]]
        for r in range(rows.first_row[a], rows.first_row[a + 1]):
            for j in range(points.d):
                difference = rows.centres[r, j] - chosen_centre[j]
                set_entry(rows.blocks, r, j, entry(points.blocks, i, j) + difference)
                if points.has_limits:
                    field = points.limit_field + j
                    set_entry(rows.blocks, r, field, entry(points.blocks, i, field) + difference)
            for field in range(points.effect_field, points.n_fields):
                set_entry(rows.blocks, r, field, entry(points.blocks, i, field))
            if rows.has_clusters:
                k = cluster_of(state.allocations, i)
                for j in range(points.p):
                    set_entry(rows.cluster_means, r, j, state.components.means[k, j])


@kernel
def weigh_rows(rows: Writes[RowChoice], state: State) -> None:
    """Set ``probability`` to log w_r + log sum over l of P(l) p(v_r | l, M_r), in this batch."""
    points = state.points
    line = state.line
    components = state.components
    n_components = 1 if rows.has_clusters else components.count
    n_labels = line.n_scatter_components * n_components
    joint = stack_joint(points.d)
    labels = stack_candidates(n_labels)
    set_log_priors(labels, state)
    _follow_points(rows, state)
    start_block, stop_block = _blocks_in_batch(rows)
    for b in range(start_block, stop_block):
        block = rows.blocks[b]
        for label in range(n_labels):
            if points.bivariate and not rows.has_clusters:  # which has a quicker formula
                labels.deviance[label], labels.determinant[label] = density(
                    joint, state, block, label
                )
                continue
            k = component_of(line, label)
            set_scatter(joint, line, scatter_component_of(line, label))
            for j in range(points.p):
                if rows.has_clusters:
                    joint.origin[j] = rows.cluster_means[b, j]
                else:
                    joint.origin[j] = repeat(components.means[k, j])
            fill_about_origin(joint, points, line, block, components.covs[k])
            labels.deviance[label], labels.determinant[label] = deviance_of(joint, points, block)
        rows.probability[b] = rows.log_weight[b] + log_mixture_density(labels)


@inline
def _exponentiate(rows: Writes[RowChoice]) -> None:
    """Replace each log P(row) in the batch by P(row) / (the highest P among its point's rows)."""
    by_row = flat(rows.probability)
    start, stop = _points_in_batch(rows)
    for a in range(start, stop):
        highest = -math.inf
        for r in range(rows.first_row[a], rows.first_row[a + 1]):
            highest = max(highest, by_row[r])
        for r in range(rows.first_row[a], rows.first_row[a + 1]):
            by_row[r] -= highest
    start_block, stop_block = _blocks_in_batch(rows)
    for b in range(start_block, stop_block):
        # The end blocks may hold other batches' rows too, which must not overflow.
        rows.probability[b] = exp(smaller(rows.probability[b], 0.0))


@inline
def _draw_row(rng: Writes[Stream], rows: Writes[RowChoice], a: int) -> int:
    """Draw one of point a's rows, by inverting their cumulative probability."""
    by_row = flat(rows.probability)
    first = rows.first_row[a]
    stop = rows.first_row[a + 1]
    cumulative = 0.0
    for r in range(first, stop):
        cumulative += by_row[r]
        by_row[r] = cumulative
    level = uniform(rng) * cumulative
    chosen = first
    for r in range(first, stop - 1):
        if by_row[r] < level:
            chosen += 1
    return chosen


@kernel
def draw_rows(rng: Writes[Stream], rows: Writes[RowChoice], points: Writes[Points]) -> None:
    """Draw a row for each point of the batch, and give the point its values, errors and limits."""
    _exponentiate(rows)
    start, stop = _points_in_batch(rows)
    for a in range(start, stop):
        chosen = _draw_row(rng, rows, a)
        rows.chosen_row[a] = chosen
        i = rows.point_index[a]
        for field in range(points.effect_field):
            # Between those two lie the point's index and its flags for limits, which it keeps.
            is_index_or_status = points.index_field <= field < points.limit_field
            if not is_index_or_status:
                set_entry(points.blocks, i, field, entry(rows.blocks, chosen, field))
    rows.batch = (rows.batch + 1) % rows.n_batches
    rows.all_are_due = 0


def _count_batches(n_rows: int, n_points: int) -> int:
    """Give n_rows / (n_points _ROWS_WEIGHED_PER_POINT), rounded, from 1 to _MOST_BATCHES."""
    wanted = n_rows / n_points / _ROWS_WEIGHED_PER_POINT
    nearest = np.ceil(wanted - 0.5)  # a half is rounded down
    return int(np.clip(nearest, 1, _MOST_BATCHES))


class RowChoiceUpdates(Updates):
    """Draws the rows of the points that have several. Every point begins with its first row."""

    order = Order.MEASUREMENTS

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        problem = state.problem
        all_rows = problem.likelihood.rows
        rows_per_point = np.diff(all_rows.first)
        has_several = rows_per_point > 1
        # The indices, among all rows, of those that the record holds.
        self.rows = np.flatnonzero(has_several[all_rows.point])
        table = all_rows.table.of_points(self.rows)
        layout = lay_out_points(
            table, problem.scaling, problem.flat, problem.spec.table, state.effect_fields
        )
        first_row = np.r_[0, rows_per_point[has_several].cumsum()]
        log_weight = lane_array(layout.n_blocks)
        log_weight.flat[: len(self.rows)] = all_rows.log_weight[self.rows]
        self.record = RowChoice(
            blocks=layout.blocks,
            centres=np.ascontiguousarray(np.nan_to_num(table.values / problem.scaling.scale)),
            log_weight=log_weight,
            point_index=np.flatnonzero(has_several),
            first_row=first_row,
            chosen_row=first_row[:-1].copy(),
            has_clusters=problem.has_clusters,
            cluster_means=lane_array(layout.n_blocks, table.p),
            probability=lane_array(layout.n_blocks),
            n_batches=_count_batches(len(self.rows), all_rows.n_points),
        )

    def all_loaded(self) -> None:
        """Have every row drawn next, since the present ones suit the old parameters."""
        self.record.all_are_due = 1

    def cost(self) -> float:
        """Estimate the nanoseconds that one batch adds to a sweep."""
        n_components = min(self.state.problem.most_components, _MOST_COMPONENTS_COSTED)
        per_row = self.state.points.d**2 * _NANOSECONDS_PER_ENTRY * n_components
        return len(self.rows) * per_row / self.record.n_batches

    def labels(self) -> list[Action]:
        """Give the draw of one batch's rows, which the sweep makes before that of the labels."""
        state = self.state
        return [
            weigh_rows.bind(self.record, state.record),
            draw_rows.bind(state.rng, self.record, state.points),
        ]
