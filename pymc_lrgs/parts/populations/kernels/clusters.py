"""The clusters of a Dirichlet process, by Neal's (2000) algorithm 2.

L_i below is point i's likelihood with its true responses integrated out (``PointLikelihoods``).
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, lane, larger, repeat, total, where
from pymc_lrgs.jit.linalg import draw_normal, stack_lane_vector
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, LaneVector, Matrices, Matrix, Writes, flat
from pymc_lrgs.jit.random import Stream, uniform
from pymc_lrgs.jit.records import Fixed, Reads, Record
from pymc_lrgs.jit.special import exp
from pymc_lrgs.mcmc.records.allocations import Allocations, cluster_of, members
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.records.points import entry, set_entry, triangle_row
from pymc_lrgs.parts.populations.kernels.normal import ParentNormal
from pymc_lrgs.parts.populations.kernels.point_likelihoods import PointLikelihoods


class ProcessPrior(Record):
    base: ParentNormal
    concentration: float
    shape: float  # with the rate, the concentration's Gamma prior
    rate: float


class Clusters(Record):
    """The clusters, and space in which to draw them. Each has a slot, which may fall empty."""

    p: Fixed
    components: Components
    prior: Reads[ProcessPrior]
    likelihoods: Reads[PointLikelihoods]
    blocks: LaneMatrix  # the slots' sizes, which are zero between calls, then their locations
    weights: LaneVector
    renumbered: Integers
    # The precision and gradient of each location's log conditional density, at that location.
    precision: Matrices
    gradient: Matrix


@inline
def _start_from_base(clusters: Writes[Clusters], k: int) -> None:
    """Set cluster k's precision and gradient to those of the base's log density."""
    precision, location = clusters.likelihoods.base_precision, clusters.components.means[k]
    for i in range(clusters.p):
        clusters.gradient[k, i] = 0.0
        for j in range(clusters.p):
            clusters.precision[k, i, j] = precision[i, j]
            clusters.gradient[k, i] += precision[i, j] * (clusters.prior.base.mean[j] - location[j])


@inline
def _add_point(clusters: Writes[Clusters], k: int, point: int) -> None:
    """Add to them those of one point's log likelihood."""
    p, rows, location = clusters.p, clusters.likelihoods.blocks, clusters.components.means[k]
    for i in range(p):
        clusters.gradient[k, i] += entry(rows, point, p + i)
        for j in range(p):
            information = entry(rows, point, triangle_row(2 * p, i, j))
            clusters.precision[k, i, j] += information
            clusters.gradient[k, i] += information * (entry(rows, point, j) - location[j])


@inline
def _choose_cluster(
    rng: Writes[Stream], clusters: Writes[Clusters], point: int, n_slots: int
) -> int:
    """Draw a point's cluster. Returns an occupied slot, or -1 for a new cluster."""
    p, rows, distance = clusters.p, clusters.likelihoods.blocks, stack_lane_vector(clusters.p)
    weights, n_blocks = clusters.weights, (n_slots + WIDTH - 1) // WIDTH
    log_marginal = entry(rows, point, triangle_row(2 * p, p, 0))
    highest = repeat(log_marginal)
    for b in range(n_blocks):
        logp = repeat(0.0)
        for j in range(p):
            distance[j] = clusters.blocks[b, 1 + j] - entry(rows, point, j)
            curvature = entry(rows, point, triangle_row(2 * p, j, j))
            gradient = entry(rows, point, p + j) - 0.5 * curvature * distance[j]
            for k in range(j):
                gradient -= entry(rows, point, triangle_row(2 * p, j, k)) * distance[k]
            logp += gradient * distance[j]
        weights[b] = where(clusters.blocks[b, 0], logp, -math.inf)
        highest = larger(weights[b], highest)
    peak = log_marginal
    for i in range(WIDTH):
        peak = max(peak, lane(highest, i))
    mass = repeat(0.0)
    for b in range(n_blocks):
        weights[b] = clusters.blocks[b, 0] * exp(weights[b] - peak)
        mass += weights[b]
    new_mass = clusters.prior.concentration * math.exp(log_marginal - peak)
    target = uniform(rng) * (total(mass) + new_mass)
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
def _open_cluster(rng: Writes[Stream], clusters: Writes[Clusters], point: int, n_slots: int) -> int:
    """Draw a new cluster's location given its one point, and return the slot that it takes."""
    p, cluster = clusters.p, n_slots
    for k in range(n_slots):
        if entry(clusters.blocks, k, 0) == 0.0:
            cluster = k
            break
    location = clusters.components.means[cluster]
    for j in range(p):
        location[j] = entry(clusters.likelihoods.blocks, point, j)
    _start_from_base(clusters, cluster)
    _add_point(clusters, cluster, point)
    draw_normal(rng, clusters.precision[cluster], clusters.gradient[cluster], p)
    for j in range(p):
        set_entry(clusters.blocks, cluster, 1 + j, location[j] + clusters.gradient[cluster, j])
    return cluster


@kernel
def draw_clusters(
    rng: Writes[Stream], clusters: Writes[Clusters], allocations: Writes[Allocations]
) -> None:
    """Move each point in turn (Mantz 2016, section 3.2.1), and renumber by first appearance.

    P(cluster k) is proportional to (its other members) L_i(location k)
    P(a new one) is proportional to concentration times the mean of L_i over the base
    """
    components, label_of = clusters.components, flat(allocations.of_point)
    n, p, n_slots = allocations.n, clusters.p, components.count
    for k in range(n_slots):
        set_entry(clusters.blocks, k, 0, members(allocations, k))
        for j in range(p):
            set_entry(clusters.blocks, k, 1 + j, components.means[k, j])
    for i in range(n):
        old = cluster_of(allocations, i)
        set_entry(clusters.blocks, old, 0, entry(clusters.blocks, old, 0) - 1.0)
        new = _choose_cluster(rng, clusters, i, n_slots)
        if new < 0:
            new = _open_cluster(rng, clusters, i, n_slots)
            n_slots = max(n_slots, new + 1)
        set_entry(clusters.blocks, new, 0, entry(clusters.blocks, new, 0) + 1.0)
        label_of[i] += (new - old) * allocations.n_scatter_components
    for k in range(n_slots):
        clusters.renumbered[k] = -1
    count = 0
    for i in range(n):
        old = cluster_of(allocations, i)
        if clusters.renumbered[old] < 0:
            clusters.renumbered[old] = count
            set_entry(clusters.blocks, old, 0, 0.0)
            for j in range(p):
                components.means[count, j] = entry(clusters.blocks, old, 1 + j)
            count += 1
        label_of[i] += (clusters.renumbered[old] - old) * allocations.n_scatter_components
    components.count = count


@kernel
def draw_locations(
    rng: Writes[Stream], clusters: Writes[Clusters], allocations: Allocations
) -> None:
    """Draw each from the base times its members' L_i, a normal (Mantz 2016, section 3.2.1)."""
    p, means, count = clusters.p, clusters.components.means, clusters.components.count
    for k in range(count):
        _start_from_base(clusters, k)
    for i in range(allocations.n):
        _add_point(clusters, cluster_of(allocations, i), i)
    for k in range(count):
        draw_normal(rng, clusters.precision[k], clusters.gradient[k], p)
        for j in range(p):
            means[k, j] += clusters.gradient[k, j]
