"""The clusters of a Dirichlet process, by Neal's (2000) algorithm 2.

L_i below is point i's likelihood with its true responses integrated out (``PointLikelihoods``).
"""

import math

from ...simd.jit import inline, kernel
from ...simd.lanes import WIDTH, lane, larger, repeat, total, where
from ...simd.linalg import draw_normal, stack_lane_vector, stack_matrix, stack_vector
from ...simd.pointers import Integers, LaneMatrix, LaneVector, Matrices, Matrix, Writes, flat
from ...simd.random import Stream, uniform
from ...simd.records import Record
from ...simd.special import exp
from ..records.allocations import Allocations, cluster_of, members
from ..records.line import Components
from ..records.points import Points, entry, set_entry, triangle_row
from .normal import TopNormal
from .point_likelihoods import PointLikelihoods, add_point, start_from_base


class ProcessPrior(Record):
    base: TopNormal
    concentration: float
    shape: float  # with the rate, the concentration's Gamma prior
    rate: float


class ClusterTable(Record):
    """Working space for ``draw_clusters``. Each cluster has a slot, which may fall empty."""

    blocks: LaneMatrix  # their sizes, which are zero between calls, then their locations
    weights: LaneVector
    renumbered: Integers


class Conditionals(Record):
    """The precision and gradient of each location's log conditional density."""

    precision: Matrices
    gradient: Matrix


@inline
def _choose_cluster(
    rng: Writes[Stream],
    table: Writes[ClusterTable],
    distance: Writes[LaneVector],
    likelihoods: PointLikelihoods,
    concentration: float,
    point: int,
    n_slots: int,
) -> int:
    """Draw a point's cluster. Returns an occupied slot, or -1 for a new cluster."""
    p, weights, n_blocks = len(distance), table.weights, (n_slots + WIDTH - 1) // WIDTH
    log_marginal = entry(likelihoods.blocks, point, triangle_row(2 * p, p, 0))
    highest = repeat(log_marginal)
    for b in range(n_blocks):
        logp = repeat(0.0)
        for j in range(p):
            distance[j] = table.blocks[b, 1 + j] - entry(likelihoods.blocks, point, j)
            curvature = entry(likelihoods.blocks, point, triangle_row(2 * p, j, j))
            gradient = entry(likelihoods.blocks, point, p + j) - 0.5 * curvature * distance[j]
            for k in range(j):
                gradient -= (
                    entry(likelihoods.blocks, point, triangle_row(2 * p, j, k)) * distance[k]
                )
            logp += gradient * distance[j]
        weights[b] = where(table.blocks[b, 0], logp, -math.inf)
        highest = larger(weights[b], highest)
    peak = log_marginal
    for i in range(WIDTH):
        peak = max(peak, lane(highest, i))
    mass = repeat(0.0)
    for b in range(n_blocks):
        weights[b] = table.blocks[b, 0] * exp(weights[b] - peak)
        mass += weights[b]
    target = uniform(rng) * (total(mass) + concentration * math.exp(log_marginal - peak))
    for b in range(n_blocks):
        within = total(weights[b])
        if target <= within:
            for k in range(b * WIDTH, (b + 1) * WIDTH):
                target -= flat(weights)[k]
                if target <= 0.0:
                    return k
            # Rounding kept the target above zero, and the next occupied cluster takes it.
            within = 0.0
        target -= within
    return -1


@kernel
def _open_cluster(
    rng: Writes[Stream],
    table: Writes[ClusterTable],
    likelihoods: PointLikelihoods,
    base: TopNormal,
    point: int,
    n_slots: int,
) -> int:
    """Draw a new cluster's location given its one point, and return the slot that it takes."""
    p, cluster = base.p, n_slots
    location, precision, change = stack_vector(p), stack_matrix(p, p), stack_vector(p)
    for k in range(n_slots):
        if entry(table.blocks, k, 0) == 0.0:
            cluster = k
            break
    for j in range(p):
        location[j] = entry(likelihoods.blocks, point, j)
    start_from_base(precision, change, likelihoods, base, location)
    add_point(precision, change, likelihoods, point, location)
    draw_normal(rng, precision, change, p)
    for j in range(p):
        set_entry(table.blocks, cluster, 1 + j, location[j] + change[j])
    return cluster


@kernel
def draw_clusters(
    rng: Writes[Stream],
    allocations: Writes[Allocations],
    components: Writes[Components],
    table: Writes[ClusterTable],
    likelihoods: PointLikelihoods,
    process: ProcessPrior,
    points: Points,
) -> None:
    """Move each point in turn (Mantz 2016, section 3.2.1), and renumber by first appearance.

    P(cluster k) is proportional to (its other members) L_i(location k)
    P(a new one) is proportional to concentration times the mean of L_i over the base
    """
    n, p, label_of, n_slots = points.n, points.p, flat(allocations.of_point), components.count
    distance = stack_lane_vector(p)
    for k in range(n_slots):
        set_entry(table.blocks, k, 0, members(allocations, k))
        for j in range(p):
            set_entry(table.blocks, k, 1 + j, components.means[k, j])
    for i in range(n):
        old = cluster_of(allocations, i)
        set_entry(table.blocks, old, 0, entry(table.blocks, old, 0) - 1.0)
        new = _choose_cluster(rng, table, distance, likelihoods, process.concentration, i, n_slots)
        if new < 0:
            new = _open_cluster(rng, table, likelihoods, process.base, i, n_slots)
            n_slots = max(n_slots, new + 1)
        set_entry(table.blocks, new, 0, entry(table.blocks, new, 0) + 1.0)
        label_of[i] += (new - old) * allocations.n_kinds
    for k in range(n_slots):
        table.renumbered[k] = -1
    count = 0
    for i in range(n):
        old = cluster_of(allocations, i)
        if table.renumbered[old] < 0:
            table.renumbered[old] = count
            set_entry(table.blocks, old, 0, 0.0)
            for j in range(p):
                components.means[count, j] = entry(table.blocks, old, 1 + j)
            count += 1
        label_of[i] += (table.renumbered[old] - old) * allocations.n_kinds
    components.count = count


@kernel
def draw_locations(
    rng: Writes[Stream],
    components: Writes[Components],
    sums: Writes[Conditionals],
    allocations: Allocations,
    likelihoods: PointLikelihoods,
    base: TopNormal,
) -> None:
    """Draw each from the base times its members' L_i, a normal (Mantz 2016, section 3.2.1)."""
    p, means = base.p, components.means
    for k in range(components.count):
        start_from_base(sums.precision[k], sums.gradient[k], likelihoods, base, means[k])
    for i in range(allocations.n):
        k = cluster_of(allocations, i)
        add_point(sums.precision[k], sums.gradient[k], likelihoods, i, means[k])
    for k in range(components.count):
        draw_normal(rng, sums.precision[k], sums.gradient[k], p)
        for j in range(p):
            means[k, j] += sums.gradient[k, j]
