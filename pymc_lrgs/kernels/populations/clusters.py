"""The clusters of a Dirichlet process, by Neal's (2000) algorithm 2.

L_i below is point i's likelihood with its true responses integrated out, from ``evidence``.
"""

import math

from ...simd.jit import inline, kernel
from ...simd.lanes import WIDTH, lane, larger, repeat, total, where
from ...simd.linalg import draw_normal
from ...simd.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Matrices,
    Matrix,
    Vector,
    Writes,
    flat,
    stack_lane_vector,
    stack_matrix,
    stack_vector,
)
from ...simd.random import Stream, uniform
from ...simd.records import Record
from ...simd.special import exp
from ..records.allocations import Allocations, cluster_of, members
from ..records.line import Components
from ..records.points import Points, error_row
from .evidence import Evidence, add_point, evidence_of, start_from_base
from .normal import Top


class Restaurant(Record):
    base: Top
    concentration: float
    shape: float  # of its Gamma prior
    rate: float


class Sites(Record):
    """Clusters as ``draw_clusters`` holds them."""

    blocks: LaneMatrix  # their sizes, which are zero between calls, then their locations
    scores: LaneVector
    renumbered: Integers


class Conditionals(Record):
    """Of the clusters' locations, as ``draw_locations`` adds them up."""

    precision: Matrices
    pull: Matrix


@inline
def _site(sites: Writes[Sites], cluster: int) -> tuple[Writes[Vector], int]:
    """Where a cluster's size is; its location follows in steps of WIDTH."""
    return flat(sites.blocks[cluster // WIDTH]), cluster % WIDTH


@inline
def _choose_cluster(
    rng: Writes[Stream],
    sites: Writes[Sites],
    distance: Writes[LaneVector],
    evidence: Evidence,
    concentration: float,
    point: int,
    n_sites: int,
) -> int:
    """An occupied cluster, or -1 for a new one."""
    p, scores, n_blocks = len(distance), sites.scores, (n_sites + WIDTH - 1) // WIDTH
    fresh = evidence_of(evidence, point, error_row(2 * p, p, 0))
    highest = repeat(fresh)
    for b in range(n_blocks):
        score = repeat(0.0)
        for j in range(p):
            distance[j] = sites.blocks[b, 1 + j] - evidence_of(evidence, point, j)
            curvature = evidence_of(evidence, point, error_row(2 * p, j, j))
            gradient = evidence_of(evidence, point, p + j) - 0.5 * curvature * distance[j]
            for k in range(j):
                gradient -= evidence_of(evidence, point, error_row(2 * p, j, k)) * distance[k]
            score += gradient * distance[j]
        scores[b] = where(sites.blocks[b, 0], score, -math.inf)
        highest = larger(scores[b], highest)
    peak = fresh
    for i in range(WIDTH):
        peak = max(peak, lane(highest, i))
    mass = repeat(0.0)
    for b in range(n_blocks):
        scores[b] = sites.blocks[b, 0] * exp(scores[b] - peak)
        mass += scores[b]
    target = uniform(rng) * (total(mass) + concentration * math.exp(fresh - peak))
    for b in range(n_blocks):
        within = total(scores[b])
        if target <= within:
            for k in range(b * WIDTH, (b + 1) * WIDTH):
                target -= flat(scores)[k]
                if target <= 0.0:
                    return k
            # Rounding kept the target above zero, and the next occupied cluster takes it.
            within = 0.0
        target -= within
    return -1


@kernel
def _open_cluster(
    rng: Writes[Stream],
    sites: Writes[Sites],
    evidence: Evidence,
    base: Top,
    point: int,
    n_sites: int,
) -> int:
    p, cluster = base.p, n_sites
    location, precision, change = stack_vector(p), stack_matrix(p, p), stack_vector(p)
    for k in range(n_sites):
        site, at = _site(sites, k)
        if site[at] == 0.0:
            cluster = k
            break
    for j in range(p):
        location[j] = evidence_of(evidence, point, j)
    start_from_base(precision, change, evidence, base, location)
    add_point(precision, change, evidence, point, location)
    draw_normal(rng, precision, change, p)
    site, at = _site(sites, cluster)
    for j in range(p):
        site[(1 + j) * WIDTH + at] = location[j] + change[j]
    return cluster


@kernel
def draw_clusters(
    rng: Writes[Stream],
    allocations: Writes[Allocations],
    components: Writes[Components],
    sites: Writes[Sites],
    evidence: Evidence,
    process: Restaurant,
    points: Points,
) -> None:
    """Move each point in turn (Mantz 2016, section 3.2.1), and renumber by first appearance.

    P(cluster k) is proportional to (its other members) L_i(location k)
    P(a new one) is proportional to concentration times the mean of L_i over the base
    """
    n, p, group_of, n_sites = points.n, points.p, flat(allocations.of_point), components.count
    distance = stack_lane_vector(p)
    for k in range(n_sites):
        site, at = _site(sites, k)
        site[at] = members(allocations, k)
        for j in range(p):
            site[(1 + j) * WIDTH + at] = components.means[k, j]
    for i in range(n):
        old = cluster_of(allocations, i)
        site, at = _site(sites, old)
        site[at] -= 1.0
        new = _choose_cluster(rng, sites, distance, evidence, process.concentration, i, n_sites)
        if new < 0:
            new = _open_cluster(rng, sites, evidence, process.base, i, n_sites)
            n_sites = max(n_sites, new + 1)
        site, at = _site(sites, new)
        site[at] += 1.0
        group_of[i] += (new - old) * allocations.n_widths
    for k in range(n_sites):
        sites.renumbered[k] = -1
    count = 0
    for i in range(n):
        old = cluster_of(allocations, i)
        if sites.renumbered[old] < 0:
            sites.renumbered[old] = count
            site, at = _site(sites, old)
            site[at] = 0.0
            for j in range(p):
                components.means[count, j] = site[(1 + j) * WIDTH + at]
            count += 1
        group_of[i] += (sites.renumbered[old] - old) * allocations.n_widths
    components.count = count


@kernel
def draw_locations(
    rng: Writes[Stream],
    components: Writes[Components],
    sums: Writes[Conditionals],
    allocations: Allocations,
    evidence: Evidence,
    base: Top,
    n: int,
) -> None:
    """Each is normal: the base times its members' L_i (Mantz 2016, section 3.2.1)."""
    p, means = base.p, components.means
    for k in range(components.count):
        start_from_base(sums.precision[k], sums.pull[k], evidence, base, means[k])
    for i in range(n):
        k = cluster_of(allocations, i)
        add_point(sums.precision[k], sums.pull[k], evidence, i, means[k])
    for k in range(components.count):
        draw_normal(rng, sums.precision[k], sums.pull[k], p)
        for j in range(p):
            means[k, j] += sums.pull[k, j]
