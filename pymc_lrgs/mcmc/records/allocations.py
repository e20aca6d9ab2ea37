"""Each point's label, and a copy of the points that is sorted by label."""

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, LaneVector, Writes, flat, lane_array
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.records.points import Points


class Allocations(Record):
    n: int
    n_kinds: int  # as in ``Line``
    of_point: LaneVector  # each point's label
    outlier_probability: LaneVector  # each point's, when its label was drawn
    blocks: LaneMatrix  # the points, with each label padded to whole blocks
    order: Integers  # the order within a label: limits together, so most blocks have none
    size: Integers  # the number of points with each label
    start: Integers  # each label's first block
    cursor: Integers  # where ``sort_by_label`` puts each label's next point
    occupied: float  # the number of components with a point, as of ``count_occupied``


@inline
def members(allocations: Allocations, k: int) -> int:
    """Return the number of points in component k."""
    size = allocations.size
    return size[k] if allocations.n_kinds == 1 else size[2 * k] + size[2 * k + 1]


@inline
def cluster_of(allocations: Allocations, point: int) -> int:
    """Return a point's component."""
    return int(flat(allocations.of_point)[point]) >> (allocations.n_kinds - 1)


@kernel
def count_occupied(allocations: Writes[Allocations], components: Components) -> None:
    allocations.occupied = 0.0
    for k in range(components.count):
        allocations.occupied += members(allocations, k) > 0


@kernel
def sort_by_label(allocations: Writes[Allocations], points: Points, components: Components) -> None:
    """Copy the points by a counting sort, so that all in one block have the same label."""
    n_labels, padding = components.count * allocations.n_kinds, points.blocks[points.n_blocks]
    label_of, size, cursor = flat(allocations.of_point), allocations.size, allocations.cursor
    for label in range(n_labels):
        size[label] = 0
    for i in range(points.n):
        size[int(label_of[i])] += 1
    end = 0
    for label in range(n_labels):
        allocations.start[label], cursor[label] = end, end * WIDTH
        end += (size[label] + WIDTH - 1) // WIDTH
        if size[label]:
            for row in range(points.n_rows):
                allocations.blocks[end - 1, row] = padding[row]
    allocations.start[n_labels] = end
    for a in range(points.n):
        i = allocations.order[a]
        label = int(label_of[i])
        place = cursor[label]
        cursor[label] = place + 1
        source, target = flat(points.blocks[i // WIDTH]), flat(allocations.blocks[place // WIDTH])
        for row in range(points.n_rows):
            target[row * WIDTH + place % WIDTH] = source[row * WIDTH + i % WIDTH]


def new_allocations(
    points: Points, capacity: int, n_kinds: int, limited: np.ndarray
) -> Allocations:
    """Give every point the first label. If no sorting is needed, the points are not copied."""
    count, n_blocks = capacity * n_kinds, points.n_blocks
    sorts = count > 1 or points.has_limits
    size, start, cursor = np.zeros((3, count + 1), np.int64)
    size[0], start[1:] = points.n, n_blocks
    return Allocations(
        n=points.n,
        n_kinds=n_kinds,
        of_point=lane_array(n_blocks),
        outlier_probability=lane_array(n_blocks),
        blocks=lane_array(n_blocks + count, points.blocks.shape[1]) if sorts else points.blocks,
        order=np.argsort(limited, kind="stable").astype(np.int64),
        size=size,
        start=start,
        cursor=cursor,
    )
