"""Each point's label, and a copy of the points that is sorted by label.

A point's label is k S + s, where k is its component of the population, s is its scatter component,
and S is the number of scatter components.

A kernel works on a block of WIDTH points at once, so it is quickest if they all have one label. In
the sorted copy, label l has the blocks in range(start[l], start[l + 1]). Its spare lanes are
*padding*: dummy points, copied from the extra block at the end of ``points.blocks``. A *field* of a
block is one stored quantity, such as a measured value, for each of its points.

``flat`` views lanes as plain numbers. So flat(of_point)[i] is point i's label, stored as a float,
and flat(block)[field * WIDTH + lane] is one field of one point. A component is also called a
*cluster*, and ``components.count`` is the present number of them.
"""

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, LaneVector, Writes, flat, lane_array
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.records.points import Points


class Allocations(Record):
    n: int
    n_scatter_components: int
    of_point: LaneVector  # each point's label
    # (S, block): each point's probability of each scatter component, at the labels' last draw.
    scatter_probability: LaneMatrix
    blocks: LaneMatrix  # the points, with each label padded to whole blocks
    # The points' indices, with those that have limits last. Most blocks then have no limit.
    order: Integers
    size: Integers  # the number of points with each label
    start: Integers  # each label's first block
    cursor: Integers  # where ``sort_by_label`` puts each label's next point
    occupied: float  # the number of components with a point, as of ``count_occupied``


@inline
def members(allocations: Allocations, k: int) -> int:
    """Return the number of points in component k."""
    first_label = k * allocations.n_scatter_components
    count = allocations.size[first_label]
    for s in range(1, allocations.n_scatter_components):
        count += allocations.size[first_label + s]
    return count


@inline
def scatter_members(allocations: Allocations, components: Components, s: int) -> int:
    """Return the number of points in scatter component s."""
    count = 0
    for k in range(components.count):
        count += allocations.size[k * allocations.n_scatter_components + s]
    return count


@inline
def cluster_of(allocations: Allocations, point: int) -> int:
    """Return a point's component."""
    # Whole numbers divide exactly as floats, and more quickly than as integers.
    return int(flat(allocations.of_point)[point] / allocations.n_scatter_components)


@kernel
def count_occupied(allocations: Writes[Allocations], components: Components) -> None:
    """Set ``occupied`` to the number of components that have at least one point."""
    allocations.occupied = 0.0
    for k in range(components.count):
        if members(allocations, k) > 0:
            allocations.occupied += 1.0


@kernel
def sort_by_label(allocations: Writes[Allocations], points: Points, components: Components) -> None:
    """Copy the points by a counting sort, so that all in one block have the same label.

    Only the points that ``allocations.order`` lists are copied.
    """
    n_labels = components.count * allocations.n_scatter_components
    label_of = flat(allocations.of_point)
    size = allocations.size
    cursor = allocations.cursor

    # Count the points with each label.
    for label in range(n_labels):
        size[label] = 0
    for rank in range(len(allocations.order)):
        size[int(label_of[allocations.order[rank]])] += 1

    # Give each label whole blocks, and fill the last with padding. Points overwrite it below.
    padding = points.blocks[points.n_blocks]
    end = 0
    for label in range(n_labels):
        allocations.start[label] = end
        cursor[label] = end * WIDTH
        end += (size[label] + WIDTH - 1) // WIDTH
        if size[label]:
            for field in range(points.n_fields):
                allocations.blocks[end - 1, field] = padding[field]
    allocations.start[n_labels] = end

    # Copy each point to its label's next free lane.
    for rank in range(len(allocations.order)):
        i = allocations.order[rank]
        label = int(label_of[i])
        slot = cursor[label]
        cursor[label] = slot + 1
        source = flat(points.blocks[i // WIDTH])
        target = flat(allocations.blocks[slot // WIDTH])
        for field in range(points.n_fields):
            target[field * WIDTH + slot % WIDTH] = source[field * WIDTH + i % WIDTH]


def new_allocations(
    points: Points, capacity: int, n_scatter_components: int, limited: np.ndarray
) -> Allocations:
    """Give every point label 0. With one label and no limits, the points need no sorted copy.

    ``capacity`` is the most components that there may be. ``limited`` (n,) marks the points with
    limits. Padding adds at most one block for each label.
    """
    n_labels = capacity * n_scatter_components
    blocks = points.blocks
    if n_labels > 1 or points.has_limits:
        blocks = lane_array(points.n_blocks + n_labels, points.n_fields)
    size = np.zeros(n_labels + 1, np.int64)
    size[0] = points.n
    start = np.full(n_labels + 1, points.n_blocks, np.int64)
    start[0] = 0
    return Allocations(
        n=points.n,
        n_scatter_components=n_scatter_components,
        of_point=lane_array(points.n_blocks),
        scatter_probability=lane_array(n_scatter_components, points.n_blocks),
        blocks=blocks,
        order=np.argsort(limited, kind="stable").astype(np.int64),
        size=size,
        start=start,
        cursor=np.zeros(n_labels + 1, np.int64),
    )
